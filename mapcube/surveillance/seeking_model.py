"""The additive mixed model of one treatment-seeking rate, on the logit scale.

logit(rate) = intercept + covariates + smooth(year) + region + unit + the unit's drift. Every term is normal,
so the model is solved between the surveys, of which there are few.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from mapcube.stats import hyper
from mapcube.stats.priors import PenalisedSd
from mapcube.stats.streams import stream
from mapcube.surveillance.indicators import UnitYears

_INTERCEPT_SD = 3.0
_COEFFICIENT_SD = 0.5  # for one sd of a covariate, or for ten years
_DECADE = 10.0
_DRIFT_YEARS = 10.0  # over which a unit's drift loses all but 1/e of its memory
# The sds of the smooth ten years out, and of regions, units and drift. With surveys from a single region,
# the prior alone says how far other regions may lie from it.
_PRIORS = (PenalisedSd(0.5, 0.05), PenalisedSd(1.5, 0.05), PenalisedSd(1.5, 0.05), PenalisedSd(1.0, 0.05))


@dataclass(frozen=True)
class SurveyLogits:
    unit: np.ndarray  # positions in the units and years of a UnitYears
    year: np.ndarray
    logit: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class _Term:
    """For each of `names`, an independent series `loadings @ innovations`. Units with one name share it."""

    kind: str
    names: np.ndarray  # (units,)
    loadings: np.ndarray  # (years, innovations)

    def covariance(self, surveys: SurveyLogits) -> np.ndarray:
        """(units, years, surveys)."""
        same = self.names[:, None] == self.names[surveys.unit]
        return same[:, None, :] * (self.loadings @ self.loadings[surveys.year].T)

    def draw(self, runs: int, seed: int) -> np.ndarray:
        shape = self.loadings.shape[1], runs
        streams = (stream(seed, "treatment seeking", self.kind, name) for name in self.names)
        return np.array([self.loadings @ rng.standard_normal(shape) for rng in streams])


def draw_logits(
    surveys: SurveyLogits, covariates: list[np.ndarray], places: UnitYears, runs: int, seed: int
) -> tuple[np.ndarray, bool]:
    """(units, years, runs), and whether the fit converged.

    Each run has its own covariates (units, years, runs), variances, and surveys drawn from their intervals.
    """
    at, centre = (surveys.unit, surveys.year), places.years[surveys.year].mean()
    decades = (places.years - centre) / _DECADE
    columns = [np.array(_INTERCEPT_SD), _COEFFICIENT_SD * decades[:, None], *map(_scaled, covariates)]
    design = [np.broadcast_to(column, (len(places.units), len(decades), runs)) for column in columns]
    surveyed = np.stack([column[at].T for column in design], axis=2)  # (runs, surveys, columns)
    terms = _terms(places, decades)
    across = [term.covariance(surveys) for term in terms]
    between = np.array([covariance[at] for covariance in across])
    spread, converged = _variances(surveys, surveyed.mean(axis=0), between)
    rng = stream(seed, "treatment seeking", "runs")
    sds = np.exp([spread.draw(rng) for _ in range(runs)]).T
    logits = sum(sd * term.draw(runs, seed) for sd, term in zip(sds, terms, strict=True))
    logits = logits + sum(column * rng.standard_normal(runs) for column in design)
    misses = (surveys.logit[:, None] + surveys.sd[:, None] * rng.standard_normal(logits[at].shape)) - logits[at]
    pulls = np.array(
        [
            np.linalg.solve(_covariance(surveys, rows, between, sd), miss)
            for rows, sd, miss in zip(surveyed, sds.T, misses.T, strict=True)
        ]
    )
    for column, coefficient in zip(design, np.einsum("rs,rsc->cr", pulls, surveyed), strict=True):
        logits += column * coefficient
    for sd, covariance in zip(sds, across, strict=True):
        logits += covariance @ (pulls.T * sd**2)
    return logits, converged


def _scaled(covariate: np.ndarray) -> np.ndarray:
    return _COEFFICIENT_SD * (covariate - covariate.mean()) / max(covariate.std(), 1e-3)


def _terms(places: UnitYears, decades: np.ndarray) -> list[_Term]:
    # A cubic smoothing spline is a random walk in slope: here, outwards from the surveys' mean year.
    knots = np.arange(0.5, _DECADE * np.abs(decades).max() + 1) / _DECADE
    bends = np.hstack([np.maximum(side * decades[:, None] - knots, 0) for side in (-1, 1)])
    drift = np.exp(-np.abs(np.subtract.outer(places.years, places.years)) / _DRIFT_YEARS)
    units, level = np.array(places.units), np.ones((len(decades), 1))
    return [
        _Term("smooth", np.full(len(units), "all"), bends * np.sqrt(3 / _DECADE)),
        _Term("region", places.regions, level),
        _Term("unit", units, level),
        _Term("drift", units, np.linalg.cholesky(drift)),
    ]


def _covariance(surveys: SurveyLogits, design: np.ndarray, between: np.ndarray, sds: np.ndarray) -> np.ndarray:
    return design @ design.T + np.tensordot(sds**2, between, axes=1) + np.diag(surveys.sd**2)


class _Differenced:
    """A `hyper.Cost` from a function so cheap that differences give its derivatives."""

    def __init__(self, function: Callable[[np.ndarray], float]) -> None:
        self._function = function

    def __call__(self, theta: np.ndarray) -> float:
        self._last = theta
        return self._function(theta)

    def accept(self) -> None:
        self._at = self._last

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        gradient = scipy.optimize.approx_fprime(self._at, self._function, 1e-6)
        return gradient, hyper.hessian_of(self._function, self._at)


def _variances(surveys: SurveyLogits, design: np.ndarray, between: np.ndarray) -> tuple[hyper.Spread, bool]:
    def cost(theta: np.ndarray) -> float:
        covariance = _covariance(surveys, design, between, np.exp(theta))
        misfit = np.linalg.slogdet(covariance)[1] + surveys.logit @ np.linalg.solve(covariance, surveys.logit)
        return misfit / 2 - sum(prior.log_density(theta[[i]]) for i, prior in enumerate(_PRIORS))

    mode, axes, converged = hyper.minimise(_Differenced(cost), np.array([prior.start[0] for prior in _PRIORS]))
    return hyper.split_normal(cost, mode, cost(mode), axes), converged
