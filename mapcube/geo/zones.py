"""The share of each pixel that each polygon covers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.feature import Feature, FeatureSource
from exactextract.raster import NumPyRasterSource

from mapcube.geo.grid import Grid, Tile
from mapcube.geo.polygons import polygonal

_LEAST_FRACTION = 1e-9  # below this, a polygon only grazes the pixel through rounding


class Coverage(NamedTuple):
    """One entry for each piece: the part of one pixel that lies in one polygon."""

    pixel: np.ndarray
    polygon: np.ndarray
    fraction: np.ndarray  # of the pixel's area; in a run's zones, of its people where a raster tells more

    def distinct_pixels(self) -> np.ndarray:
        """In rising order. Counting is many times as quick as `np.unique`."""
        return np.flatnonzero(np.bincount(self.pixel))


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
    raster = NumPyRasterSource(np.ones(grid.shape, np.float32), *grid.bounds)
    found = exact_extract(raster, _Shapes(shapes), ["cell_id", "coverage"], output="pandas")
    polygon = np.repeat(near, found["cell_id"].map(len))
    pixel, fraction = np.concatenate(list(found["cell_id"])), np.concatenate(list(found["coverage"]))
    kept = fraction > _LEAST_FRACTION
    return Coverage(pixel[kept].astype(np.int32), polygon[kept].astype(np.int32), fraction[kept].astype("f4"))


class _Shape(Feature):
    """As well-known binary. From a GeoDataFrame, exactextract would take every vertex through Python and JSON."""

    def __init__(self, shape: shapely.Geometry) -> None:
        super().__init__()
        self._shape = shape

    def geometry(self) -> bytes:
        return shapely.to_wkb(self._shape)

    def fields(self) -> list[str]:
        return []


class _Shapes(FeatureSource):
    def __init__(self, shapes: np.ndarray) -> None:
        super().__init__()
        self._shapes = shapes

    def count(self) -> int:
        return len(self._shapes)

    def __iter__(self) -> Iterator[_Shape]:
        return map(_Shape, self._shapes)

    def srs_wkt(self) -> None:
        return None
