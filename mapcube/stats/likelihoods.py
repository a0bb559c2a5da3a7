"""Likelihoods of independent observations, each a function of one predictor: the log of its mean."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import special

from mapcube.stats.priors import Fixed, Hyperprior

# For each observation, along the last axis: the log likelihood, its derivative, and minus its second derivative.
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class Likelihood(Protocol):
    @property
    def hyperprior(self) -> Hyperprior: ...

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms: ...


@dataclass(frozen=True)
class Poisson:
    """Counts, which may be fractional."""

    count: np.ndarray
    hyperprior: Hyperprior = field(default_factory=Fixed)

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        mean, count = np.exp(predictor), self.count
        return count * predictor - mean - special.gammaln(count + 1), count - mean, mean


@dataclass(frozen=True)
class NegativeBinomial:
    """Counts with variance mean + (s mean)^2. The hyperparameter is log s."""

    count: np.ndarray
    hyperprior: Hyperprior

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        mean, count, size = np.exp(predictor), self.count, np.exp(-2 * theta[0])
        share = mean / (mean + size)
        constant = -special.betaln(count + 1, size) - np.log(count + size)
        value = constant + count * (predictor - np.log(size)) - (count + size) * np.log1p(mean / size)
        return value, count - (count + size) * share, (count + size) * share * size / (mean + size)


@dataclass(frozen=True)
class CensoredNormal:
    """Normal observations with known sd. Where `censored`, it is only known that they lie below `centre`."""

    centre: np.ndarray
    sd: np.ndarray
    censored: np.ndarray
    hyperprior: Hyperprior = field(default_factory=Fixed)

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        z = (self.centre - predictor) / self.sd
        value, score, curvature = -z * z / 2 - np.log(self.sd * np.sqrt(2 * np.pi)), z.copy(), np.ones_like(z)
        below = z[..., self.censored]
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(below, 30) / np.sqrt(2))
        value[..., self.censored], score[..., self.censored] = special.log_ndtr(below), -hazard
        curvature[..., self.censored] = np.clip(hazard * (hazard + below), 0, 1)
        return value, score / self.sd, curvature / self.sd**2


@dataclass(frozen=True)
class Weighted:
    """Observations of several kinds, each raised to the power of its weight.

    `parts` pairs each likelihood with the rows that it covers, in order. Only the first may have hyperparameters.
    """

    parts: Sequence[tuple[Likelihood, np.ndarray]]
    weight: np.ndarray

    @property
    def hyperprior(self) -> Hyperprior:
        return self.parts[0][0].hyperprior

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        if len(self.parts) == 1:
            value, score, curvature = self.parts[0][0].terms(predictor, theta)
            return value * self.weight, score * self.weight, curvature * self.weight
        terms = np.empty((3, *predictor.shape))
        for likelihood, rows in self.parts:
            terms[..., rows] = likelihood.terms(predictor[..., rows], theta)
        value, score, curvature = terms * self.weight
        return value, score, curvature
