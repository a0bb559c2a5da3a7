"""Triangular meshes on the sphere, with linear finite elements."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, KDTree

from mapcube.geo.grid import EARTH_RADIUS_KM, on_sphere

_ROW_HEIGHT = np.sqrt(3) / 2  # of an equilateral lattice with unit edges
_MARGIN = 0.3  # of the sites' diameter: keeps the inflated variance at the mesh's edge away from them
_ON_EDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Mesh:
    """`nodes` (n, 3) are Earth-centred km and `triangles` (t, 3) index them.

    A planar mesh has 1 as its third coordinate.
    """

    nodes: np.ndarray
    triangles: np.ndarray

    @cached_property
    def finite_elements(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The lumped mass (the diagonal of C) and the stiffness G of Lindgren et al. (2011)."""
        corners = self.nodes[self.triangles]
        opposite = corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]
        area = np.linalg.norm(np.cross(opposite[:, 0], opposite[:, 1]), axis=1) / 2
        local = opposite @ opposite.transpose(0, 2, 1) / (4 * area[:, None, None])
        size = len(self.nodes)
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        stiffness = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))
        return np.bincount(self.triangles.ravel(), np.repeat(area / 3, 3), size), stiffness

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's two nodes, and the edge opposite each corner of each triangle. Stored runs rest on this order."""
        ends = np.sort(self.triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2), axis=1).astype(np.int64)
        _, first, edge = np.unique(ends[:, 0] * len(self.nodes) + ends[:, 1], return_index=True, return_inverse=True)
        return ends[first], edge.reshape(-1, 3)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangle that holds each point, and the point's weights on its three corners."""
        # Neighbouring points mostly share a triangle, so every eighth one gives the others their start.
        triangle = np.repeat(self._centres.query(points[::8])[1], 8)[: len(points)]
        weights = np.empty((len(points), 3))
        lost = self._walk(points, triangle, weights, np.arange(len(points)))
        triangle[lost] = self._centres.query(points[lost])[1]
        for point in self._walk(points, triangle, weights, lost):
            everywhere = self._to_weights @ points[point]
            triangle[point] = everywhere.min(axis=1).argmax()
            weights[point] = everywhere[triangle[point]]
            if weights[point].min() < -1e-6:
                raise ValueError(f"the point {points[point]} lies outside the mesh")
        return triangle, weights / weights.sum(axis=1, keepdims=True)

    def projector(self, points: np.ndarray) -> sparse.csr_array:
        """The matrix that takes values at the nodes to values at the points."""
        triangle, weights = self.locate(points)
        return _three_each(weights, self.triangles[triangle], len(self.nodes))

    def detail_projector(self, points: np.ndarray) -> sparse.csr_array:
        """The matrix that takes a field's detail on the edges to the points."""
        (triangle, weights), (ends, opposite) = self.locate(points), self.edges
        return _three_each(edge_weights(weights), opposite[triangle], len(ends))

    def _walk(self, points: np.ndarray, triangle: np.ndarray, weights: np.ndarray, walking: np.ndarray) -> np.ndarray:
        """Step from triangle to triangle towards each point, in place. Returns those not reached."""
        for _ in range(6):
            found = np.einsum("pij,pj->pi", self._to_weights[triangle[walking]], points[walking])
            weights[walking] = found
            outside = np.minimum(np.minimum(found[:, 0], found[:, 1]), found[:, 2]) < -_ON_EDGE
            walking = walking[outside]
            triangle[walking] = self._neighbours[triangle[walking], found[outside].argmin(axis=1)]
        return walking

    @cached_property
    def _to_weights(self) -> np.ndarray:
        return np.linalg.inv(self.nodes[self.triangles].transpose(0, 2, 1))

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.nodes[self.triangles].mean(axis=1))

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """The triangle across the edge opposite each corner, or the triangle itself on the boundary."""
        edge = self.edges[1].ravel()
        order = np.argsort(edge)
        shared = np.flatnonzero(np.diff(edge[order]) == 0)
        across = np.arange(edge.size)
        across[order[shared]], across[order[shared + 1]] = order[shared + 1], order[shared]
        return across.reshape(-1, 3) // 3


def edge_weights(weights: np.ndarray) -> np.ndarray:
    """A point's weights on the detail of the edges opposite its triangle's corners, from its weights w on those.

    Interpolation loses the sum over edges of w_i w_j Var(x_i - x_j) of the nodes' variance. Independent draws with the
    variance of each edge's difference, weighted by the root of w_i w_j, put just that back, and are continuous.
    """
    return np.sqrt(np.maximum(weights[..., [1, 2, 0]] * weights[..., [2, 0, 1]], 0))


