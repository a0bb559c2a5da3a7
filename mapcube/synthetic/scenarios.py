"""A small intervention scenario."""

from pathlib import Path

import geopandas as gpd

from mapcube.stats.streams import stream
from mapcube.synthetic.world import Sections, World


def write_scenarios(world: World, units: gpd.GeoDataFrame, folder: Path) -> Sections:
    """Returns the config's [transmission]."""
    provinces = units[["province"]].drop_duplicates()
    deficiency = stream(world.seed, "g6pd").uniform(0.02, 0.15, len(provinces)).round(3)
    provinces.assign(g6pd_deficiency=deficiency).to_csv(folder / "g6pd.csv", index=False)
    start = world.years[-1] + 1
    scenarios = {
        "nets": {"start": start, "nets": 0.8, "every_months": 36},
        "village workers and radical cure": {"start": start, "village_workers": 0.5, "radical_cure": 0.8},
    }
    species = {} if world.reports or world.surveys else {"species": "vivax"}  # else another section says it
    return {"level": "province", **species, "until": start + 9, "sets": 30, "ensemble": 10} | {
        "patches": [{"path": "g6pd.csv", "id": "province"}],
        "costs": {"nets": 2.0, "village_workers": 0.5, "treatment": 1.0, "radical_cure": 5.0},
        "scenarios": [{"name": name, "interventions": [plan]} for name, plan in scenarios.items()],
    }
