"""Normal observations of unknown variance, and the choice of covariates, which for them is in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mapcube.stats.factors.curvature import factor
from mapcube.stats.likelihoods import Terms
from mapcube.stats.mode import find_mode
from mapcube.stats.model import LatentModel
from mapcube.stats.priors import Hyperprior

_NUDGE = 1e-4  # of the log precision of the noise
_RIDGE = 1e-9  # keeps the inflation of an exact copy finite


@dataclass(frozen=True)
class Normal:
    """The hyperparameter is log s, and the variance s^2 + `least_sd`^2, so that data without noise can be fitted."""

    observed: np.ndarray
    hyperprior: Hyperprior
    least_sd: float

    def variance(self, theta: np.ndarray) -> float:
        return float(np.exp(2 * theta[0]) + self.least_sd**2)

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        residual, variance = self.observed - predictor, self.variance(theta)
        value = -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2
        return value, residual / variance, np.full(len(residual), 1 / variance)


class Deviances:
    """The DIC of a linear model, plus any of `covariates`, at given hyperparameters.

    With V the covariance of the observations under `model`, all that a set of covariates X adds is in X'V^-1 X
    and X'V^-1 W^-1 V^-1 X. So two factorisations serve every set. Each slope has a normal prior with sd `slope_sd`.
    It is exact for normal noise. Any other likelihood is taken as normal about the mode, with precision W.
    """

    def __init__(self, model: LatentModel, theta: np.ndarray, covariates: np.ndarray, slope_sd: float) -> None:
        conditional = model.given(theta)
        mode = find_mode(conditional, None, 1e-6).point
        at = conditional.linearise(mode)
        # The effective number of parameters is the slope of log |H| in the log precision of the noise.
        nudged = factor(replace(at, weight=at.weight * np.exp(_NUDGE))).log_determinant_ratio
        curvature = factor(at)
        self._parameters = (nudged - curvature.log_determinant_ratio) / _NUDGE
        self._deviance, self._slope_sd = -2 * conditional.terms(mode.predictor)[0].sum(), slope_sd
        columns = np.column_stack([covariates, at.jacobian @ at.offset + at.score / at.weight])
        solved = np.column_stack([curvature.data_precision_times(column) for column in columns.T])
        self._once, self._twice = columns.T @ solved, (solved.T / at.weight) @ solved

    def dic(self, chosen: Sequence[int]) -> float:
        """The deviance at the posterior mean plus twice the effective number of parameters."""
        slopes, every = list(chosen), [*chosen, -1]
        covariance = np.linalg.inv(self._once[np.ix_(slopes, slopes)] + np.eye(len(slopes)) / self._slope_sd**2)
        residual = np.append(-covariance @ self._once[slopes, -1], 1)
        misfit = residual @ self._twice[np.ix_(every, every)] @ residual - self._twice[-1, -1]
        parameters = self._parameters + np.sum(covariance * self._twice[np.ix_(slopes, slopes)])
        return float(self._deviance + misfit + 2 * parameters)

    def backward(self, chosen: Sequence[int]) -> list[tuple[int, float]]:
        """The covariates whose removal, one at a time, lowers the DIC most, each with the DIC without it."""
        kept, removed, best = list(chosen), [], self.dic(chosen)
        while kept:
            without = [(self.dic([other for other in kept if other != candidate]), candidate) for candidate in kept]
            dic, worst = min(without)
            if dic >= best:
                break
            kept.remove(worst)
            removed.append((worst, dic))
            best = dic
        return removed


def inflated(covariates: np.ndarray, limit: float) -> list[tuple[int, float]]:
    """The columns to remove, in order, until every variance inflation factor is below `limit`, each with its own.

    Of columns that tie, the last goes. A constant column has an infinite factor.
    """
    sd = covariates.std(axis=0)
    kept, removed = np.flatnonzero(sd > 1e-9).tolist(), [(int(column), np.inf) for column in np.flatnonzero(sd <= 1e-9)]
    scaled = (covariates - covariates.mean(axis=0)) / np.maximum(sd, 1e-9)
    correlation = scaled.T @ scaled / len(scaled)
    while kept:
        factors = np.diag(np.linalg.inv(correlation[np.ix_(kept, kept)] + _RIDGE * np.eye(len(kept))))
        worst = np.flatnonzero(factors >= factors.max() * (1 - 1e-4))[-1]
        if factors[worst] < limit:
            break
        removed.append((kept.pop(worst), float(factors[worst])))
    return removed
