"""Hyperparameters from the gradient of the Laplace marginal, whose traces are estimated from simulated data.

One factor then serves all hyperparameters, where differences need one for each (Matilainen et al. 2013).
"""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from mapcube.stats import hyper
from mapcube.stats.effects import consecutive
from mapcube.stats.factors.curvature import factor
from mapcube.stats.laplace import Fit
from mapcube.stats.mode import Conditional, Mode, find_mode
from mapcube.stats.model import LatentModel

_SIMULATIONS = 32  # the hyperparameters' Monte Carlo error is their posterior sd over the root of this
_CLOSE = 0.04  # squared distance from their mode, in posterior sds: well within that error
_TOLERANCE = 0.02  # squared distance from the latent mode, in posterior sds
_FIRST = 30.0  # the same at the first guess of the hyperparameters
_ROUGH = 0.1  # the same while the hyperparameters are far from theirs, as a share of their squared distance
_NUDGE = 1e-4


def fit(model: LatentModel, rng: np.random.Generator) -> Fit:
    marginal = _Marginal(model, rng)
    theta, _, converged = hyper.minimise(marginal, model.start, _CLOSE)
    curvatures, directions = hyper.principal(marginal.accepted.hessian)
    mode = find_mode(model.given(theta), marginal.accepted.mode, _TOLERANCE)
    return Fit(theta, directions / np.sqrt(curvatures), mode.point.latent, np.nan, converged and mode.converged)


def hyperparameter_posterior(model: LatentModel, fitted: Fit) -> hyper.Spread:
    """With the data's share of the log density as a quadratic, and the prior's as it is, which gives the skew."""
    mode, log_prior = fitted.theta, model.log_hyperprior
    slope, bend = _gradient_of_prior(model, mode), hyper.hessian_of(log_prior, mode)

    def cost(theta: np.ndarray) -> float:
        move = theta - mode
        quadratic = np.sum(np.linalg.solve(fitted.theta_axes, move) ** 2) / 2
        return float(quadratic + log_prior(mode) + slope @ move + move @ bend @ move / 2 - log_prior(theta))

    return hyper.split_normal(cost, mode, 0.0, fitted.theta_axes)


def covariance_slopes(model: LatentModel, theta: np.ndarray, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """For each hyperparameter of an effect: its entries, and the slope of their covariance times `rows`."""
    places = consecutive([effect.size for effect in model.effects])
    for effect, of_effect, place in zip(model.effects, model.split(theta), places, strict=False):
        here = effect.given(of_effect).covariance_times(rows[:, place])
        for nudged in of_effect + _NUDGE * np.eye(len(of_effect)):
            yield place, (effect.given(nudged).covariance_times(rows[:, place]) - here) / _NUDGE


@dataclass(frozen=True)
class _Evaluation:
    theta: np.ndarray
    mode: Mode
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class _Marginal:
    """Minus the log marginal, relative to the start, by the trapezoid rule along each step.

    Where units are large, the average information can fall well short of the curvature, and steps swing to and fro.
    So each turn back doubles the Hessian's `stiffness`.
    """

    def __init__(self, model: LatentModel, rng: np.random.Generator) -> None:
        self._model, self._rng = model, rng
        self._start: _Evaluation | None = None
        self.stiffness, self._move = 1.0, np.zeros(0)
        self._last: _Evaluation
        self.accepted: _Evaluation

    def __call__(self, theta: np.ndarray) -> float:
        start = self._start
        try:
            posterior = self._model.given(theta)
            tolerance = max(_TOLERANCE, _ROUGH * abs(start.gradient @ (theta - start.theta))) if start else _FIRST
            mode = find_mode(posterior, start.mode if start else None, min(tolerance, _FIRST))
            mode = replace(mode, curvature=factor(posterior.linearise(mode.point)))
        except np.linalg.LinAlgError:
            return np.inf
        gradient, hessian = self._derivatives(theta, posterior, mode)
        value = start.value + float((start.gradient + gradient) @ (theta - start.theta)) / 2 if start else 0.0
        self._last = _Evaluation(theta, mode, value, gradient, hessian)
        return value

    def accept(self) -> None:
        move = self._last.theta - (self._start or self._last).theta
        if self._move.any() and move @ self._last.hessian @ self._move < 0:
            self.stiffness *= 2
        self.accepted, self._start, self._move = self._last, self._last, move

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return self.accepted.gradient, self.stiffness * self.accepted.hessian

    def _derivatives(self, theta: np.ndarray, posterior: Conditional, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """The gradient follows the weights as the mode moves, but holds the Jacobian still.

        The Hessian is the average information, plus the hyperprior's.
        """
        model, at, solve = self._model, posterior.linearise(mode.point), mode.curvature.data_precision_times
        rng = deepcopy(self._rng)  # the same random numbers each time keep the gradient smooth
        draws = np.array([at.offset, *(at.prior.draw(rng) - at.prior.mean for _ in range(_SIMULATIONS))])
        noise = np.vstack([at.score / at.weight, rng.standard_normal((_SIMULATIONS, len(at.weight))) / at.weight**0.5])
        scores = solve(draws @ at.transposed + noise)  # of the real data, and then of the simulated
        pulls = scores @ at.jacobian
        variance = np.mean((scores / at.weight - noise)[1:] ** 2, axis=0)  # of each predictor, a posteriori

        gradient = np.zeros(len(theta))
        shifts, moves = np.zeros((2, len(theta), len(at.weight)))
        for k, (place, slope) in enumerate(covariance_slopes(model, theta, pulls)):
            squares = np.einsum("ij,ij->i", slope, pulls[:, place])
            gradient[k], shifts[k] = (squares[1:].mean() - squares[0]) / 2, at.jacobian[:, place] @ slope[0]
        predictor, of_likelihood = mode.point.predictor, model.split(theta)[-1]
        terms = np.array(posterior.terms(predictor))
        first = len(theta) - len(of_likelihood)
        for k, nudged in enumerate(of_likelihood + _NUDGE * np.eye(len(of_likelihood)), first):
            value, score, weight = (np.array(model.likelihood.terms(predictor, nudged)) - terms) / _NUDGE
            gradient[k], shifts[k], moves[k] = variance @ weight / 2 - value.sum(), -score / at.weight, score
        solved = solve(shifts)
        weight_slope = (posterior.terms(predictor + _NUDGE)[2] - terms[2]) / _NUDGE
        gradient += (moves + solved) / at.weight @ (variance * weight_slope) / 2
        hessian = shifts @ solved.T / 2 - hyper.hessian_of(model.log_hyperprior, theta)
        return gradient - _gradient_of_prior(model, theta), hessian


def _gradient_of_prior(model: LatentModel, theta: np.ndarray) -> np.ndarray:
    log_prior, steps = model.log_hyperprior, _NUDGE * np.eye(len(theta))
    return np.array([log_prior(theta + step) - log_prior(theta - step) for step in steps]) / (2 * _NUDGE)
