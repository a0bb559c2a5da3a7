"""Cholesky factors of sparse matrices, from LAPACK's banded routines, so that wheels alone suffice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

_WIDEST_BORDER = 100
_STRIP = 64
_MANY_COLUMNS = 12  # from here on, matrix products beat LAPACK's column-by-column solve of a narrow band


@dataclass(frozen=True)
class Ordering:
    """Rows that form a narrow band in this order, and the `border` of rows that touch too many others."""

    band: np.ndarray
    border: np.ndarray
    width: int  # of both together

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Ordering":
        size, entries = matrix.shape[0], np.diff(matrix.indptr)
        crowded = entries > max(size // 4, 30)
        # A coefficient may touch under a quarter of a large field, where the data are clustered, yet ruin the band.
        if (outlying := entries > max(8 * np.median(entries), 200)).sum() <= _WIDEST_BORDER:
            crowded |= outlying
        band = np.flatnonzero(~crowded)
        if len(band):
            order, width = _narrowest_order(abs(matrix[band][:, band]))
            if width < size / 2:
                return cls(band[order], np.flatnonzero(crowded), width + int(crowded.sum()))
        return cls(band[:0], np.arange(size), size)


def _narrowest_order(graph: sparse.csr_array) -> tuple[np.ndarray, int]:
    """Reverse Cuthill-McKee, or a breadth-first order from a far end of the graph where that is narrower."""
    orders = [csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)]
    for _ in range(3):
        order = csgraph.breadth_first_order(graph, orders[-1][-1], return_predecessors=False)
        if len(order) == graph.shape[0]:
            orders.append(order)
    rows, columns = graph.tocoo().coords
    widths = [int(np.abs(rank[rows] - rank[columns]).max(initial=0)) for rank in map(np.argsort, orders)]
    return orders[int(np.argmin(widths))], min(widths)


class Cholesky:
    """The factor of a symmetric positive definite matrix. Raises LinAlgError for any other."""

    def __init__(self, matrix: sparse.csr_array, ordering: Ordering | None = None) -> None:
        self._ordering = ordering = ordering or Ordering.of(matrix)
        self.log_determinant = 0.0
        if len(ordering.band):
            self._band = _Band(matrix, ordering.band)
            self.log_determinant += self._band.log_determinant
        if len(ordering.border):
            rows = matrix[ordering.border].toarray()
            corner, self._side = rows[:, ordering.border], rows[:, ordering.band].T
            if len(ordering.band):
                self._side = self._band.forward(self._side)
                corner -= self._side.T @ self._side
            self._corner = DenseCholesky(corner)
            self.log_determinant += self._corner.log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not right.size:  # given no columns, SciPy's dtbtrs writes beyond its memory
            return np.empty(right.shape)
        band, border = self._ordering.band, self._ordering.border
        solution, half = np.empty(right.shape), right[band]
        if len(band):
            half = self._band.forward(half)
        if len(border):
            solution[border] = self._corner.solve(right[border] - self._side.T @ half)
            half -= self._side @ solution[border]
        if len(band):
            solution[band] = self._band.backward(half)
        return solution


class DenseCholesky:
    """The factor of a dense symmetric matrix, which it overwrites."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._factor, _ = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(np.diagonal(self._factor)).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        if right.ndim == 2:
            return lapack.dpotrs(self._factor, right, lower=1)[0]
        half = linalg.blas.dtrsv(self._factor, right, lower=1)
        return linalg.blas.dtrsv(self._factor, half, lower=1, trans=1, overwrite_x=1)

    def inverse(self) -> np.ndarray:
        """It takes the factor's place."""
        found = lapack.dpotri(self._factor, lower=1, overwrite_c=1)[0]
        for start in range(0, len(found), _STRIP):  # a strip at a time stays in the processor's cache
            strip, later = slice(start, start + _STRIP), slice(start + _STRIP, None)
            found[strip, strip] = np.tril(found[strip, strip]) + np.tril(found[strip, strip], -1).T
            found[strip, later] = found[later, strip].T
        return found.T


class _Band:
    def __init__(self, matrix: sparse.csr_array, order: np.ndarray) -> None:
        rank = np.full(matrix.shape[0], -1)
        rank[order] = np.arange(len(order))
        row, column = np.repeat(rank, np.diff(matrix.indptr)), rank[matrix.indices]
        lower = (row >= column) & (column >= 0)
        offset = (row - column)[lower]
        band = np.zeros((max(offset.max(), 1) + 1, len(order)), order="F")
        band[offset, column[lower]] = matrix.data[lower]
        self._factor = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(self._factor[0]).sum())

    def forward(self, right: np.ndarray) -> np.ndarray:
        """L^-1 right, which it may overwrite."""
        if self._is_few(right):
            return lapack.dtbtrs(self._factor, right, uplo="L")[0]
        solution = np.ascontiguousarray(right, float)
        for rows, below, inverse, link in self._blocks:
            solution[rows] = inverse @ solution[rows]
            solution[below] -= link @ solution[rows]
        return solution

    def backward(self, right: np.ndarray) -> np.ndarray:
        """L'^-1 right, which it may overwrite."""
        if self._is_few(right):
            return lapack.dtbtrs(self._factor, right, uplo="L", trans="T")[0]
        solution = np.ascontiguousarray(right, float)
        for rows, below, inverse, link in reversed(self._blocks):
            solution[rows] = inverse.T @ (solution[rows] - link.T @ solution[below])
        return solution

    def _is_few(self, right: np.ndarray) -> bool:
        return right.ndim == 1 or right.shape[1] < max(_MANY_COLUMNS, len(self._factor) // 8)

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, np.ndarray, np.ndarray]]:
        """The factor as a block-bidiagonal matrix: each diagonal block's inverse and the block below it."""
        width, size = self._factor.shape[0] - 1, self._factor.shape[1]
        # Band storage puts entry (i, j) at i + j * width, so a view reads it as a square matrix.
        square = as_strided(self._factor, (size, size), (8, 8 * width), writeable=False)
        lower, upper = np.tri(width), np.tri(width).T
        blocks = []
        for start in range(0, size, width):
            rows, below = slice(start, start + width), slice(start + width, start + 2 * width)
            block, link = square[rows, rows], square[below, rows]
            inverse = lapack.dtrtri(block * lower[: len(block), : len(block)], lower=1)[0]
            blocks.append((rows, below, inverse, link * upper[: len(link), : len(block)]))
        return blocks
