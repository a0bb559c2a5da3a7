"""A spatial field that is AR(1) over time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.stats.cyclic import Several
from mapcube.stats.effects import Effect, Gaussian
from mapcube.stats.priors import Hyperprior


@dataclass(frozen=True)
class PenalisedPersistence:
    """P(persistence < `below`) = `probability`, on log persistence; it shrinks towards a field that never changes."""

    below: float
    probability: float

    @property
    def start(self) -> tuple[float, ...]:
        return (np.log(4 * self.below),)

    def log_density(self, theta: np.ndarray) -> float:
        return float(np.log(self.probability) * np.sqrt(self.below) * np.exp(-theta[0] / 2) - theta[0] / 2)


@dataclass(frozen=True)
class Autoregressive:
    """The zero-mean effect `space` at each of the rising `times`, one time after another.

    Its hyperparameters are those of `space`, then log persistence: times d apart have correlation
    exp(-d / persistence), so that the AR(1) coefficient of unit steps is exp(-1 / persistence).
    """

    space: Effect
    times: np.ndarray
    persistence: Hyperprior

    @property
    def size(self) -> int:
        return len(self.times) * self.space.size

    @property
    def hyperprior(self) -> Hyperprior:
        return Several([self.space.hyperprior, self.persistence])

    def given(self, theta: np.ndarray) -> Gaussian:
        return _Separable(self.space.given(theta[:-1]), np.diff(self.times) * np.exp(-theta[-1]))


def over_time(in_space: sparse.csr_array, in_time: np.ndarray) -> sparse.csr_array:
    """The projector of an `Autoregressive`, from each row's weights on the nodes and on the times."""
    matrix = sparse.hstack([in_space * weight[:, None] for weight in in_time.T], format="csr")
    matrix.eliminate_zeros()
    return matrix


class _Separable:
    """Its covariance is the Kronecker product of those of time and space. `steps` are in units of persistence."""

    def __init__(self, space: Gaussian, steps: np.ndarray) -> None:
        self._space, self._shape = space, (len(steps) + 1, len(space.mean))
        self.mean = np.zeros(self._shape).ravel()
        self._innovation = np.sqrt(np.r_[1, -np.expm1(-2 * steps)])
        self._whiten = (np.eye(len(steps) + 1) - np.diag(np.exp(-steps), -1)) / self._innovation[:, None]
        self._colour = np.linalg.inv(self._whiten)
        self._correlation, self._precision = self._colour @ self._colour.T, self._whiten.T @ self._whiten

    def precision(self) -> sparse.csr_array:
        return sparse.kron(sparse.csr_array(self._precision), self._space.precision(), format="csr")

    def log_determinant(self) -> float:
        times, nodes = self._shape
        return times * self._space.log_determinant() - 2 * nodes * float(np.log(self._innovation).sum())

    def precision_times(self, vector: np.ndarray) -> np.ndarray:
        in_time = self._precision @ vector.reshape(-1, *self._shape)
        return self._space.precision_times(in_time.reshape(-1, self._shape[1])).reshape(vector.shape)

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        in_time = self._correlation @ vector.reshape(-1, *self._shape)
        return self._space.covariance_times(in_time.reshape(-1, self._shape[1])).reshape(vector.shape)

    def covariance_of(self, rows: sparse.csr_array) -> np.ndarray:
        nodes, total = self._shape[1], np.zeros((rows.shape[0], rows.shape[0]))
        time, (used, node) = rows.indices // nodes, np.unique(rows.indices % nodes, return_inverse=True)
        in_space = self._space.covariance_of(sparse.eye_array(nodes, format="csr")[used])
        row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))

        def on_nodes(by_time: np.ndarray) -> sparse.csr_array:
            return sparse.csr_array((rows.data * by_time[time], node, rows.indptr), shape=(len(total), len(used)))

        for now, (only, correlation) in enumerate(zip(np.eye(self._shape[0]), self._correlation, strict=True)):
            active = np.unique(row[time == now])
            total[active] += (on_nodes(correlation) @ (on_nodes(only)[active] @ in_space).T).T
        return total

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return (self._colour @ np.array([self._space.draw(rng) for _ in self._innovation])).ravel()
