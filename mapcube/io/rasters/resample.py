"""Resampling a window of a raster onto a grid, by exact area overlap or at cell centres.

GDAL's warper is not used, as its approximations and kernel sizes change with the window that it is given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import sparse

from mapcube.geo.crs import parse_crs
from mapcube.geo.grid import KM_PER_DEGREE, Grid
from mapcube.io.rasters import placement
from mapcube.io.rasters.placement import AGREEMENT, NUDGE, Quadrilaterals, Window

_SLIVER = 1e-7  # share of a cell that is only rounding
_BLOCK = 2**16  # pairs of cells whose overlaps are worked out at once


@dataclass(frozen=True)
class ResamplingPlan:
    window: Window
    apply: Callable[[np.ndarray], np.ndarray] | None  # window -> target; None if the window is the target


def plan(source: Grid, target: Grid, method: str) -> ResamplingPlan | None:
    """What to read and what to do with it; None if the target is off the source."""
    if method == "auto":
        method = "average" if is_finer(source, target) else "bilinear"
    parallel = placement.shares_coordinates(source, target.crs)
    if parallel:
        rows, columns = placement.edges(source, target)
        if _consecutive(rows) and _consecutive(columns):
            return ResamplingPlan(Window(int(rows[0]), int(columns[0]), *target.shape), None)
    if method in ("nearest", "bilinear"):
        rows, columns = placement.centres(source, target)
        window = placement.window_over(source, rows, columns, margin=1)
        if window is None:
            return None
        sample = _nearest if method == "nearest" else _bilinear
        return ResamplingPlan(window, partial(sample, rows - window.row, columns - window.column))
    if parallel:
        if (window := placement.window_over(source, rows, columns)) is None:
            return None
        return ResamplingPlan(window, partial(_by_boxes, source, rows, columns, window, method))
    cells = placement.quadrilaterals(source, target)
    window = placement.window_over(source, cells.rows, cells.columns)
    if window is None:
        return None
    overlaps = cache(partial(_quadrilateral_overlaps, cells, target.shape, window))  # a plan may serve many dates
    return ResamplingPlan(window, partial(_by_quadrilaterals, overlaps, target.shape, method))


def fineness(source: Grid, target: Grid) -> float:
    """About how many cells of the source span one side of a cell of the target."""
    return float(np.sqrt(_nominal_area(target) / _nominal_area(source)))


def is_finer(source: Grid, target: Grid) -> bool:
    return _nominal_area(source) < _nominal_area(target) * (1 - AGREEMENT)


def _nominal_area(grid: Grid) -> float:
    """Of a cell in km2, at the equator if it is in degrees: the same for every tile."""
    km = KM_PER_DEGREE if grid.is_geographic else parse_crs(grid.crs).axis_info[0].unit_conversion_factor / 1000
    return grid.dx * grid.dy * km**2


def _consecutive(edges: np.ndarray) -> bool:
    return bool((edges == round(edges[0]) + np.arange(len(edges))).all())


def _nearest(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    row, column = np.floor(rows + NUDGE), np.floor(columns + NUDGE)
    row_inside = (row >= 0) & (row < values.shape[1])
    column_inside = (column >= 0) & (column < values.shape[2])
    picked = values[:, np.where(row_inside, row, 0).astype(int), np.where(column_inside, column, 0).astype(int)]
    return np.where(row_inside & column_inside, picked, np.nan)


def _bilinear(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weighs those of the four nearest cells that have a value; NaN where the point's own cell has none."""
    top, left = np.floor(rows - 0.5), np.floor(columns - 0.5)
    down, across = rows - 0.5 - top, columns - 0.5 - left
    total, weights = np.zeros((2, len(values), *np.broadcast_shapes(rows.shape, columns.shape)))
    for row, row_weight in ((top, 1 - down), (top + 1, down)):
        for column, column_weight in ((left, 1 - across), (left + 1, across)):
            neighbour = _nearest(row, column, values)
            known, weight = ~np.isnan(neighbour), row_weight * column_weight
            total += np.where(known, weight * neighbour, 0)
            weights += np.where(known, weight, 0)
    return _ratio(total, weights, ~np.isnan(_nearest(rows, columns, values)), values.dtype)


def _by_boxes(
    source: Grid, rows: np.ndarray, columns: np.ndarray, window: Window, method: str, values: np.ndarray
) -> np.ndarray:
    """Overlaps of cells with parallel sides are the products of their overlaps along each axis."""
    row_edges = window.row + np.arange(window.rows + 1.0)
    if source.is_geographic:  # area is proportional to the sine of latitude
        rows, row_edges = (
            -np.sin(np.radians(np.clip(source.north - edges * source.dy, -90, 90))) for edges in (rows, row_edges)
        )
    down = _axis_overlaps(rows, row_edges, as_shares=method == "sum")
    across = _axis_overlaps(columns, window.column + np.arange(window.columns + 1.0), as_shares=True)
    if method == "mode":
        return _modes(sparse.kron(down, across, format="coo"), values, (len(rows) - 1, len(columns) - 1))
    return _weighted(lambda layer: (across @ (down @ layer).T).T, values, method)


