"""Pieces sorted into cells that share a leaf and a triangle, so that everything after one sum by cell is small."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.stats.fields.mesh import Mesh


@dataclass(frozen=True)
class Cells:
    mesh: Mesh | None
    piece: np.ndarray  # cell after cell
    weights: np.ndarray  # (those pieces, 3), on the corners of their triangles
    starts: np.ndarray  # of each cell among them, and then their number
    leaf: np.ndarray  # of each cell
    triangle: np.ndarray

    @classmethod
    def of(cls, leaf: np.ndarray, points: np.ndarray, mesh: Mesh | None, counted: np.ndarray) -> "Cells":
        """Of the pieces whose leaves are marked as `counted`."""
        piece = np.flatnonzero(counted[leaf])
        if mesh is None:
            triangle, weights = np.zeros(len(piece), int), np.full((len(piece), 3), 1 / 3)
        else:
            triangle, weights = mesh.locate(points[piece])
        key = leaf[piece].astype(np.int64) * (triangle.max() + 1) + triangle
        order = np.argsort(key, kind="stable")
        first = np.flatnonzero(np.diff(key[order], prepend=-1))
        starts, piece = np.append(first, len(piece)).astype(np.int32), piece[order]
        return cls(mesh, piece, weights[order], starts, leaf[piece[first]], triangle[order[first]])

    def entries(self, slopes: int, group: np.ndarray | None) -> tuple[np.ndarray, int]:
        """(terms, cells, 3): the entries of a year's latent vector that add up to eta at each corner; and its size.

        That vector is the intercept, the slopes, the field at the mesh's nodes, then the iid effect of each `group`.
        """
        terms, size = [np.zeros((len(self.leaf), 3), int)], 1 + slopes
        if self.mesh is not None:
            terms.append(size + self.mesh.triangles[self.triangle])
            size += len(self.mesh.nodes)
        if group is not None:
            terms.append(np.repeat(size + group[self.leaf, None], 3, axis=1))
            size += int(group.max()) + 1
        return np.array(terms, np.int64), size


def corner_sums(entries: np.ndarray, size: int) -> sparse.csr_array:
    """The matrix that adds up the `entries` of each corner of each cell."""
    columns = entries.reshape(len(entries), -1).T
    starts = np.arange(0, columns.size + 1, len(entries))
    return sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), (len(columns), size))


def one_hot(column: np.ndarray, size: int, dtype: type = float) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(column), dtype), column, np.arange(len(column) + 1)), (len(column), size))
