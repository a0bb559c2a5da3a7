"""A run with every awkward case that questions and exports must handle."""

import geopandas as gpd
import pytest
from shapely import box

from mapcube.runs import unit_members

WEST, EAST = "NA", "012"
NAMES = ["=1+1", "<r>x</r>", "0012", "Béto", "twin", "twin", "+7", "http://a"]
SECTIONS = f"""
[[levels]]
name = "province"
path = "provinces.gpkg"
id = "province"
[[levels]]
name = "district"
path = "units.gpkg"
id = "district"
label = "name"
[[regions]]
name = "most"
units = ["{WEST}", "{EAST}"]
[[groups]]
name = "zone"
path = "zones.csv"
id = "province"
label = "zone"
"""


def awkward_run(make_country, tmp_path_factory, client):
    """On tiles of 8 pixels, with a chunk of members for each leaf. The provinces' outlines cut through districts,
    one province is not modelled, and one district has no malaria in 2019."""
    country = (
        make_country(tmp_path_factory.mktemp("country"), client)
        .add("top", chunk_size=8)
        .add("rake", level="province")
        .add("prevalence", species="vivax")
    )
    country.boundaries(isle=box(30.1, -1.99, 30.5, -1.9))
    units = gpd.read_file(country.folder / "units.gpkg").assign(name=[*NAMES, "Isle"])
    units.to_file(country.folder / "units.gpkg")
    outlines = [box(30.05, -1.85, 31.2, -0.1), box(31.2, -1.85, 32.25, -0.1), country.districts["isle"]]
    provinces = gpd.GeoDataFrame({"province": [WEST, EAST, "far"]}, geometry=outlines, crs=4326)
    provinces.to_file(country.folder / "provinces.gpkg")
    country.table("zones", {"province": [WEST, EAST, "far"], "zone": ["a", "b", "b"]})
    country.table("free", {"district": ["d30"], "year": [2019]})
    country.add("mask.table", path="free.csv", level="district", id="district", year="year")
    country.sections["levels"] = SECTIONS
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unit_members, "_CHUNK_VALUES", 1)
        return country.run()
