"""Expected cases by polygon, and their Jacobian, from one sweep over the pixels."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.disaggregation.cells import WIDEST_ETA, Cells, corner_sums, one_hot


@dataclass(frozen=True)
class Pieces:
    """The parts of pixels that lie in each leaf of the admin hierarchy, with people at risk in them."""

    leaf: np.ndarray
    people: np.ndarray
    covariates: np.ndarray  # (pieces, covariates), standardised
    points: np.ndarray  # (pieces, 3), the pixels' centres in the mesh's coordinates


class Aggregation:
    """Takes the latent vector (intercept, slopes, field, iid effects) to each observation's log expected cases.

    Incidence is `imax * expit(eta)`, or `exp(eta)` where `imax` is None. For one vector of one year, this is several
    times as quick as a `Sweep`.
    """

    def __init__(
        self, pieces: Pieces, cells: Cells, group: np.ndarray | None, observed: sparse.csr_array, imax: float | None
    ) -> None:
        """`group` is each leaf's iid effect, and `observed` (observations, leaves) marks what each one sums."""
        self._bounded, self._cell_starts = imax is not None, cells.starts
        self._slopes = slopes = pieces.covariates.shape[1]
        self._people = pieces.people[cells.piece].astype(float) * (imax or 1.0)
        self._design = np.empty((len(cells.piece), slopes + 3))
        self._design[:, :slopes], self._design[:, slopes:] = pieces.covariates[cells.piece], cells.weights
        self._observed_cells = observed @ one_hot(cells.leaf, observed.shape[1]).T.tocsr()
        self._corners = corner_sums(*cells.entries(slopes, group))
        self._by_leaf, leaf_pattern = _leaf_sums(self._corners, cells.leaf, slopes, observed.shape[1])
        self._by_observation, self._pattern = _observed_sums(observed, leaf_pattern)

        cell = np.repeat(np.arange(len(cells.leaf), dtype=np.int32), np.diff(cells.starts))
        columns = (3 * cell[:, None] + np.arange(3, dtype=np.int32)).ravel()
        rows = np.arange(0, columns.size + 1, 3, dtype=np.int32)
        self._interpolate = sparse.csr_array((cells.weights.ravel(), columns, rows))
        self._cells = sparse.csr_array((self._people, np.arange(len(cell), dtype=np.int32), cells.starts))

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        cases, sums = self._sweep(latent[1 : 1 + self._slopes], self._corners @ latent)
        expected = self._observed_cells @ cases
        entries = self._by_observation @ (self._by_leaf @ sums.ravel())
        entries /= np.repeat(expected, np.diff(self._pattern.indptr))
        return np.log(expected), _filled(self._pattern, entries)

    def _sweep(self, slopes: np.ndarray, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By cell: expected cases, and their derivatives in the slopes and the three corners."""
        eta = self._interpolate @ corners
        eta += self._design @ np.append(slopes, np.zeros(3))
        odds = np.exp(np.clip(eta, -WIDEST_ETA, WIDEST_ETA, out=eta), out=eta)
        cases = derivative = self._people * odds
        if self._bounded:
            odds += 1
            cases /= odds
            derivative = np.divide(cases, odds, out=odds)
        return np.add.reduceat(cases, self._cell_starts[:-1]), _filled(self._cells, derivative) @ self._design


def _filled(pattern: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    """Without the checks that SciPy makes of a new matrix."""
    matrix = copy(pattern)
    matrix.data = entries
    return matrix


def _leaf_sums(
    corners: sparse.csr_array, cell_leaf: np.ndarray, slopes: int, leaves: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The matrix that takes a sweep's sums to the entries of the Jacobian by leaf, and that Jacobian's pattern."""
    corner, of_corner = corners.tocoo().coords
    cell = np.concatenate([np.repeat(np.arange(len(cell_leaf)), slopes), corner // 3])
    within = np.concatenate([np.tile(np.arange(slopes), len(cell_leaf)), slopes + corner % 3])
    latent = np.concatenate([1 + np.tile(np.arange(slopes), len(cell_leaf)), of_corner])
    entry, pattern = _pattern_of(cell_leaf[cell], latent, (leaves, corners.shape[1]))
    return sparse.csr_array((np.ones(len(entry)), (entry, cell * (slopes + 3) + within))), pattern


def _observed_sums(observed: sparse.csr_array, by_leaf: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The matrix that takes the entries of `by_leaf` to those of `observed @ by_leaf`, and that product's pattern."""
    owned = sparse.csr_array((np.ones(by_leaf.nnz), np.arange(by_leaf.nnz), by_leaf.indptr))
    summed = (observed @ owned).tocoo()
    observation, source = summed.coords
    entry, pattern = _pattern_of(observation, by_leaf.indices[source], (observed.shape[0], by_leaf.shape[1]))
    return sparse.csr_array((summed.data, (entry, source)), (pattern.nnz, by_leaf.nnz)), pattern


def _pattern_of(row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, sparse.csr_array]:
    """Where each (row, column) lies among the entries of a matrix that has just those, and that matrix."""
    entries, entry = np.unique(row.astype(np.int64) * shape[1] + column, return_inverse=True)
    return entry, sparse.csr_array((np.ones(len(entries)), np.divmod(entries, shape[1])), shape)
