"""Solves with the covariance of many observations, most of whose effects belong to small groups.

In B = I + Z R Z' + A S A', the groups' effects Z give a matrix whose inverse factor is sparse. Woodbury's identity
then leaves one dense factor, with a row for each effect A that the groups share, however many observations there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mapcube.stats.effects import Gaussian
from mapcube.stats.factors.cholesky import DenseCholesky

_DENSE_ROW = 0.07  # the share of filled entries from which a row is quicker to square as a dense one
_DENSE_ROWS_AT_ONCE = 2000


@dataclass(frozen=True)
class Grouped:
    """The latent vector ends in a (`per_group`, `groups`) array, whose columns are independent and alike a priori.

    Observations are eliminated in rising order of their `tier`. Few of one tier should share a group.
    """

    per_group: int
    groups: int
    tier: np.ndarray


class Eliminated:
    """The factor of I + `rows` Q^-1 `rows`', for the precision Q of the `prior`."""

    def __init__(self, rows: sparse.csr_array, prior: Gaussian, grouped: Grouped) -> None:
        size = rows.shape[1]
        shared = size - grouped.per_group * grouped.groups
        first_group = shared + grouped.groups * np.arange(grouped.per_group)
        within = prior.covariance_of(sparse.eye_array(size, format="csr")[first_group])
        self._shared, on_groups = rows[:, :shared], rows[:, shared:]
        of_groups = on_groups @ sparse.kron(within, sparse.eye_array(grouped.groups), format="csr") @ on_groups.T
        self._whiten = _inverse_factor((of_groups + sparse.eye_array(rows.shape[0])).tocsr(), grouped.tier)
        matrix = _gram(self._whiten @ self._shared)
        precision = prior.precision()[:shared, :shared].tocoo()
        matrix[precision.coords] += precision.data
        self._factor = DenseCholesky(matrix)
        of_shared = prior.log_determinant() + grouped.groups * np.linalg.slogdet(within)[1]
        self.log_determinant = self._factor.log_determinant - of_shared - 2 * np.log(self._whiten.diagonal()).sum()

    def solve(self, right: np.ndarray) -> np.ndarray:
        shared = self._factor.solve(self._shared.T @ self._solve_groups(right))
        return self._solve_groups(right - self._shared @ shared)

    def _solve_groups(self, right: np.ndarray) -> np.ndarray:
        return self._whiten.T @ (self._whiten @ right)


def _inverse_factor(matrix: sparse.csr_array, tier: np.ndarray) -> sparse.csr_array:
    """F with F'F the inverse of the matrix. It is triangular in the order of the tiers."""
    identity = sparse.eye_array(len(tier), format="csr")
    factor = sparse.csr_array(matrix.shape)
    for number in np.unique(tier):
        chosen = identity[tier == number]
        of_tier = chosen @ matrix
        reach = of_tier @ factor.T
        blocks = _inverse_blocks((of_tier @ chosen.T - reach @ reach.T).tocoo())
        factor = (factor + chosen.T @ (blocks @ (chosen - reach @ factor))).tocsr()
    return factor


def _inverse_blocks(matrix: sparse.coo_array) -> sparse.csr_array:
    """The inverse Cholesky factor of a matrix that falls into small blocks. Those of one size go together."""
    block = csgraph.connected_components(matrix, directed=False)[1]
    size = np.bincount(block)[block]
    (row, column), place, parts = matrix.coords, np.empty(len(block), int), []
    for width in np.unique(size):
        members = np.flatnonzero(size == width)
        members = members[np.argsort(block[members], kind="stable")]
        place[members], inside = np.arange(len(members)), size[row] == width
        dense = np.zeros((len(members), width))
        dense[place[row[inside]], place[column[inside]] % width] = matrix.data[inside]
        inverse = np.linalg.inv(np.linalg.cholesky(dense.reshape(-1, width, width)))
        (i, j), blocks = np.tril_indices(width), members.reshape(-1, width)
        parts.append((inverse[:, i, j].ravel(), blocks[:, i].ravel(), blocks[:, j].ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape)


def _gram(rows: sparse.csr_array) -> np.ndarray:
    """rows' rows, as a dense matrix."""
    filled = np.diff(rows.indptr) > _DENSE_ROW * rows.shape[1]
    thin, dense = rows[~filled], np.flatnonzero(filled)
    total = (thin.T.tocsr() @ thin).toarray()
    for start in range(0, len(dense), _DENSE_ROWS_AT_ONCE):
        part = rows[dense[start : start + _DENSE_ROWS_AT_ONCE]].toarray()
        total += part.T @ part
    return total
