"""Where the cells of a target grid fall on a source raster, in the source's rows and columns.

Each position depends on its own point alone, so no result depends on how the target is cut into tiles.
A geographic source repeats every 360 degrees: its columns are numbered on through the repeats.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mapcube.geo.crs import central_meridian, parse_crs, transformer
from mapcube.geo.grid import Grid

AGREEMENT = 1e-3  # of a pixel: edges that are closer than this are the same edge
NUDGE = 1e-6  # of a pixel: puts a point on an edge to one side of it, whatever the rounding
_SEAM_GAP = 1e-8  # degrees


class Window(NamedTuple):
    row: int
    column: int
    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns


@dataclass(frozen=True)
class Quadrilaterals:
    """Target cells as (4 corners, n) positions. A cell on the seam of the source's projection has two."""

    rows: np.ndarray
    columns: np.ndarray
    cells: np.ndarray  # the target cell of each, numbered row by row


@lru_cache(maxsize=256)
def shares_coordinates(source: Grid, crs: str) -> bool:
    """Whether a CRS gives the source the coordinates that it has, as SIRGAS 2000 and WGS 84 do."""
    if source.crs == crs:
        return True
    if source.is_geographic != parse_crs(crs).is_geographic:
        return False
    west, south, east, north = source.bounds
    x, y = np.meshgrid(np.linspace(west, east, 7)[1:-1], np.linspace(south, north, 7)[1:-1])
    new_x, new_y = transformer(source.crs, crs).transform(x, y)
    new_x = _near(new_x, x) if source.is_geographic else new_x
    return bool(np.hypot((new_x - x) / source.dx, (new_y - y) / source.dy).max() < AGREEMENT)


def edges(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Positions of the edges of the target's rows, and of its columns, when the two share coordinates."""
    rows, columns = _positions(source, *target.edges())
    return _whole(rows, target.dy / source.dy), _whole(columns, target.dx / source.dx)


def centres(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Row and column positions of the target's centres, which broadcast to its shape; NaN for nowhere."""
    if shares_coordinates(source, target.crs):
        rows, columns = edges(source, target)
        return (rows[:-1, None] + rows[1:, None]) / 2, (columns[None, :-1] + columns[None, 1:]) / 2
    return _projected(source, target, target.x, target.y)


def quadrilaterals(source: Grid, target: Grid) -> Quadrilaterals:
    x, y = target.edges()
    if target.is_geographic:
        y = np.clip(y, -90, 90)
        x = x if source.is_geographic else _cut(x, central_meridian(source.crs) + 180)
    middle_x, middle_y = (x[:-1] + x[1:]) / 2, (y[:-1] + y[1:]) / 2
    corners = np.stack([_corners(positions) for positions in _projected(source, target, x, y)])
    middles = np.stack(_projected(source, target, middle_x, middle_y))
    # A cell across a tear in the projection has corners on both sides, and its centre is not amid them.
    astray = np.hypot(*(corners.mean(axis=1) - middles))
    whole = astray <= 0.2 * np.hypot(*np.ptp(corners, axis=1))
    column = np.floor((middle_x - target.west) / target.dx).astype(int)
    whole &= (column >= 0) & (column < target.columns)
    cells = np.arange(target.rows)[:, None] * target.columns + column
    return Quadrilaterals(corners[0][:, whole], corners[1][:, whole], cells[whole])


def window_over(source: Grid, rows: np.ndarray, columns: np.ndarray, margin: float = 0) -> Window | None:
    """The cells of the source within `margin` of the span of these positions, if there are any."""
    rows, columns = rows[np.isfinite(rows)], columns[np.isfinite(columns)]
    if not rows.size or not columns.size:
        return None
    top, bottom = max(math.floor(rows.min() - margin), 0), min(math.ceil(rows.max() + margin), source.rows)
    left, right = math.floor(columns.min() - margin), math.ceil(columns.max() + margin)
    shifts = column_shifts(source, left, right)
    if not shifts:
        return None
    left, right = max(left, shifts[0]), min(right, shifts[-1] + source.columns)
    return Window(top, left, bottom - top, right - left) if top < bottom and left < right else None


def column_shifts(source: Grid, left: int, right: int) -> range:
    """The first column of each repeat of the source that reaches between two columns."""
    if not source.is_geographic:
        return range(1)
    period = _period(source)
    return range(((left - source.columns) // period + 1) * period, right, period)


def within(source: Grid, target: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Which of these source cells have their centre on the target."""
    turns, columns = np.divmod(columns, _period(source)) if source.is_geographic else (0, columns)
    x, y = source.west + (columns + 0.5) * source.dx + 360 * turns, source.north - (rows + 0.5) * source.dy
    if not shares_coordinates(source, target.crs):
        x, y = transformer(source.crs, target.crs).transform(x, y)
        x = _near(x, target.west + target.columns * target.dx / 2) if target.is_geographic else x
    row, column = (target.north - y) / target.dy + NUDGE, (x - target.west) / target.dx + NUDGE
    return (row >= 0) & (row < target.rows) & (column >= 0) & (column < target.columns)


def _period(source: Grid) -> int:
    return math.ceil(360 / source.dx - AGREEMENT)


def _positions(source: Grid, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = (source.north - y) / source.dy, (x - source.west) / source.dx
    if source.is_geographic:
        turn = 360 / source.dx
        columns += np.floor((columns - source.columns / 2 + NUDGE) / turn + 0.5) * (_period(source) - turn)
    return rows, columns


def _projected(source: Grid, target: Grid, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.meshgrid(x, y)
    new_x, new_y = transformer(target.crs, source.crs).transform(x, y)
    real = np.isfinite(new_x) & np.isfinite(new_y)
    if not target.is_geographic:
        # Beyond the outline of a world map, some projections show the far side a second time.
        back_x, back_y = transformer(source.crs, target.crs).transform(new_x, new_y)
        real &= np.hypot(back_x - x, back_y - y) < 100 * max(target.dx, target.dy)
    new_x, new_y = np.where(real, new_x, np.nan), np.where(real, new_y, np.nan)
    if source.is_geographic:
        new_x = _near(new_x, x if target.is_geographic else central_meridian(target.crs))
    return _positions(source, new_x, new_y)


def _near(longitudes: np.ndarray, reference: np.ndarray | float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return longitudes - 360 * np.round((longitudes - reference) / (360 + _SEAM_GAP))


def _whole(positions: np.ndarray, step: float) -> np.ndarray:
    nearest = np.round(positions)
    return np.where(np.abs(positions - nearest) <= AGREEMENT * min(step, 1), nearest, positions)


def _cut(longitudes: np.ndarray, seam: float) -> np.ndarray:
    """Column edges with one more just either side of a meridian."""
    for meridian in seam + 360 * np.arange(-2, 2):
        if longitudes[0] - _SEAM_GAP <= meridian <= longitudes[-1] + _SEAM_GAP:
            apart = longitudes[np.abs(longitudes - meridian) > _SEAM_GAP]
            longitudes = np.sort(np.append(apart, [meridian - _SEAM_GAP, meridian + _SEAM_GAP]))
    return longitudes


def _corners(nodes: np.ndarray) -> np.ndarray:
    return np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]])
