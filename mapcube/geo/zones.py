"""The share of each pixel that each polygon covers."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource

from mapcube.geo.grid import Grid, Tile
from mapcube.geo.polygons import polygonal

_LEAST_FRACTION = 1e-9  # below this, a polygon only grazes the pixel through rounding


class Coverage(NamedTuple):
    """One entry for each piece: the part of one pixel that lies in one polygon."""

    pixel: np.ndarray
    polygon: np.ndarray
    fraction: np.ndarray  # of the pixel's area; in a run's zones, of its people where a raster tells more


def occupied_tiles(polygons: np.ndarray, grid: Grid, size: int) -> list[Tile]:
    tiles = grid.tiles(size)
    boxes = [shapely.box(*grid.tile_grid(tile, size).bounds) for tile in tiles]
    return [tiles[i] for i in np.unique(shapely.STRtree(boxes).query(polygons, predicate="intersects")[1])]


def cover(polygons: np.ndarray, grid: Grid) -> Coverage:
    near = np.flatnonzero(shapely.intersects(shapely.envelope(polygons), shapely.box(*grid.bounds)))
    shapes = polygonal(polygons[near])
    near, shapes = near[~shapely.is_empty(shapes)], shapes[~shapely.is_empty(shapes)]
    if not len(near):
        return Coverage(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))
    features = gpd.GeoDataFrame(geometry=shapes, crs=grid.crs)
    raster = NumPyRasterSource(np.ones(grid.shape, np.float32), *grid.bounds, srs_wkt=features.crs.to_wkt())
    found = exact_extract(raster, features, ["cell_id", "coverage"], output="pandas")
    polygon = np.repeat(near, found["cell_id"].map(len))
    pixel, fraction = np.concatenate(list(found["cell_id"])), np.concatenate(list(found["coverage"]))
    kept = fraction > _LEAST_FRACTION
    return Coverage(pixel[kept].astype(np.int32), polygon[kept].astype(np.int32), fraction[kept].astype("f4"))
