"""Blocks of the latent vector. An effect, given its hyperparameters, is a Gaussian."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np
from scipy import sparse

from mapcube.stats.factors.cholesky import Cholesky, Ordering
from mapcube.stats.fields.mesh import Mesh
from mapcube.stats.priors import Fixed, Hyperprior


class Gaussian(Protocol):
    mean: np.ndarray

    def precision(self) -> sparse.csr_array: ...

    def log_determinant(self) -> float:
        """Of the precision."""

    def precision_times(self, vector: np.ndarray) -> np.ndarray:
        """Or times each row of a matrix."""

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        """Or times each row of a matrix."""

    def covariance_of(self, rows: sparse.csr_array) -> np.ndarray:
        """The dense covariance of `rows @ x`."""

    def draw(self, rng: np.random.Generator) -> np.ndarray: ...


class Effect(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def hyperprior(self) -> Hyperprior: ...

    def given(self, theta: np.ndarray) -> Gaussian: ...


@dataclass(frozen=True)
class Coefficients:
    """Independent normal priors with known means and sds."""

    mean: np.ndarray
    sd: np.ndarray
    hyperprior: Hyperprior = field(default_factory=Fixed)

    @property
    def size(self) -> int:
        return len(self.mean)

    def given(self, theta: np.ndarray) -> Gaussian:
        return _Diagonal(self.mean, self.sd**2)


@dataclass(frozen=True)
class Independent:
    """An iid effect, with hyperparameter log sd."""

    size: int
    hyperprior: Hyperprior

    def given(self, theta: np.ndarray) -> Gaussian:
        return _Diagonal(np.zeros(self.size), np.full(self.size, np.exp(2 * theta[0])))


@dataclass(frozen=True)
class Matern:
    """A Matern field of smoothness 1 at a mesh's nodes, with hyperparameters (log range, log sd)."""

    mesh: Mesh
    hyperprior: Hyperprior

    @property
    def size(self) -> int:
        return len(self.mesh.nodes)

    def given(self, theta: np.ndarray) -> Gaussian:
        mass, stiffness = self.mesh.finite_elements
        kappa_squared = 8 * np.exp(-2 * theta[0])
        if not (factored := dict(self._recent).get(kappa_squared)):
            operator = stiffness.copy()
            operator.data[self._diagonal] += kappa_squared * mass
            factored = operator, Cholesky(operator, self._ordering)
            self._recent.append((kappa_squared, factored))
        return _Spde(*factored, 4 * np.pi * kappa_squared * np.exp(2 * theta[1]) * mass)

    @cached_property
    def _recent(self) -> deque[tuple[float, tuple[sparse.csr_array, Cholesky]]]:
        """The last two ranges' operators and factors: a search nudges the other hyperparameters too."""
        return deque(maxlen=2)

    @cached_property
    def _ordering(self) -> Ordering:
        return Ordering.of(self.mesh.finite_elements[1])

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return np.flatnonzero(np.equal(*self.mesh.finite_elements[1].tocoo().coords))


def consecutive(sizes: Sequence[int]) -> list[slice]:
    """Slices of these sizes, one after another."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


class Joint:
    """Independent Gaussians, one after another."""

    def __init__(self, parts: Sequence[Gaussian]) -> None:
        self._parts = list(zip(parts, consecutive([len(part.mean) for part in parts]), strict=True))
        self.mean = np.concatenate([part.mean for part in parts])

    def precision(self) -> sparse.csr_array:
        return sparse.block_diag([part.precision() for part, _ in self._parts], format="csr")

    def log_determinant(self) -> float:
        return sum(part.log_determinant() for part, _ in self._parts)

    def precision_times(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([part.precision_times(vector[..., place]) for part, place in self._parts], axis=-1)

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        return np.concatenate([part.covariance_times(vector[..., place]) for part, place in self._parts], axis=-1)

    def covariance_of(self, rows: sparse.csr_array) -> np.ndarray:
        total = np.zeros((rows.shape[0], rows.shape[0]))
        for part, place in self._parts:
            total += part.covariance_of(rows[:, place])
        return total

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.concatenate([part.draw(rng) for part, _ in self._parts])


@dataclass
class _Diagonal:
    mean: np.ndarray
    variance: np.ndarray

    def precision(self) -> sparse.csr_array:
        return sparse.diags_array(1 / self.variance, format="csr")

    def log_determinant(self) -> float:
        return -float(np.log(self.variance).sum())

    def precision_times(self, vector: np.ndarray) -> np.ndarray:
        return vector / self.variance

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        return vector * self.variance

    def covariance_of(self, rows: sparse.csr_array) -> np.ndarray:
        if rows.shape[1] < 200:
            dense = rows.toarray()
            return (dense * self.variance) @ dense.T
        return ((rows * self.variance).tocsr() @ rows.T).toarray()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean + np.sqrt(self.variance) * rng.standard_normal(len(self.mean))


class _Spde:
    """The solution x of K x = noise with independent noise, where K = kappa^2 C + G.

    Working with K, not with the precision K D^-1 K, halves the band and takes the root of the condition number.
    Like `_Diagonal`, it multiplies the rows of a matrix as it does a vector.
    """

    def __init__(self, operator: sparse.csr_array, factor: Cholesky, noise_variance: np.ndarray) -> None:
        self.mean = np.zeros(len(noise_variance))
        self._operator, self._factor, self._noise = operator, factor, noise_variance

    def precision(self) -> sparse.csr_array:
        return (self._operator / self._noise).tocsr() @ self._operator

    def log_determinant(self) -> float:
        return 2 * self._factor.log_determinant - float(np.log(self._noise).sum())

    def precision_times(self, vector: np.ndarray) -> np.ndarray:
        return (self._operator @ ((self._operator @ vector.T).T / self._noise).T).T

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        return self._factor.solve((self._noise * self._factor.solve(vector.T).T).T).T

    def covariance_of(self, rows: sparse.csr_array) -> np.ndarray:
        half = self._factor.solve(rows.T.toarray(order="C"))
        if rows.shape[0] < 1000:  # one dense product is then cheaper than a second solve
            half *= np.sqrt(self._noise)[:, None]
            return half.T @ half
        half *= self._noise[:, None]
        return rows @ self._factor.solve(half)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._factor.solve(np.sqrt(self._noise) * rng.standard_normal(len(self.mean)))
