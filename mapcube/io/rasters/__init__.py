"""The one way in for rasters: any format, for any years, a window at a time on any grid."""

from mapcube.io.rasters.reader import Raster, RasterSource, held_years, nearest_years, open_file, open_raster

__all__ = ["Raster", "RasterSource", "held_years", "nearest_years", "open_file", "open_raster"]
