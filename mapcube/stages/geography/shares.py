"""Each piece's share of its pixel's people, where the population raster's cells are not the run's pixels.

By area alone, a coastal pixel would put some of its people in the sea, and a town's people across a border.
"""

import numpy as np
import shapely

from mapcube.geo.grid import Grid
from mapcube.geo.zones import Coverage, cover
from mapcube.io.rasters import placement, resample
from mapcube.stages.geography.population import BuiltPopulation, split_cells

_MOST_CELLS, _MOST_PIXELS = 1024, 64  # a side, of the block that is worked on at once
_LEAST_SHARE = 1e-9  # of its area: a unit with nobody in it still has a place, for averages


def by_people(pieces: Coverage, leaves: np.ndarray, grid: Grid, population: BuiltPopulation) -> Coverage:
    """The pieces with their shares of people, which serve all years. A pixel with nobody is shared by area."""
    source = max((raster.grid for raster in population.rasters), key=lambda cells: resample.fineness(cells, grid))
    side = int(np.clip(_MOST_CELLS / resample.fineness(source, grid), 1, _MOST_PIXELS))
    fraction, split = pieces.fraction.copy(), np.flatnonzero(pieces.fraction < 1)
    rows, columns = np.divmod(pieces.pixel[split], grid.columns)
    blocks = rows // side * grid.columns + columns // side
    for block in np.unique(blocks):
        piece, row, column = split[blocks == block], rows[blocks == block], columns[blocks == block]
        west, north = grid.west + column * grid.dx, grid.north - row * grid.dy
        boxes = shapely.box(west, north - grid.dy, west + grid.dx, north)
        window = grid.window(int(row.min()), int(column.min()), int(np.ptp(row)) + 1, int(np.ptp(column)) + 1)
        present, leaf = np.unique(pieces.polygon[piece], return_inverse=True)
        near = shapely.intersection(leaves[present], shapely.box(*window.padded(1).bounds))
        shapes = np.concatenate([shapely.intersection(near[leaf], boxes), boxes])
        of_piece, of_pixel = np.split(_people_in(shapes, _cells(source, window), population), 2)
        share = np.divide(of_piece, of_pixel, out=fraction[piece].astype(float), where=of_pixel > 0)
        fraction[piece] = np.clip(share, _LEAST_SHARE * fraction[piece], 1)
    return pieces._replace(fraction=fraction)


def _cells(source: Grid, window: Grid) -> Grid:
    """The source's own cells over a window; in another CRS, cells of about half their size."""
    if placement.shares_coordinates(source, window.crs):
        return source.around(window.bounds)
    return split_cells(window, int(np.ceil(2 * resample.fineness(source, window))))


def _people_in(shapes: np.ndarray, cells: Grid, population: BuiltPopulation) -> np.ndarray:
    people, parts = np.nansum(population.read(cells)[0], axis=0, dtype=float).ravel(), cover(shapes, cells)
    return np.bincount(parts.polygon, people[parts.pixel] * parts.fraction, len(shapes))
