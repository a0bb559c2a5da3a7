"""A small intervention scenario."""

from pathlib import Path

import geopandas as gpd

from mapcube.stats.streams import stream
from mapcube.synthetic.world import World

_SECTIONS = """\
[transmission]
level = "province"
{species}until = {until}
sets = 30
ensemble = 10
patches = [{{ path = "g6pd.csv", id = "province" }}]
costs = {{ nets = 2.0, village_workers = 0.5, treatment = 1.0, radical_cure = 5.0 }}

[[transmission.scenarios]]
name = "nets"
interventions = [{{ start = {start}, nets = 0.8, every_months = 36 }}]

[[transmission.scenarios]]
name = "village workers and radical cure"
interventions = [{{ start = {start}, village_workers = 0.5, radical_cure = 0.8 }}]
"""


def write_scenarios(world: World, units: gpd.GeoDataFrame, folder: Path) -> str:
    """Returns the sections of the config that use the files."""
    provinces = units[["province"]].drop_duplicates()
    deficiency = stream(world.seed, "g6pd").uniform(0.02, 0.15, len(provinces)).round(3)
    provinces.assign(g6pd_deficiency=deficiency).to_csv(folder / "g6pd.csv", index=False)
    species = "" if world.reports or world.surveys else 'species = "vivax"\n'  # else another section says it
    return _SECTIONS.format(species=species, start=world.years[-1] + 1, until=world.years[-1] + 10)
