"""Expected cases by polygon over several years: with their Jacobian for a fit, or without it for a batch of members.

All years have the same slopes. Each cell's pieces are packed into blocks of one size, so that every step is a matrix
product.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.disaggregation.cells import WIDEST_ETA, Cells, corner_sums, one_hot
from mapcube.kernels.pixels import Array, Kernels
from mapcube.stats.fields.mesh import edge_weights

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
    """Incidence is `imax * expit(eta)`, or `exp(eta)` where `imax` is None. Observations go year by year."""

    def __init__(
        self,
        pieces: YearlyPieces,
        cells: Cells,
        group: np.ndarray | None,
        observed: dict[int, sparse.csr_array],
        imax: float | None,
    ) -> None:
        """`observed` has, for the positions of some years, the (observations, leaves) that mark what each one sums."""
        years, counted = list(observed), sparse.block_diag(list(observed.values()), format="csr")
        leaves, slopes = counted.shape[1] // len(years), len(pieces.covariates)
        slot, filled, cell = _blocks(cells.starts)
        piece = cells.piece[slot]

        def by_block(values: np.ndarray) -> np.ndarray:
            return np.stack([values[year][piece] for year in years], axis=1, dtype=np.float32)

        varies = np.array([len(covariate) > 1 for covariate in pieces.covariates], bool)
        self._bounded, self._steady, self._varies = (
            imax is not None,
            *(1 + np.flatnonzero(k) for k in (~varies, varies)),
        )
        self._people = by_block(pieces.people) * (filled[:, None] * np.float32(imax or 1))  # (blocks, years, slots)
        self._static = np.empty((*piece.shape, len(self._steady)), np.float32)
        self._varying = np.empty((*self._people.shape, len(self._varies)), np.float32)
        for k, entry in enumerate(self._steady.tolist()):
            self._static[..., k] = pieces.covariates[entry - 1][0][piece]
        for k, entry in enumerate(self._varies.tolist()):
            self._varying[..., k] = by_block(pieces.covariates[entry - 1])
        self._weights = cells.weights.astype(np.float32)[slot]
        self._edges = None if cells.mesh is None else cells.mesh.edges[1][cells.triangle[cell]]
        entries, self.size = cells.entries(slopes, group)
        self._rows, self._corners = entries[:, cell], corner_sums(entries, self.size)

        self._by_cell = one_hot(cell, len(cells.leaf), np.float32).T.tocsr()
        of_cell = cells.leaf[:, None] + leaves * np.arange(len(years))
        self._observed = (counted @ one_hot(of_cell.ravel(), counted.shape[1]).T).tocsr()
        columns = np.hstack([np.tile(np.r_[self._varies, self._steady], (len(cells.leaf), 1)), *entries])
        self._columns = (columns[:, None] + self.size * np.arange(len(years))[:, None]).astype(np.int32)

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """From one year's latent vector after another: each observation's log expected cases, and their Jacobian."""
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
            odds = np.exp(np.clip(eta, -WIDEST_ETA, WIDEST_ETA, out=eta), out=eta)
            cases = derivative = self._people[part] * odds
            if self._bounded:
                odds += 1
                cases /= odds
                derivative = np.divide(cases, odds, out=odds)
            of_varying = (derivative[:, :, None] @ varying)[:, :, 0]
            parts = [cases @ np.ones((slots, 1)), of_varying, derivative @ static, derivative @ weights]
            np.concatenate(parts, axis=2, out=sums[part])
        sums = (self._by_cell @ sums.reshape(blocks, -1)).reshape(-1, sums.shape[2])
        entries = np.hstack([sums[:, 1:-3], *[sums[:, -3:]] * len(self._rows)])
        starts = np.arange(0, entries.size + 1, entries.shape[1])
        by_cell = sparse.csr_array((entries.ravel(), self._columns.ravel(), starts), (len(sums), latent.size))
        expected, jacobian = self._observed @ sums[:, 0], self._observed @ by_cell
        jacobian.data /= np.repeat(expected, np.diff(jacobian.indptr))
        return np.log(expected), jacobian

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
            rate = xp.exp(xp.clip(eta, -WIDEST_ETA, WIDEST_ETA))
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