def _three_each(weights: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((weights.ravel(), columns.ravel(), np.arange(0, weights.size + 1, 3)), (len(weights), size))


def diameter(sites: np.ndarray) -> float:
    """About the longest straight distance between two sites, by two sweeps to the farthest."""
    far = sites[np.linalg.norm(sites - sites[0], axis=1).argmax()]
    return float(np.linalg.norm(sites - far, axis=1).max())


def build_mesh(sites: np.ndarray, nodes: int, min_edge: float) -> Mesh:
    """A mesh of about `nodes` nodes that is even over the sites and coarsens into a margin around them.

    It holds every point within `min_edge` km of a site, and has no edge much shorter than that.
    """
    extent = max(diameter(sites), 4 * min_edge)
    frame = _frame(sites)
    local = sites @ frame.T
    tree = KDTree(local)
    edge = max(extent / np.sqrt(nodes), min_edge)
    points, spacing = _graded_lattice(tree, edge, _MARGIN * extent)
    for _ in range(12):
        # Scattered sites would take ever finer lattices, hence the second floor.
        wanted = max(edge * np.sqrt(len(points) / nodes), min_edge, extent / 500)
        if abs(wanted / edge - 1) < 0.02:
            break
        edge = wanted
        points, spacing = _graded_lattice(tree, edge, _MARGIN * extent)
    return _triangulate(points, spacing, frame)


def _frame(sites: np.ndarray) -> np.ndarray:
    """Axes that put the sites' centre at longitude 0, latitude 0, far from any pole or date line."""
    x, y, z = sites.mean(axis=0)
    longitude, latitude = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    centre, east = on_sphere(np.array([longitude, longitude + 90]), np.array([latitude, 0])) / EARTH_RADIUS_KM
    return np.array([centre, east, np.cross(centre, east)])


def _graded_lattice(sites: KDTree, edge: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Lattice points and their spacing, which doubles from one belt around the sites to the next."""
    x, y, z = sites.data.T
    half_width, half_height = np.abs(np.arctan2(y, x)).max(), np.abs(np.arctan2(z, np.hypot(x, y))).max()
    points, spacing, reach = np.empty((0, 3)), np.empty(0), 0.0
    while reach < margin or len(np.unique(spacing)) < 2:
        reach += (1.5 if len(points) else 1.0) * edge
        belt = _lattice(edge, half_width, half_height, reach)
        belt = belt[np.isfinite(sites.query(belt, distance_upper_bound=reach)[0])]
        if len(points):
            belt = belt[KDTree(points).query(belt)[0] > 0.45 * edge]
            if not len(belt):
                break
        points, spacing = np.vstack([points, belt]), np.append(spacing, np.full(len(belt), edge))
        edge *= 2
    return points, spacing


def _lattice(edge: float, half_width: float, half_height: float, reach: float) -> np.ndarray:
    """Rows of points `edge` km apart, over a box (in radians) around (0, 0) widened by `reach` km."""
    step, extra = edge / EARTH_RADIUS_KM, 1.2 * reach / EARTH_RADIUS_KM
    top = int(min(half_height + extra, np.pi / 2 - step / 2) / (step * _ROW_HEIGHT))
    rows = []
    for row in range(-top, top + 1):
        latitude = row * step * _ROW_HEIGHT
        along = step / np.cos(latitude)
        span = min(half_width + extra / np.cos(latitude), np.pi - 0.4 * along)
        longitude = (np.arange(-int(span / along) - 1, int(span / along) + 1) + row % 2 / 2) * along
        longitude = longitude[np.abs(longitude) <= span]
        rows.append(on_sphere(np.degrees(longitude), np.full(len(longitude), np.degrees(latitude))))
    return np.vstack(rows)


def _triangulate(points: np.ndarray, spacing: np.ndarray, frame: np.ndarray) -> Mesh:
    """The sphere's Delaunay triangles, less those that bridge a gap or lie flat along the outer edge."""
    if points[:, 0].min() < 0:
        triangles = ConvexHull(points).simplices
    else:  # a small cap is too flat for a hull; the stereographic projection keeps circles, and so the triangles
        triangles = Delaunay(points[:, 1:] / (EARTH_RADIUS_KM + points[:, :1])).simplices
    corners = points[triangles]
    edges = corners - np.roll(corners, 1, axis=1)
    longest = np.linalg.norm(edges, axis=2).max(axis=1)
    height = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / longest
    sound = (longest < 3 * spacing[triangles].max(axis=1)) & (height > 0.05 * longest)
    used, triangles = np.unique(triangles[sound], return_inverse=True)
    return Mesh(points[used] @ frame, triangles.reshape(-1, 3))
