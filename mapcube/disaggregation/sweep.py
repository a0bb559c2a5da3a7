"""Expected cases by polygon over several years: with their Jacobian for a fit, or without it for a batch of members.

A year's latent vector is its intercept, the slopes, the field at the mesh's nodes, then the iid effects. All years have
the same slopes. Pieces that share a leaf and a triangle are packed into blocks of one size, so that every step is a
matrix product.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.kernels.pixels import Kernels
from mapcube.stats.fields.mesh import Mesh, edge_weights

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
    """Incidence is `imax * expit(eta)`, or `exp(eta)` where `imax` is None. Observations go year by year."""

    def __init__(
        self,
        pieces: YearlyPieces,
        mesh: Mesh | None,
        group: np.ndarray | None,
        observed: dict[int, sparse.csr_array],
        imax: float | None,
    ) -> None:
        """`observed` has, for the positions of some years, the (observations, leaves) that mark what each one sums."""
        years, counted = list(observed), sparse.block_diag(list(observed.values()), format="csr")
        leaves, slopes = counted.shape[1] // len(years), len(pieces.covariates)
        informing = np.flatnonzero(counted.sum(axis=0).reshape(len(years), leaves).any(axis=0)[pieces.leaf])
        if mesh is None:
            triangle, weights = np.zeros(len(informing), int), np.full((len(informing), 3), 1 / 3)
        else:
            triangle, weights = mesh.locate(pieces.points[informing])
        slot, filled, cell = _blocks(pieces.leaf[informing].astype(np.int64) * (triangle.max() + 1) + triangle)
        piece, triangle, weights = informing[slot], triangle[slot[:, 0]], weights[slot].astype(np.float32)
        leaf, first = pieces.leaf[piece[:, 0]], np.flatnonzero(np.diff(cell, prepend=-1))

        def by_block(values: np.ndarray) -> np.ndarray:
            return np.stack([values[year][piece] for year in years], axis=1, dtype=np.float32)

        varies = np.array([len(own) > 1 for own in pieces.covariates], bool)
        self._bounded, self._steady, self._varies = (
            imax is not None,
            *(1 + np.flatnonzero(k) for k in (~varies, varies)),
        )
        self._people = by_block(pieces.people) * (filled[:, None] * np.float32(imax or 1))  # (blocks, years, slots)
        self._static = np.empty((*piece.shape, len(self._steady)), np.float32)
        self._varying = np.empty((*self._people.shape, len(self._varies)), np.float32)
        for k, own in enumerate(self._steady.tolist()):
            self._static[..., k] = pieces.covariates[own - 1][0][piece]
        for k, own in enumerate(self._varies.tolist()):
            self._varying[..., k] = by_block(pieces.covariates[own - 1])
        self._weights = weights
        self._edges = None if mesh is None else mesh.edges[1][triangle]

        # The entries of a year's latent vector that add up to eta at each corner of each block's triangle.
        rows, self.size = [np.zeros((len(leaf), 3), int)], 1 + slopes
        if mesh is not None:
            rows.append(self.size + mesh.triangles[triangle])
            self.size += len(mesh.nodes)
        if group is not None:
            rows.append(np.repeat(self.size + group[leaf, None], 3, axis=1))
            self.size += int(group.max()) + 1
        self._rows = np.array(rows, np.int64)

        self._by_cell = _one_hot(cell, len(first), np.float32).T.tocsr()
        of_cell = leaf[first, None] + leaves * np.arange(len(years))
        self._observed = (counted @ _one_hot(of_cell.ravel(), counted.shape[1], np.float64).T).tocsr()
        columns = np.hstack([np.tile(np.r_[self._varies, self._steady], (len(first), 1)), *self._rows[:, first]])
        self._columns = (columns[:, None] + self.size * np.arange(len(years))[:, None]).astype(np.int32)

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """From one year's latent vector after another: each observation's log expected cases, and their Jacobian."""
        blocks, years, slots = self._people.shape
        latent = latent.reshape(years, self.size)
        slopes, by_entry = len(self._varies) + len(self._steady), np.ascontiguousarray(latent.T)
        sums, step = np.empty((blocks, years, 1 + slopes + 3)), max(_VALUES_AT_ONCE // (years * slots), 1)
        for own in (slice(start, start + step) for start in range(0, blocks, step)):
            varying, static, weights = (x[own].astype(float) for x in (self._varying, self._static, self._weights))
            eta = by_entry[self._rows[:, own]].sum(axis=0).mT @ weights.mT
            eta += (static @ latent[0, self._steady])[:, None]
            if len(self._varies):
                eta += (varying.reshape(eta.size, -1) @ latent[0, self._varies]).reshape(eta.shape)
            odds = np.exp(np.clip(eta, -_WIDEST_ETA, _WIDEST_ETA, out=eta), out=eta)
            cases = derivative = self._people[own] * odds
            if self._bounded:
                odds += 1
                cases /= odds
                derivative = np.divide(cases, odds, out=odds)
            of_varying = (derivative[:, :, None] @ varying)[:, :, 0]
            parts = [cases @ np.ones((slots, 1)), of_varying, derivative @ static, derivative @ weights]
            np.concatenate(parts, axis=2, out=sums[own])
        sums = (self._by_cell @ sums.reshape(blocks, -1)).reshape(-1, sums.shape[2])
        entries = np.hstack([sums[:, 1:-3], *[sums[:, -3:]] * len(self._rows)])
        starts = np.arange(0, entries.size + 1, entries.shape[1])
        by_cell = sparse.csr_array((entries.ravel(), self._columns.ravel(), starts), (len(sums), latent.size))
        expected, jacobian = self._observed @ sums[:, 0], self._observed @ by_cell
        jacobian.data /= np.repeat(expected, np.diff(jacobian.indptr))
        return np.log(expected), jacobian

    def of_members(self, latent: np.ndarray, detail: np.ndarray, kernels: Kernels) -> np.ndarray:
        """(observations, members) of log expected cases, from (years, entries, members) and (edges, members)."""
        xp, (blocks, years, slots), members = kernels.xp, self._people.shape, latent.shape[2]
        sign = np.float32(-1 if self._bounded else 1)  # since expit(eta) = 1 / (1 + exp(-eta))
        latent = sign * latent.astype(np.float32)
        table, fine = kernels.put(latent.transpose(1, 0, 2)), kernels.put(sign * detail.astype(np.float32))
        steady_slopes, varying_slopes = (kernels.put(latent[0, own]) for own in (self._steady, self._varies))
        most = kernels.put(np.full(1, _WIDEST_ETA, np.float32))
        cases, step = (
            np.empty((blocks, years, members), np.float32),
            max(kernels.block_values // (years * slots * members), 1),
        )
        for own in (slice(start, start + step) for start in range(0, blocks, step)):
            weights = kernels.put(self._weights[own])
            corners = sum(xp.take(table, kernels.put(rows[own].ravel()), axis=0) for rows in self._rows)
            eta = weights[:, None, ...] @ xp.permute_dims(xp.reshape(corners, (-1, 3, years, members)), (0, 2, 1, 3))
            steady = kernels.put(self._static[own]) @ steady_slopes
            if self._edges is not None:
                along = xp.take(fine, kernels.put(self._edges[own].ravel()), axis=0)
                steady += kernels.put(edge_weights(self._weights[own])) @ xp.reshape(along, (-1, 3, members))
            eta += steady[:, None, ...]
            if len(self._varies):
                varying = kernels.put(self._varying[own].reshape(-1, len(self._varies)))
                eta += xp.reshape(varying @ varying_slopes, eta.shape)
            rate = xp.exp(xp.minimum(eta, most))
            if self._bounded:
                rate += 1
                rate = 1 / rate
            cases[own] = kernels.get(kernels.put(self._people[own, :, None]) @ rate)[:, :, 0]
        by_cell = (self._by_cell @ cases.reshape(blocks, -1)).reshape(-1, members)
        return np.log(np.maximum(self._observed @ by_cell, 1e-30))


def _blocks(key: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The piece in each (block, slot), whether it belongs there or only pads the block, and each block's cell."""
    order = np.argsort(key, kind="stable")
    first = np.flatnonzero(np.diff(key[order], prepend=-1))
    sizes = np.diff(first, append=len(key))
    slots = int(np.clip(2 ** np.round(np.log2(sizes.mean()) / 2 + 1), 2, _LARGEST_BLOCK))
    blocks = -(-sizes // slots)
    cell = np.repeat(np.arange(len(first)), blocks)
    place = (np.arange(len(cell)) - (np.cumsum(blocks) - blocks)[cell])[:, None] * slots + np.arange(slots)
    filled = place < sizes[cell, None]
    return order[first[cell, None] + place * filled], filled, cell


def _one_hot(column: np.ndarray, size: int, dtype: type) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(column), dtype), column, np.arange(len(column) + 1)), (len(column), size))
