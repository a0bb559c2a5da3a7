"""Fit a latent Gaussian model by its Laplace marginal, and draw from its posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mapcube.stats import hyper
from mapcube.stats.factors.curvature import factor, sd_of
from mapcube.stats.likelihoods import Likelihood, Terms
from mapcube.stats.marginal import Marginal
from mapcube.stats.mode import Mode, find_mode
from mapcube.stats.model import LatentModel

__all__ = ["Fit", "LatentModel", "Posterior", "fit"]

# The squared distance left to a member's mode, in posterior sds, summed over all of its entries.
MEMBER_TOLERANCE = 0.1
_PROBE = 0.05  # of a posterior draw: long enough for sweeps in float32
_MOST_SKEW = 3**0.5  # sds between the mean and the mode of any unimodal density (Johnson and Rogers 1951)

# Takes rows of latent vectors and of pulls to their predictors, and to the gradients of exp(predictors) @ pulls.
Pulled = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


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

    def scales(self, names: Sequence[str]) -> list[tuple[str, float, float]]:
        """(name, estimate, sd) of each hyperparameter, on its natural scale."""
        scales = np.exp(self.theta)
        return list(zip(names, scales, scales * self.theta_sd, strict=True))


def fit(model: LatentModel, start: np.ndarray | None = None) -> Fit:
    """`start` is where the search for the hyperparameters begins, such as at those of a similar model."""
    marginal = Marginal(model)
    theta, axes, converged = hyper.minimise(marginal, model.start if start is None else start)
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

    def mean(self, rng: np.random.Generator, probes: int = 32, pulled: Pulled | None = None) -> np.ndarray:
        """The mode plus the first-order shift that skewness gives the mean, at the fitted hyperparameters.

        The shift is H^-1 E[g''(d, d)] / 2, for the log posterior's gradient g and d ~ N(0, H^-1). The prior's
        and the data's shares of d are probed apart, as their cross terms add only noise. Along a probe the scores
        change linearly, or large counts would magnify what its length leaves out.
        """
        exact, point, solve = self._conditional, self._point, self._curvature.covariance_times
        at, pulled = exact.linearise(point), pulled or self._pulled_in_turn
        drawn, noise = zip(*((exact.prior.draw(rng), self._noise(rng)) for _ in range(probes)), strict=True)
        of_prior = exact.prior.precision_times(np.array(drawn) - exact.centre)
        shares = solve(np.vstack([of_prior, np.array(noise) @ at.jacobian]))
        steps = _PROBE * np.vstack([np.zeros_like(point.latent), shares, -shares])
        moves = steps @ at.transposed
        pulls = (at.score - at.weight * moves) * np.exp(-point.predictor - moves)
        predictors, gradients = pulled(point.latent + steps, pulls)
        curved, pushed, variance = (
            (probed[1:] - probed[0]).sum(axis=0) / (2 * probes * _PROBE**2)
            for probed in (predictors, gradients, moves**2)
        )
        below, above = (exact.terms(point.predictor + side)[2] for side in (-1e-4, 1e-4))
        most = _MOST_SKEW / np.sqrt(np.maximum(variance, 1e-12))
        skew = np.clip(variance * (below - above) / 4e-4, -most, most)
        return point.latent + solve(pushed + at.transposed @ (skew - (at.weight + at.score) * curved))

    def sd(self, positions: Sequence[int]) -> np.ndarray:
        """Of entries of the latent vector, given the fitted hyperparameters."""
        return sd_of(1.0 * np.equal.outer(positions, np.arange(len(self._fit.latent))), self._curvature)

    def hyperparameters(self) -> hyper.Spread:
        marginal = Marginal(self._model, self._mode)
        return hyper.split_normal(marginal, self._fit.theta, -self._fit.log_marginal, self._fit.theta_axes)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> Mode:
        """A posterior draw of the latent vector: the mode after perturbing both prior and data.

        For a linear Gaussian model this is exact. Otherwise it keeps to the curved sheet on which the
        predictors agree with the data, which a draw from the Gaussian approximation would leave.
        """
        exact = self._model.given(theta)
        tilt = self._noise(rng)

        def tilted(predictor: np.ndarray) -> Terms:
            value, score, weight = exact.terms(predictor)
            return value + tilt * predictor, score + tilt, weight

        perturbed = replace(exact, terms=tilted, centre=exact.prior.draw(rng))
        return find_mode(perturbed, self._mode, MEMBER_TOLERANCE)

    def refit(self, likelihood: Likelihood) -> Mode:
        """The mode for other data, at the fitted hyperparameters."""
        theta = self._model.split(self._fit.theta)[-1]
        other = replace(self._conditional, terms=lambda predictor: likelihood.terms(predictor, theta))
        return find_mode(other, self._mode, MEMBER_TOLERANCE)

    def _pulled_in_turn(self, latent: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = zip(map(self._model.predict, latent), pulls, strict=True)
        predictors, gradients = zip(
            *((predictor, pull * np.exp(predictor) @ slope) for (predictor, slope), pull in points), strict=True
        )
        return np.array(predictors), np.array(gradients)

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(self._weight) * rng.standard_normal(len(self._weight))
