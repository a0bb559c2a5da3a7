"""Gaussian effects on the twelve months, which lie on a circle: each harmonic of the year is independent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.stats.effects import Gaussian, Joint, Matern, consecutive
from mapcube.stats.priors import Hyperprior

HARMONIC = (np.arange(12) + 1) // 2  # of each wave: the constant, then cosine and sine in turn
_ANGLES = np.outer(np.arange(12), HARMONIC) * np.pi / 6
_UNSCALED = np.where((np.arange(12) % 2 == 1) | (HARMONIC == 0), np.cos(_ANGLES), np.sin(_ANGLES))
WAVES = _UNSCALED / np.linalg.norm(_UNSCALED, axis=0)  # (months, waves), orthonormal


def spectrum(decay: float) -> np.ndarray:
    """The variances of the waves of a curve with mean 0 and variance 1, which fall as harmonic^-decay."""
    variances = np.r_[0, HARMONIC[1:] ** -float(decay)]
    return 12 * variances / variances.sum()


def over_months(variances: np.ndarray) -> np.ndarray:
    """(..., 12, 12) matrices whose eigenvalues along the waves are the (..., 12) `variances`."""
    return (WAVES * variances[..., None, :]) @ WAVES.T


@dataclass(frozen=True)
class Several:
    """Independent hyperpriors, one after another."""

    priors: Sequence[Hyperprior]

    @property
    def start(self) -> tuple[float, ...]:
        return tuple(value for prior in self.priors for value in prior.start)

    def log_density(self, theta: np.ndarray) -> float:
        parts = consecutive([len(prior.start) for prior in self.priors])
        return sum(prior.log_density(theta[part]) for prior, part in zip(self.priors, parts, strict=True))


@dataclass(frozen=True)
class Cyclic:
    """Independent curves of twelve months, one after another.

    The variances of their waves are `known` (curves, 12), plus each of `parts` times the square of an sd. The
    hyperparameters are the logs of those sds.
    """

    known: np.ndarray
    parts: Sequence[np.ndarray]
    hyperprior: Hyperprior

    @property
    def size(self) -> int:
        return self.known.size

    def variances(self, theta: np.ndarray) -> np.ndarray:
        return self.known + sum(np.exp(2 * log_sd) * part for log_sd, part in zip(theta, self.parts, strict=True))

    def given(self, theta: np.ndarray) -> Gaussian:
        return _Circulant(self.variances(theta))


@dataclass(frozen=True)
class HarmonicFields:
    """A field for each of the `waves` with one and two cycles a year.

    The hyperparameters are the logs of their range, and of the sd that each harmonic adds to a month.
    """

    space: Matern
    hyperprior: Hyperprior

    waves = WAVES[:, 1:5] * np.sqrt(6)

    @property
    def size(self) -> int:
        return self.waves.shape[1] * self.space.size

    def given(self, theta: np.ndarray) -> Gaussian:
        once, twice = self.space.given(theta[[0, 1]]), self.space.given(theta[[0, 2]])
        return Joint([once, once, twice, twice])


class _Circulant:
    def __init__(self, variances: np.ndarray) -> None:
        self.mean, self._variances = np.zeros(variances.size), variances

    def precision(self) -> sparse.csr_array:
        return _blocks(1 / self._variances)

    def log_determinant(self) -> float:
        return -float(np.log(self._variances).sum())

    def precision_times(self, vector: np.ndarray) -> np.ndarray:
        return self._scaled(vector, 1 / self._variances)

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        return self._scaled(vector, self._variances)

    def _scaled(self, vector: np.ndarray, by_wave: np.ndarray) -> np.ndarray:
        return ((vector.reshape(*vector.shape[:-1], *by_wave.shape) @ WAVES * by_wave) @ WAVES.T).reshape(vector.shape)

    def covariance_of(self, rows: sparse.csr_array) -> np.ndarray:
        return rows @ (rows @ _blocks(self._variances)).T.toarray()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return ((np.sqrt(self._variances) * rng.standard_normal(self._variances.shape)) @ WAVES.T).ravel()


def _blocks(variances: np.ndarray) -> sparse.csr_array:
    curves = np.arange(len(variances) + 1)
    return sparse.bsr_array((over_months(variances), curves[:-1], curves), shape=(variances.size,) * 2).tocsr()
