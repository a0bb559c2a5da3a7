"""Monthly counts at synthetic facilities."""

from pathlib import Path

import geopandas as gpd

from mapcube.synthetic.world import World


def write_monthly(world: World, units: gpd.GeoDataFrame, folder: Path) -> str:
    """Returns the sections of the config that use the files."""
    return ""
