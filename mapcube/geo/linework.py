"""Unions, overlaps and simplification of valid polygons that may have millions of vertices."""

from contextlib import suppress

import numpy as np
import pandas as pd
import shapely

from mapcube.geo.threads import COMPUTING, each

_SHARED = 0.15  # of all vertices; where fewer repeat another, the shapes are hardly a coverage
_VERTICES_AT_ONCE = 1_000_000
_FINER = (1, 1 / 4, 1 / 16, 1 / 64, 0, 0)  # shares of the tolerance, which are tried until a shape is valid


def union(shapes: np.ndarray) -> shapely.Geometry:
    """In a clean coverage, the edges that neighbours share only have to be dropped. Other shapes need an overlay."""
    if len(shapes) == 1:
        return shapes[0]
    x, y = shapely.get_coordinates(shapes).T
    if np.count_nonzero(np.diff(np.sort(x + np.pi * y)) == 0) > _SHARED * len(x):
        with suppress(shapely.errors.GEOSException):
            whole = shapely.coverage_union_all(shapes)
            if shapely.is_valid([whole])[0] and np.isclose(whole.area, shapely.area(shapes).sum(), rtol=1e-11, atol=0):
                return whole
    return shapely.union_all(shapes)


def without(shape: shapely.Geometry, others: np.ndarray) -> shapely.Geometry:
    """Others that lie apart are taken away together. To unite them would overlay borders of no concern."""
    while len(others):
        meet, apart = shapely.intersects(*np.meshgrid(*[shapely.envelope(others)] * 2)), np.zeros(len(others), bool)
        for k in range(len(others)):
            apart[k] = not meet[k, apart].any()
        shape, others = difference(shape, shapely.multipolygons(shapely.get_parts(others[apart]))), others[~apart]
    return shape


def difference(shape: shapely.Geometry, other: shapely.Geometry) -> shapely.Geometry:
    """Through an array, since Shapely keeps Python's lock for a single shape."""
    return shapely.difference([shape], other)[0]


def earlier_overlaps(shapes: np.ndarray) -> list[np.ndarray]:
    """For each shape, the positions of those before it that share area with it."""
    later, earlier = shapely.STRtree(shapes).query(shapes)
    near = np.split(earlier, np.searchsorted(later, np.arange(1, len(shapes))))

    def overlaps(number: int) -> np.ndarray:
        others = np.sort(near[number][near[number] < number])
        shapely.prepare(shapes[number])
        found = others[shapely.relate_pattern(shapes[number], shapes[others], "T********")]
        shapely.destroy_prepared(shapes[number])
        return found

    return each(overlaps, range(len(shapes)), COMPUTING)


def simplified(shapes: np.ndarray, tolerance: float | np.ndarray) -> np.ndarray:
    """Valid polygons within `tolerance` of these. Neighbours keep the same vertices of a border, so no gap opens.

    Islets and holes that are smaller than the tolerance go, but no shape vanishes.
    """
    parts, owner = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    if not len(rings):
        return shapes
    points, ring = shapely.get_coordinates(rings, return_index=True)
    vertex = pd.factorize(points.view(complex).ravel())[0]  # equal points get one number
    shell = np.diff(part, prepend=-1) > 0
    kept, shape_of = _junctions(vertex, ring), owner[part][ring]
    result, spoilt = shapes.copy(), np.ones(len(shapes), bool)
    for finer in _FINER:
        before, redrawn = kept.copy(), np.flatnonzero(spoilt[shape_of])
        for some in np.split(redrawn, np.flatnonzero(np.diff(redrawn // _VERTICES_AT_ONCE)) + 1):
            allowed = finer * np.broadcast_to(tolerance, len(shapes))[shape_of[some]]
            kept[vertex[some[_needed(points[some], ring[some], before[vertex[some]], allowed)]]] = True
        spoilt[shape_of[(kept & ~before)[vertex]]] = True  # their neighbours are drawn again too
        drawn = kept[vertex] & spoilt[shape_of]
        whole = np.bincount(ring[drawn], minlength=len(rings)) > 3
        whole &= np.isin(part, part[whole & shell])
        drawn &= whole[ring]
        result[spoilt] = shapely.Polygon()
        if whole.any():
            lines = shapely.linearrings(points[drawn], indices=pd.factorize(ring[drawn])[0])
            number, left = pd.factorize(part[whole])
            shapely.multipolygons(shapely.polygons(lines, indices=number), indices=owner[left], out=result)
        spoilt &= ~shapely.is_valid(result) | (shapely.is_empty(result) & ~shapely.is_empty(shapes))
        if not spoilt.any():
            break
    return np.where(spoilt, shapes, result)


def _edge_keys(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The same in either direction."""
    return np.minimum(start, end).astype(np.int64) << 32 | np.maximum(start, end)


def _lines(points: np.ndarray, start: np.ndarray, begins: np.ndarray) -> np.ndarray:
    """The edges from each `start` to the next point, joined up. Each that `begins` starts a new line."""
    line, after = np.cumsum(begins) - 1, np.append(np.flatnonzero(begins)[1:], len(start))
    along = np.insert(start, after, start[after - 1] + 1)
    return shapely.linestrings(points[along], indices=np.insert(line, after, line[after - 1]))


def _junctions(vertex: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """By vertex: whether borders meet there, or a ring starts."""
    edges = pd.unique(_edge_keys(vertex[:-1], vertex[1:])[(ring[:-1] == ring[1:]) & (vertex[:-1] != vertex[1:])])
    found = np.bincount(np.concatenate([edges >> 32, edges & (2**32 - 1)]), minlength=vertex.max() + 1) != 2
    found[vertex[np.diff(ring, prepend=-1) > 0]] = True
    return found


def _needed(points: np.ndarray, ring: np.ndarray, fixed: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """The positions of the points that Douglas and Peucker's method keeps, between those that are `fixed`."""
    if not tolerance.any() or not len(start := np.flatnonzero(ring[:-1] == ring[1:])):
        return np.arange(len(points))
    begins = fixed[start] | (np.diff(start, prepend=-2) > 1)
    lines = _lines(np.column_stack([points, np.arange(len(points))]), start, begins)  # z says which point is which
    simple = shapely.simplify(lines, tolerance[start[begins]], preserve_topology=False)
    return shapely.get_coordinates(simple, include_z=True)[:, 2].astype(int)
