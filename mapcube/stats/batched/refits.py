"""The modes of one model for many sets of like data, at the fitted hyperparameters, in batches.

A mode solves Q (latent - centre) = J' scores and scores = score(predict(latent)), where J is its own Jacobian. With the
scores as unknowns too, Newton's method gets there with the fit's Jacobian in its matrix, however much the data say. So
all members share one inverse, and each corrects it only for the data that it weighs differently. A step is one sweep
for the whole batch, and no member depends on another. One that moves too far for that matrix is refitted alone.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from mapcube.stats.batched.anderson import Anderson
from mapcube.stats.factors.curvature import data_precision
from mapcube.stats.laplace import MEMBER_TOLERANCE, Fit, Posterior, Pulled
from mapcube.stats.likelihoods import Likelihood
from mapcube.stats.model import LatentModel

_MOST_OBSERVATIONS = 5000  # for the inverse, which is dense
_MOST_STEPS = 20
_ASTRAY = 30.0  # a squared step this many times the shortest so far
_LEAST_WEIGHT = 1e-3  # stands in the matrix for that of a datum which is left out
_ALIKE = np.log(2)  # weights whose logs differ by less
_LONGEST_STEP = 2.0  # of any predictor


class Refits:
    def __init__(self, model: LatentModel, fitted: Fit, pulled: Pulled) -> None:
        self._model, self._fit, self._pulled = model, fitted, pulled
        exact = model.given(fitted.theta)
        self._point = exact.point(fitted.latent)
        self._at = exact.linearise(self._point).at_least(_LEAST_WEIGHT)

    def modes(self, likelihoods: Sequence[Likelihood]) -> tuple[np.ndarray, np.ndarray]:
        """A row for each likelihood, and whether each converged."""
        found, converged = np.empty((len(likelihoods), len(self._fit.latent))), np.zeros(len(likelihoods), bool)
        if len(self._at.weight) <= _MOST_OBSERVATIONS:
            found, converged = self._together(likelihoods)
        for k in np.flatnonzero(~converged).tolist():
            mode = self._alone.refit(likelihoods[k])
            found[k], converged[k] = mode.point.latent, mode.converged
        return found, converged

    @cached_property
    def _alone(self) -> Posterior:
        return Posterior(self._model, self._fit)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return data_precision(self._at)

    def _together(self, likelihoods: Sequence[Likelihood]) -> tuple[np.ndarray, np.ndarray]:
        at, theta = self._at, self._model.split(self._fit.theta)[-1]
        start = np.r_[self._fit.latent, at.score, self._point.predictor]
        members = searching = [
            _Member(likelihood, theta, start, at.weight, self._inverse) for likelihood in likelihoods
        ]
        cuts, gradients = np.cumsum([len(at.offset), len(at.score)]), (at.transposed @ at.score)[None]
        for number in range(_MOST_STEPS):
            latent, scores, predictors = np.split(np.array([member.state for member in searching]), cuts, axis=1)
            if number:  # the predictors are only foreseen, so the scores follow from what the sweep finds
                pulls = scores * np.exp(-predictors)
                predictors, gradients = self._pulled(latent, pulls)
                scores = pulls * np.exp(predictors)
            free = at.prior.covariance_times(gradients) - (latent - at.prior.mean)
            misfits = np.array(
                [member.misfit(*rows) for member, *rows in zip(searching, predictors, scores, strict=True)]
            )
            changes = (misfits - free @ at.transposed) @ self._inverse
            excess = np.array([member.excess(row) for member, row in zip(searching, changes, strict=True)])
            changes -= excess @ self._inverse
            steps = free + at.prior.covariance_times(changes @ at.jacobian)
            here, moves = np.hstack([latent, scores, predictors]), steps @ at.transposed
            pushes = at.prior.precision_times(steps)
            for member, *rows in zip(searching, here, steps, pushes, changes, moves, strict=True):
                member.advance(*rows)
            if not (searching := [member for member in searching if not (member.converged or member.is_astray)]):
                break
        modes = np.array([member.state[: cuts[0]] for member in members])
        return modes, np.array([member.converged for member in members])


class _Member:
    """Its `state` is the latent vector, the scores and the predictors."""

    def __init__(
        self, likelihood: Likelihood, theta: np.ndarray, start: np.ndarray, weight: np.ndarray, inverse: np.ndarray
    ) -> None:
        self.state, self.converged, self.is_astray = start, False, False
        self._likelihood, self._theta, self._shared, self._inverse = likelihood, theta, weight, inverse
        self._weight, self._unlike = weight, np.empty(0, int)  # its weights, and where they are not the shared ones
        self._anderson, self._least = Anderson(), np.inf

    def misfit(self, predictor: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """How far each predictor is from where its datum would give these scores."""
        _, score, weight = self._likelihood.terms(predictor, self._theta)
        cautious = np.abs(score - scores) / _LONGEST_STEP * (weight > 0)
        weight = np.maximum(np.maximum(weight, cautious), _LEAST_WEIGHT)
        if (np.abs(np.log(weight / self._weight)) > _ALIKE).any():
            self._reweigh(weight)
        return (score - scores) / self._weight

    def excess(self, solved: np.ndarray) -> np.ndarray:
        """By Woodbury's identity: what to take from a vector, given the shared inverse times it, to solve with ours."""
        found = np.zeros_like(solved)
        if len(self._unlike):
            found[self._unlike] = linalg.lu_solve(self._factor, solved[self._unlike], check_finite=False)
        return found

    def advance(
        self, here: np.ndarray, step: np.ndarray, push: np.ndarray, change: np.ndarray, move: np.ndarray
    ) -> None:
        """Of the latent vector's `step`, `push` is the prior's precision times it. Its size is in posterior sds."""
        step, weighted = np.r_[step, change, move], np.r_[push, change / self._weight, move * self._weight]
        size, longest = float(step @ weighted), np.abs(move).max()
        self.converged, self.is_astray = size < MEMBER_TOLERANCE, not size < _ASTRAY * self._least
        self._least = min(size, self._least)
        if self.converged or self.is_astray:
            self.state = here + step
        elif longest > _LONGEST_STEP:
            self.state, self._anderson = here + step * _LONGEST_STEP / longest, Anderson()
        else:
            self.state = self._anderson.mixed(here + step, step, weighted)

    def _reweigh(self, weight: np.ndarray) -> None:
        is_unlike = np.abs(np.log(weight / self._shared)) > _ALIKE / 2
        self._unlike = rows = np.flatnonzero(is_unlike)
        self._weight, self._anderson = np.where(is_unlike, weight, self._shared), Anderson()
        if len(rows):
            matrix = self._inverse.take(rows[:, None] * len(weight) + rows)
            matrix[np.diag_indices_from(matrix)] += 1 / (1 / weight[rows] - 1 / self._shared[rows])
            self._factor = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
