"""Expected cases by polygon, from one sweep over the pixels: with their Jacobian, or for a batch of members."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.disaggregation.cells import Cells, corner_sums, one_hot
from mapcube.disaggregation.predictor import Pieces
from mapcube.kernels.pixels import Array, Kernels
from mapcube.stats.fields.mesh import edge_weights

_WIDEST_ETA = 60.0
_LARGEST_BLOCK = 32
_VALUES_AT_ONCE = 2**15  # of a fit's sweep, which then stays in the processor's cache


@dataclass(frozen=True)
class YearlyPieces:
    """The parts of pixels that lie in each leaf, and have people at risk in some year."""

    leaf: np.ndarray
    people: np.ndarray  # (years, pieces)
    covariates: Sequence[np.ndarray]  # standardised; each (years, pieces), or (1, pieces) if it never changes
    points: np.ndarray


class Sweep:
    """Takes latent vectors (intercept, slopes, field, iid effects) to each observation's log expected cases.

    Incidence is `imax * expit(eta)`, or `exp(eta)` where `imax` is None. Observations go year by year, and all years
    have the same slopes.

    Each cell's pieces are packed into float32 blocks of one size, so that every step over years or members is a matrix
    product. One vector of one year has neither to multiply by, and sparse products are up to four times as quick. So
    one year's `Pieces` are also kept unpacked, in float64. The two ways differ in rounding alone.
    """

    def __init__(
        self,
        pieces: Pieces | YearlyPieces,
        cells: Cells,
        group: np.ndarray | None,
        observed: dict[int, sparse.csr_array],
        imax: float | None,
    ) -> None:
        """`group` is each leaf's iid effect.

        `observed` has, for the positions of some years, the (observations, leaves) that mark what each one sums.
        """
        self._bounded, self._is_one_year = imax is not None, isinstance(pieces, Pieces)
        people = np.atleast_2d(pieces.people)
        covariates = list(pieces.covariates.T[:, None]) if isinstance(pieces, Pieces) else pieces.covariates
        varies = np.array([len(covariate) > 1 for covariate in covariates], bool)
        self._steady, self._varies = 1 + np.flatnonzero(~varies), 1 + np.flatnonzero(varies)  # entries of the slopes
        entries, self.size = cells.entries(len(covariates), group)
        self._corners = corner_sums(entries, self.size)

        years, counted = np.arange(len(observed)), sparse.block_diag(list(observed.values()), format="csr")
        of_cell = cells.leaf[:, None] + counted.shape[1] // len(years) * years
        self._observed = (counted @ one_hot(of_cell.ravel(), counted.shape[1]).T).tocsr()
        self._pack(people, covariates, cells, entries, list(observed), imax or 1.0)
        if isinstance(pieces, Pieces):
            self._keep_unpacked(pieces, cells, counted, imax or 1.0)
        else:
            columns = np.hstack([np.tile(np.r_[self._varies, self._steady], (len(cells.leaf), 1)), *entries])
            self._columns = (columns[:, None] + self.size * years[:, None]).astype(np.int32)

    def _pack(
        self,
        people: np.ndarray,
        covariates: Sequence[np.ndarray],
        cells: Cells,
        entries: np.ndarray,
        years: list[int],
        scale: float,
    ) -> None:
        slot, filled, cell = _blocks(cells.starts)
        piece = cells.piece[slot]

        def by_block(values: np.ndarray) -> np.ndarray:
            return np.stack([values[year][piece] for year in years], axis=1, dtype=np.float32)

        self._people = by_block(people) * (filled[:, None] * np.float32(scale))  # (blocks, years, slots)
        self._static = np.empty((*piece.shape, len(self._steady)), np.float32)
        self._varying = np.empty((*self._people.shape, len(self._varies)), np.float32)
        for k, entry in enumerate(self._steady.tolist()):
            self._static[..., k] = covariates[entry - 1][0][piece]
        for k, entry in enumerate(self._varies.tolist()):
            self._varying[..., k] = by_block(covariates[entry - 1])
        self._weights = cells.weights.astype(np.float32)[slot]
        self._edges = None if cells.mesh is None else cells.mesh.edges[1][cells.triangle[cell]]
        self._rows, self._by_cell = entries[:, cell], one_hot(cell, len(cells.leaf), np.float32).T.tocsr()

    def _keep_unpacked(self, pieces: Pieces, cells: Cells, observed: sparse.csr_array, scale: float) -> None:
        slopes = len(self._steady)
        self._design = np.empty((len(cells.piece), slopes + 3))
        self._design[:, :slopes], self._design[:, slopes:] = pieces.covariates[cells.piece], cells.weights
        self._by_leaf, leaf_pattern = _leaf_sums(self._corners, cells.leaf, slopes, observed.shape[1])
        self._by_observation, self._pattern = _observed_sums(observed, leaf_pattern)
        cell = np.repeat(np.arange(len(cells.leaf), dtype=np.int32), np.diff(cells.starts))
        columns = (3 * cell[:, None] + np.arange(3, dtype=np.int32)).ravel()
        rows = np.arange(0, columns.size + 1, 3, dtype=np.int32)
        self._interpolate = sparse.csr_array((cells.weights.ravel(), columns, rows))
        people = pieces.people[cells.piece].astype(float) * scale
        self._people_by_cell = sparse.csr_array((people, np.arange(len(cell), dtype=np.int32), cells.starts))

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """From one year's latent vector after another: each observation's log expected cases, and their Jacobian."""
        by_cell, jacobian = self._sum_unpacked(latent) if self._is_one_year else self._sum_blocks(latent)
        expected = self._observed @ by_cell
        jacobian.data /= np.repeat(expected, np.diff(jacobian.indptr))
        return np.log(expected), jacobian

    def _sum_unpacked(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Expected cases by cell, and the Jacobian of those by observation."""
        eta = self._interpolate @ (self._corners @ latent)
        eta += self._design @ np.append(latent[self._steady], np.zeros(3))
        cases, derivative = self._cases(self._people_by_cell.data, eta)
        sums = _filled(self._people_by_cell, derivative) @ self._design
        jacobian = _filled(self._pattern, self._by_observation @ (self._by_leaf @ sums.ravel()))
        return np.add.reduceat(cases, self._people_by_cell.indptr[:-1]), jacobian

    def _sum_blocks(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Expected cases by cell and year, and the Jacobian of those by observation."""
        blocks, years, slots = self._people.shape
        latent = latent.reshape(years, self.size)
        slopes, by_entry = len(self._varies) + len(self._steady), np.ascontiguousarray(latent.T)
        sums, step = np.empty((blocks, years, 1 + slopes + 3)), max(_VALUES_AT_ONCE // (years * slots), 1)
        for part in (slice(start, start + step) for start in range(0, blocks, step)):
            varying, static, weights = (x[part].astype(float) for x in (self._varying, self._static, self._weights))
            eta = by_entry[self._rows[:, part]].sum(axis=0).mT @ weights.mT
            eta += (static @ latent[0, self._steady])[:, None]
            if len(self._varies):
                eta += (varying.reshape(eta.size, -1) @ latent[0, self._varies]).reshape(eta.shape)
            cases, derivative = self._cases(self._people[part], eta)
            of_varying = (derivative[:, :, None] @ varying)[:, :, 0]
            terms = [cases @ np.ones((slots, 1)), of_varying, derivative @ static, derivative @ weights]
            np.concatenate(terms, axis=2, out=sums[part])
        sums = (self._by_cell @ sums.reshape(blocks, -1)).reshape(-1, sums.shape[2])
        entries = np.hstack([sums[:, 1:-3], *[sums[:, -3:]] * len(self._rows)])
        starts = np.arange(0, entries.size + 1, entries.shape[1])
        by_cell = sparse.csr_array((entries.ravel(), self._columns.ravel(), starts), (len(sums), latent.size))
        return sums[:, 0], self._observed @ by_cell

    def _cases(self, people: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By piece: expected cases, and their derivative in `eta`, which it overwrites."""
        odds = np.exp(np.clip(eta, -_WIDEST_ETA, _WIDEST_ETA, out=eta), out=eta)
        cases = people * odds
        if not self._bounded:
            return cases, cases
        odds += 1
        cases /= odds
        return cases, np.divide(cases, odds, out=odds)

    def of_members(self, latent: np.ndarray, detail: np.ndarray, kernels: Kernels) -> np.ndarray:
        """(observations, members) of log expected cases, from (years, entries, members) and (edges, members)."""
        cases = np.empty((*self._people.shape[:2], latent.shape[2]), np.float32)
        for part, rate in self._rates(latent, detail, kernels):
            cases[part] = kernels.get(kernels.put(self._people[part, :, None]) @ rate)[:, :, 0]
        return self._log_sums(cases)

    def pulled(self, latent: np.ndarray, pulls: np.ndarray, kernels: Kernels) -> tuple[np.ndarray, np.ndarray]:
        """For one year's (entries, members): log expected cases, and the gradient of expected cases times `pulls`."""
        xp, blocks, members = kernels.xp, len(self._people), latent.shape[1]
        by_cell = self._observed.T @ pulls
        by_block = self._by_cell.T @ by_cell.astype(np.float32)
        cases, corners = np.empty((blocks, members), np.float32), np.empty((blocks, 3, members), np.float32)
        slopes = kernels.put(np.zeros((len(self._steady), members)))
        for part, rates in self._rates(latent[None], None, kernels):
            rate, people = rates[:, 0, ...], self._people[part]
            cases[part] = kernels.get(kernels.put(people) @ rate)[:, 0]
            if self._bounded:
                rate -= rate * rate
            corners[part] = kernels.get(kernels.put(self._weights[part].mT * people) @ rate)
            rate *= kernels.put(by_block[part, None])
            static = kernels.put((self._static[part] * people.mT).reshape(people.size, -1))
            slopes += xp.astype(static.T @ xp.reshape(rate, (-1, members)), xp.float64)
        corners = (self._by_cell @ corners.reshape(blocks, -1)).reshape(-1, 3, members)
        gradient = self._corners.T @ (corners * by_cell[:, None]).reshape(-1, members)
        gradient[self._steady] = kernels.get(slopes)
        return self._log_sums(cases), gradient

    def _rates(self, latent: np.ndarray, detail: np.ndarray | None, kernels: Kernels) -> Iterator[tuple[slice, Array]]:
        """Some blocks at a time: incidence as (blocks, years, slots, members), as a share of any `imax`."""
        xp, (blocks, years, slots), members = kernels.xp, self._people.shape, latent.shape[2]
        sign = np.float32(-1 if self._bounded else 1)  # since expit(eta) = 1 / (1 + exp(-eta))
        latent = sign * latent.astype(np.float32)
        table = kernels.put(latent.transpose(1, 0, 2))
        fine = None if detail is None else kernels.put(sign * detail.astype(np.float32))
        steady_slopes, varying_slopes = (kernels.put(latent[0, entries]) for entries in (self._steady, self._varies))
        step = max(kernels.block_values // (years * slots * members), 1)
        for part in (slice(start, min(start + step, blocks)) for start in range(0, blocks, step)):
            weights = kernels.put(self._weights[part])
            corners = sum(xp.take(table, kernels.put(rows[part].ravel()), axis=0) for rows in self._rows)
            eta = weights[:, None, ...] @ xp.permute_dims(xp.reshape(corners, (-1, 3, years, members)), (0, 2, 1, 3))
            static = kernels.put(self._static[part].reshape(weights.shape[0] * slots, -1))
            steady = xp.reshape(static @ steady_slopes, (-1, slots, members))
            if self._edges is not None and fine is not None:
                along = xp.take(fine, kernels.put(self._edges[part].ravel()), axis=0)
                steady += kernels.put(edge_weights(self._weights[part])) @ xp.reshape(along, (-1, 3, members))
            eta += steady[:, None, ...]
            if len(self._varies):
                varying = kernels.put(self._varying[part].reshape(-1, len(self._varies)))
                eta += xp.reshape(varying @ varying_slopes, eta.shape)
            rate = xp.exp(xp.clip(eta, -_WIDEST_ETA, _WIDEST_ETA))
            if self._bounded:
                rate += 1
                rate = 1 / rate
            yield part, rate

    def _log_sums(self, cases: np.ndarray) -> np.ndarray:
        by_cell = (self._by_cell @ cases.reshape(len(cases), -1)).reshape(-1, cases.shape[-1])
        return np.log(np.maximum(self._observed @ by_cell, 1e-30))


def _blocks(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The piece in each (block, slot), whether it belongs there or only pads the block, and each block's cell."""
    sizes = np.diff(starts)
    slots = int(np.clip(2 ** np.round(np.log2(sizes.mean()) / 2 + 1), 2, _LARGEST_BLOCK))
    blocks = -(-sizes // slots)
    cell = np.repeat(np.arange(len(sizes)), blocks)
    place = (np.arange(len(cell)) - (np.cumsum(blocks) - blocks)[cell])[:, None] * slots + np.arange(slots)
    filled = place < sizes[cell, None]
    return starts[cell, None] + place * filled, filled, cell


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
