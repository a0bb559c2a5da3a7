"""Fit a latent Gaussian model by its Laplace marginal, and draw from its posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mapcube.stats import hyper
from mapcube.stats.factors.curvature import factor
from mapcube.stats.likelihoods import Likelihood, Terms
from mapcube.stats.marginal import Marginal
from mapcube.stats.mode import Mode, Predictor, find_mode
from mapcube.stats.model import LatentModel

__all__ = ["Fit", "LatentModel", "Posterior", "fit"]

# The squared distance left to a member's mode, in posterior sds, summed over all of its entries.
_MEMBER_TOLERANCE = 0.1


@dataclass(frozen=True)
class Fit:
    """`theta` maximises the Laplace marginal posterior, and `latent` is the mode given `theta`."""

    theta: np.ndarray
    theta_axes: np.ndarray  # each column is one posterior sd along a principal direction
    latent: np.ndarray
    log_marginal: float  # NaN where only its gradient was used
    converged: bool

    @property
    def theta_sd(self) -> np.ndarray:
        return np.linalg.norm(self.theta_axes, axis=1)


def fit(model: LatentModel, start: np.ndarray | None = None) -> Fit:
    """`start` is where the search for the hyperparameters begins, such as at those of a similar model."""
    marginal = Marginal(model)
    if start is None:
        start = np.array([value for prior in model.hyperpriors for value in prior.start])
    theta, axes, converged = hyper.minimise(marginal, start)
    best = marginal.accepted
    return Fit(theta, axes, best.mode.point.latent, -best.value, converged and best.mode.converged)


class Posterior:
    """Draws and refits around a fit. Each starts from the fit, so none depends on those made before it."""

    def __init__(self, model: LatentModel, fitted: Fit) -> None:
        self._model, self._fit = model, fitted
        self._conditional = model.given(fitted.theta)
        self._point = self._conditional.point(fitted.latent)
        at = self._conditional.linearise(self._point)
        self._weight, self._curvature = at.weight, factor(at)
        self._mode = Mode(self._point, self._curvature, True)

    def mean(self, rng: np.random.Generator, probes: int = 32) -> np.ndarray:
        """The mode plus the first-order shift that skewness gives the mean, at the fitted hyperparameters.

        The shift is H^-1 E[g''(d, d)] / 2, for the log posterior's gradient g and d ~ N(0, H^-1). The prior's
        and the data's shares of d are probed apart, as their cross terms add only noise.
        """
        exact, point, solve = self._conditional, self._point, self._curvature.covariance_times
        centre, size = exact.linearise(point).gradient, 0.01
        bend = np.zeros_like(centre)
        for _ in range(probes):
            of_prior = exact.prior.precision_times(exact.prior.draw(rng) - exact.centre)
            for share in (solve(of_prior), solve(point.jacobian.T @ self._noise(rng))):
                for side in (size, -size):
                    bend += exact.linearise(exact.point(point.latent + side * share)).gradient - centre
        return point.latent + solve(bend) / (2 * probes * size**2)

    def sd(self, positions: Sequence[int]) -> np.ndarray:
        """Of entries of the latent vector, given the fitted hyperparameters."""
        index = np.arange(len(self._fit.latent))
        return np.sqrt([self._curvature.covariance_times(1.0 * (index == i))[i] for i in positions])

    def hyperparameters(self) -> hyper.Spread:
        marginal = Marginal(self._model, self._mode)
        return hyper.spread(marginal, self._fit.theta, -self._fit.log_marginal, self._fit.theta_axes)

    def draw(self, theta: np.ndarray, rng: np.random.Generator, predict: Predictor | None = None) -> Mode:
        """A posterior draw of the latent vector: the mode after perturbing both prior and data.

        For a linear Gaussian model this is exact. Otherwise it keeps to the curved sheet on which the
        predictors agree with the data, which a draw from the Gaussian approximation would leave. The draw may have a
        way of its own to `predict`.
        """
        exact = self._model.given(theta)
        tilt = self._noise(rng)

        def tilted(predictor: np.ndarray) -> Terms:
            value, score, weight = exact.terms(predictor)
            return value + tilt * predictor, score + tilt, weight

        perturbed = replace(exact, terms=tilted, centre=exact.prior.draw(rng), predict=predict or exact.predict)
        start = replace(self._mode, point=perturbed.point(self._fit.latent)) if predict else self._mode
        return find_mode(perturbed, start, _MEMBER_TOLERANCE)

    def refit(self, likelihood: Likelihood) -> Mode:
        """The mode for other data, at the fitted hyperparameters."""
        theta = self._model.split(self._fit.theta)[-1]
        other = replace(self._conditional, terms=lambda predictor: likelihood.terms(predictor, theta))
        return find_mode(other, self._mode, _MEMBER_TOLERANCE)

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(self._weight) * rng.standard_normal(len(self._weight))
