"""A small intervention scenario."""

from pathlib import Path

import geopandas as gpd

from mapcube.synthetic.world import World


def write_scenarios(world: World, units: gpd.GeoDataFrame, folder: Path) -> str:
    """Returns the sections of the config that use the files."""
    return ""
