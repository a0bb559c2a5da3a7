"""The one way in for rasters: any format, for any years, a window at a time on any grid."""

from mapcube.io.rasters.reader import (
    SIDECARS,
    Raster,
    RasterSource,
    band_of,
    held_years,
    nearest_years,
    open_file,
    open_files,
    open_raster,
    own_grid,
)

__all__ = [
    "SIDECARS",
    "Raster",
    "RasterSource",
    "band_of",
    "held_years",
    "nearest_years",
    "open_file",
    "open_files",
    "open_raster",
    "own_grid",
]