def _axis_overlaps(target: np.ndarray, source: np.ndarray, as_shares: bool) -> sparse.csr_array:
    """(target cells, source cells): the length that they share, or that as a share of the source cell."""
    cuts = np.union1d(target, source)
    cuts = cuts[(cuts >= max(target[0], source[0])) & (cuts <= min(target[-1], source[-1]))]
    into, out_of = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (target, source))
    lengths = np.diff(cuts) / (np.diff(source)[out_of] if as_shares else 1)
    return sparse.csr_array((lengths, (into, out_of)), shape=(len(target) - 1, len(source) - 1))


def _quadrilateral_overlaps(cells: Quadrilaterals, shape: tuple[int, int], window: Window) -> sparse.coo_array:
    """Neighbouring target cells share their corners, so each source cell is shared out exactly once."""
    y, x = cells.rows - window.row, cells.columns - window.column
    owner, row, column = _candidate_pairs(y, x, window)
    shares = np.empty(len(owner))
    for start in range(0, len(owner), _BLOCK):
        part = slice(start, start + _BLOCK)
        shares[part] = _area_in_unit_square(x[:, owner[part]] - column[part], y[:, owner[part]] - row[part])
    real = shares > _SLIVER * np.minimum(np.ptp(x, axis=0) * np.ptp(y, axis=0), 1)[owner]
    pairs = cells.cells[owner[real]], (row * window.columns + column)[real]
    return sparse.coo_array((shares[real], pairs), shape=(shape[0] * shape[1], window.rows * window.columns))


def _by_quadrilaterals(
    find_overlaps: Callable[[], sparse.coo_array], shape: tuple[int, int], method: str, values: np.ndarray
) -> np.ndarray:
    overlaps = find_overlaps()
    if method == "mode":
        return _modes(overlaps, values, shape)
    return _weighted(lambda layer: np.reshape(overlaps @ layer.ravel(), shape), values, method)


def _candidate_pairs(y: np.ndarray, x: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each quadrilateral with the row and column of every cell in its bounding box."""

    def span(positions: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        first = np.clip(np.floor(positions.min(axis=0)), 0, length).astype(int)
        return first, np.clip(np.ceil(positions.max(axis=0)), 0, length).astype(int) - first

    (top, height), (left, width) = span(y, window.rows), span(x, window.columns)
    sizes = height * width
    owner = np.repeat(np.arange(len(sizes)), sizes)
    down, across = np.divmod(np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner], width[owner])
    return owner, top[owner] + down, left[owner] + across


def _area_in_unit_square(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of polygons given as (corners, n): by Green's theorem, the integral of clip(y, 0, 1) dx round each."""
    next_x, next_y = np.roll(x, -1, axis=0), np.roll(y, -1, axis=0)
    slope = np.divide(next_y - y, next_x - x, out=np.zeros_like(x), where=next_x != x)
    start, stop = np.clip(x, 0, 1), np.clip(next_x, 0, 1)
    first, last = y + slope * (start - x), y + slope * (stop - x)
    low, high = np.clip(first, 0, 1), np.clip(last, 0, 1)
    integral = (high - low) * (high + low) / 2 + (np.maximum(last, 1) - np.maximum(first, 1))
    height = np.divide(integral, last - first, out=low, where=last != first)
    return np.abs(((stop - start) * height).sum(axis=0))


def _weighted(weigh: Callable[[np.ndarray], np.ndarray], values: np.ndarray, method: str) -> np.ndarray:
    layers = []
    for layer in values:
        known = ~np.isnan(layer)
        total, weights = weigh(np.where(known, layer, 0).astype(float)), weigh(known.astype(float))
        layers.append(_ratio(total, weights if method == "average" else 1, weights > 0, values.dtype))
    return np.stack(layers)


def _modes(overlaps: sparse.coo_array, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The value that covers most of each target cell; the lowest of those that tie."""
    modes = np.full((len(values), shape[0] * shape[1]), np.nan, np.float32)
    for mode, layer in zip(modes, values, strict=True):
        met = layer.ravel()[overlaps.col]
        known = ~np.isnan(met)
        if not known.any():
            continue
        classes, codes = np.unique(met[known], return_inverse=True)
        cover = sparse.csr_array((overlaps.data[known], (overlaps.row[known], codes))).tocoo()
        most = np.zeros(len(mode))
        np.maximum.at(most, cover.row, cover.data)
        leading = cover.data >= most[cover.row] * (1 - 1e-6)
        np.fmin.at(mode, cover.row[leading], classes[cover.col[leading]])
    return modes.reshape(-1, *shape)


def _ratio(total: np.ndarray, weights: np.ndarray | int, where: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.divide(total, weights, out=np.full(total.shape, np.nan), where=where).astype(dtype)
