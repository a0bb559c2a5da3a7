"""Likelihoods of positives among those examined. The predictor is the logit; counts may be fractional."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from mapcube.stats.likelihoods import Terms
from mapcube.stats.priors import Fixed, Hyperprior

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2


@dataclass(frozen=True)
class Binomial:
    positive: np.ndarray
    examined: np.ndarray
    hyperprior: Hyperprior = field(default_factory=Fixed)

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        tail = np.exp(-np.abs(predictor))
        larger = 1 / (1 + tail)
        softplus = np.maximum(predictor, 0) - np.log(larger)
        value = self._constant + self.positive * predictor - self.examined * softplus
        share = np.where(predictor > 0, larger, tail * larger)
        return value, self.positive - self.examined * share, self.examined * tail * larger**2

    @cached_property
    def _constant(self) -> np.ndarray:
        return -special.betaln(self.positive + 1, self.examined - self.positive + 1) - np.log1p(self.examined)


@dataclass(frozen=True)
class NoisyBinomial:
    """Each observation's logit has normal noise of its own, with hyperparameter log sd.

    Adaptive Gauss-Hermite quadrature integrates the noise out. That keeps it out of the latent vector, and avoids
    the Laplace approximation where it is worst: one effect for each observation, many of them without positives.
    """

    counts: Binomial
    hyperprior: Hyperprior

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        variance = float(np.exp(2 * theta[0]))
        centre, width = self._likeliest_noise(predictor, variance)
        noise = centre + width * _NODES[:, None]
        value, score, _ = self.counts.terms(predictor + noise, theta)
        value += _LOG_WEIGHTS[:, None] - noise**2 / (2 * variance)
        top = value.max(axis=0)
        share = np.exp(value - top)
        total = share.sum(axis=0)
        share /= total
        mean_score = (share * score).sum(axis=0)
        # As a covariance, the curvature is positive and free of cancellation for any noise and sample size.
        curvature = (share * (mean_score - score) * (noise - centre)).sum(axis=0) / variance
        return top + np.log(total * width) - theta[0], mean_score, curvature

    def _likeliest_noise(self, predictor: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The mode and width. Newton's method cannot overshoot from the inflection, where the logit is zero."""
        positive, examined = self.counts.positive, self.counts.examined
        noise = -predictor
        for _ in range(50):
            share = special.expit(predictor + noise)
            precision = examined * share * (1 - share) + 1 / variance
            step = (positive - examined * share - noise / variance) / precision
            noise = noise + step
            if np.abs(step).max() < 1e-7:
                break
        return noise, precision**-0.5
