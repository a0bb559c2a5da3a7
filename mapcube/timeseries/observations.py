"""What each count says about log incidence, as the normal observation that stands in for it."""

from dataclasses import dataclass

import numpy as np

from mapcube.quantities.unit_frames import Z_95
from mapcube.quantities.variables import PER_PEOPLE
from mapcube.stats.likelihoods import CensoredNormal
from mapcube.timeseries.gaussian import GroupModel, StandIns, marginals
from mapcube.timeseries.reports import YearlyCounts
from mapcube.timeseries.settings import Settings

HALF_CASE = 0.5
_FIXED = 0.001  # the relative sd of fixed data
_MOST_STEPS = 200
_SETTLED = 0.01  # the largest move of a posterior mean, in its sds
_DAMPING = 0.5


@dataclass(frozen=True)
class LogCounts:
    """(units, years) arrays on the scale of log incidence per 1,000 (the paper's log API)."""

    centre: np.ndarray
    sd: np.ndarray  # infinite in gaps
    censored: np.ndarray  # only known to lie below `centre`
    natural: np.ndarray  # normal on the natural scale, with `incidence` and `incidence_sd`
    incidence: np.ndarray
    incidence_sd: np.ndarray
    threshold: np.ndarray  # the Tobit cut-off, c

    @property
    def normal(self) -> bool:
        return not (self.censored | self.natural).any()

    def first_sites(self) -> StandIns:
        return StandIns(self.centre - self.censored, np.where(self.censored, 1, self.sd**-2))


def per_case(reports: YearlyCounts) -> np.ndarray:
    """The incidence that one case makes; arbitrary where nobody is at risk."""
    return PER_PEOPLE / np.where(reports.at_risk > 0, reports.at_risk, 1)


def observe(reports: YearlyCounts, settings: Settings) -> LogCounts:
    scale = per_case(reports)
    seen = ~np.isnan(reports.cases) & (reports.at_risk > 0)
    count, lower, upper = (np.where(seen, cells, 0) for cells in (reports.cases, reports.lower, reports.upper))
    incidence, floor = count * scale, HALF_CASE * scale
    zero = seen & (count == 0)
    if settings.threshold == "smallest":
        smallest = np.where(count > 0, incidence, np.inf).min(axis=1, keepdims=True)
        floor = np.where(np.isfinite(smallest), smallest, floor)
    with np.errstate(divide="ignore", invalid="ignore"):
        sd = np.where(lower > 0, np.log(upper / lower) / 2, np.log(upper / count)) / Z_95
        poisson_sd = np.maximum(count / reports.offset, HALF_CASE) ** -0.5
        sd = np.where(reports.noisy, poisson_sd, sd)
    sd = np.where(zero, _FIXED, np.fmax(sd, _FIXED))
    centre = np.log(np.where(count > 0, incidence, np.maximum(upper * scale, floor)))
    natural = seen & (settings.likelihood == "natural") & ~(zero & settings.tobit)
    incidence_sd = np.where(upper > lower, (upper - lower) * scale / (2 * Z_95), _FIXED * (incidence + 1))
    return LogCounts(
        centre, np.where(seen, sd, np.inf), zero & ~natural, natural, incidence, incidence_sd, np.log(floor)
    )


def settle(
    model: GroupModel, data: LogCounts, sites: StandIns, variances: np.ndarray, log_scale: float
) -> tuple[StandIns, bool]:
    """Update the stand-ins until the posterior stops moving, and say whether it did."""
    last = np.full(sites.value.shape, np.inf)
    for _ in range(_MOST_STEPS):
        mean, variance = marginals(model, sites, variances, log_scale)
        if ((mean - last) ** 2 < _SETTLED**2 * np.maximum(variance, _FIXED)).all():
            return sites, True
        value, precision, last = sites.value.copy(), sites.precision.copy(), mean
        for where, update in ((data.censored, _propagated), (data.natural, _linearised)):
            new = update(data, where, sites, mean[where], variance[where])
            old_weight, new_weight = (1 - _DAMPING) * precision[where], _DAMPING * new.precision
            precision[where] = old_weight + new_weight
            value[where] = (old_weight * value[where] + new_weight * new.value) / precision[where]
        sites = StandIns(value, precision)
    return sites, False


def _propagated(
    data: LogCounts, where: np.ndarray, sites: StandIns, mean: np.ndarray, variance: np.ndarray
) -> StandIns:
    """Expectation propagation. A run of zeros is a wall, at whose mode a Laplace fit sees no curvature."""
    variance = np.maximum(variance, 1e-9)
    without = 1 / np.maximum(1 / variance - sites.precision[where], 1e-6)
    centre = mean + without * sites.precision[where] * (mean - sites.value[where])
    blurred = CensoredNormal(data.centre[where], np.sqrt(without + _FIXED**2), np.ones(len(mean), dtype=bool))
    _, score, curvature = blurred.terms(centre, np.empty(0))
    curvature = np.maximum(curvature, 1e-12)
    return StandIns(centre + score / curvature, curvature / np.maximum(1 - without * curvature, 1e-6))


def _linearised(
    data: LogCounts, where: np.ndarray, sites: StandIns, mean: np.ndarray, variance: np.ndarray
) -> StandIns:
    """A Gauss-Newton step, with the weight raised where it would move log incidence by more than 1."""
    fitted = np.exp(np.clip(mean, -30, 30))
    step = data.incidence[where] / fitted - 1
    caution = np.maximum(step, 1)
    return StandIns(mean + step / caution, caution * (fitted / data.incidence_sd[where]) ** 2)
