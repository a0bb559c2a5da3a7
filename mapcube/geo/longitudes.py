"""Polygons that cross 180 degrees, and the two ways to number longitudes."""

import numpy as np
import shapely

from mapcube.geo.grid import Grid

_JUMP = 270.0  # an edge that spans more degrees than this goes the short way round
_ROUNDING = 1e-6  # degrees


def unwrap(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Polygons whose rings leap from 180 to -180 made continuous, and which of them did."""
    shapes, crossing = shapes.copy(), np.zeros(len(shapes), bool)
    bounds = shapely.bounds(shapes)
    for index in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > _JUMP):
        parts = shapely.get_parts(shapes[index])
        joined = [_unwrapped(part) for part in parts]
        if any(new is not old for new, old in zip(joined, parts, strict=True)):
            shapes[index], crossing[index] = shapely.MultiPolygon(joined), True
    return shapes, crossing


def wrap(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Valid polygons, moved by whole turns into the 360 degrees that hold the grid."""
    west = _western_limit(grid)
    shapes, bounds = shapes.copy(), shapely.bounds(shapes)
    first = np.floor((bounds[:, 0] - west + _ROUNDING) / 360)
    last = np.maximum(first, np.floor((bounds[:, 2] - west - _ROUNDING) / 360))
    for index in np.flatnonzero((np.abs(first) > 0) | (np.abs(last) > 0)):
        turns = range(int(first[index]), int(last[index]) + 1)
        parts = np.concatenate([_turned(shapes[index], west, turn) for turn in turns])
        shapes[index] = shapely.union_all(shapely.make_valid(parts, method="structure", keep_collapsed=False))
    return shapes


def _western_limit(grid: Grid) -> float:
    west, _, east, _ = grid.bounds
    for limit in (-180.0, 0.0):
        if west >= limit - _ROUNDING and east <= limit + 360 + _ROUNDING:
            return limit
    return (west + east) / 2 - 180


def _turned(shape: shapely.Geometry, west: float, turn: int) -> np.ndarray:
    shift = 360.0 * turn
    parts = shapely.get_parts(shape.intersection(shapely.box(west + shift, -100, west + shift + 360, 100)))
    return shapely.transform(parts[shapely.area(parts) > 0], lambda points: points - np.array([shift, 0]))


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    if polygon.is_empty or polygon.bounds[2] - polygon.bounds[0] <= _JUMP:
        return polygon
    shell, *holes = (_continuous(ring) for ring in shapely.get_rings(polygon))
    # A ring round a pole does not close, and a band round the world collapses: both were right as drawn.
    width = np.ptp(shell[:, 0])
    if abs(shell[0, 0] - shell[-1, 0]) > 180 or not _ROUNDING < width <= _JUMP:
        return polygon
    for hole in holes:
        hole[:, 0] -= 360 * np.round((hole[0, 0] - shell[:, 0].min() - width / 2) / 360)
    return shapely.Polygon(shell, holes)


def _continuous(ring: shapely.LinearRing) -> np.ndarray:
    points = shapely.get_coordinates(ring)
    steps = np.diff(points[:, 0])
    points[1:, 0] -= 360 * np.cumsum(np.sign(steps) * (np.abs(steps) > _JUMP))
    return points
