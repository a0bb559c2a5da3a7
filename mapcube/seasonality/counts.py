"""What each site's own years say before any pooling: their levels, and how much a month varies between them."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy
from scipy import special

from mapcube.messages import Message
from mapcube.stats.cyclic import HARMONIC, WAVES
from mapcube.stats.likelihoods import Terms
from mapcube.stats.priors import Fixed, Hyperprior

USUAL_DISPERSION = 0.3  # it decides only where no site reports a month in two years

_DISPERSIONS = np.geomspace(0.01, 3, 18)
_SWEEPS = 8
_BUSY, _STEADY = 5.0, 0.8  # a year without a case is no chance at so many a month, in such a share of months
_CHANCE, _MATERIAL = 0.001, 0.1  # of a contradiction: its p value, and the share of cases in other months


@dataclass(frozen=True)
class Counts:
    """A count has mean `level` x its month's factor, and variance mean + (`dispersion` x mean)^2."""

    cases: np.ndarray  # (12, sites, years), with NaN for no report, and throughout a year with no case
    level: np.ndarray  # (sites, years): the cases of an average month
    dispersion: np.ndarray  # (sites,)
    anomalies: np.ndarray  # (12, years): times standard normals, the error in log shares that all sites share

    @classmethod
    def of(cls, cases: np.ndarray) -> "Counts":
        """From (12, sites, years), which may be fractional, with NaN for no report."""
        cases = np.where(np.nansum(cases, axis=0) > 0, cases, np.nan)
        dispersion = _dispersions(cases)
        factor, level = _margins(cases, dispersion)
        mean = np.where(np.isfinite(cases), factor[..., None] * level, 0)
        slow = dispersion * np.sqrt(_persistence(cases, mean, dispersion))
        return cls(cases, level, slow, _anomalies(cases, mean, dispersion))

    def select(self, sites: np.ndarray) -> "Counts":
        return Counts(self.cases[:, sites], self.level[sites], self.dispersion[sites], self.anomalies)

    def hide(self, sites: np.ndarray) -> "Counts":
        return replace(self, cases=np.where(sites[:, None], np.nan, self.cases))

    @property
    def observed(self) -> np.ndarray:
        return np.isfinite(self.cases).any(axis=2)

    def likelihood(self) -> "Yearly":
        """Of the site-months that are `observed`, in their order."""
        month, site = np.nonzero(self.observed)
        row, year = np.nonzero(np.isfinite(cases := self.cases[month, site]))
        return Yearly(row, cases[row, year], self.level[site[row], year], self.dispersion[site[row]] ** -2.0)

    def contradict(self, shares: np.ndarray) -> np.ndarray:
        """The sites whose counts differ from the (12, sites) `shares` by more than chance, and by enough to matter."""
        likeliest, level = _margins(self.cases, self.dispersion)
        fitted = _margins(self.cases, self.dispersion, shares)[1]
        best, other = (
            _log_likelihood(self.cases, factor[..., None] * years, self.dispersion)
            for factor, years in ((likeliest, level), (shares, fitted))
        )
        expected = shares * self.observed
        moved = np.abs(_normalised(likeliest) - _normalised(expected)).sum(axis=0) / 2
        freedom = np.maximum(self.observed.sum(axis=0) - 1, 1)
        return (2 * (best - other) > special.chdtri(freedom, _CHANCE)) & (moved > _MATERIAL)


@dataclass(frozen=True)
class Yearly:
    """Negative binomial counts, less a constant. All years of a site's month share a `row`, and so a predictor."""

    row: np.ndarray
    count: np.ndarray
    level: np.ndarray
    size: np.ndarray
    hyperprior: Hyperprior = field(default_factory=Fixed)

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        odds = self.level / self.size * np.exp(np.minimum(predictor, 50))[self.row]
        share, trials = odds / (1 + odds), self.count + self.size
        value = self.count * predictor[self.row] - trials * np.log1p(odds)
        value, score, weight = (
            np.bincount(self.row, by_count)
            for by_count in (value, self.count - trials * share, trials * share / (1 + odds))
        )
        return value, score, weight


def dormant(cases: np.ndarray) -> np.ndarray:
    """The zeros of (12, sites, years) that lie in a year or more without a case, at a site that is otherwise busy.

    The site had not opened, or did not test. Taken as counts, they would make the month that it began a season's start.
    """
    series = cases.transpose(1, 2, 0).reshape(cases.shape[1], -1)
    time, has_cases = np.arange(series.shape[1]), series > 0
    last = np.maximum.accumulate(np.where(has_cases, time, -1), axis=1)
    following = np.minimum.accumulate(np.where(has_cases, time, len(time))[:, ::-1], axis=1)[:, ::-1]
    idle = (series == 0) & (following - last > 12)
    others = (np.isfinite(series) & ~idle).sum(axis=1)
    is_busy = (np.nansum(series, axis=1) > _BUSY * np.maximum(others, 12)) & (has_cases.sum(axis=1) > _STEADY * others)
    return (idle & is_busy[:, None]).reshape(len(series), -1, 12).transpose(2, 0, 1)


def mean_year(cases: np.ndarray) -> np.ndarray:
    """(12, sites), with NaN for a month that is never reported."""
    reports = np.isfinite(cases).sum(axis=2)
    return np.nansum(cases, axis=2) / np.where(reports > 0, reports, np.nan)


def is_repeated(cases: np.ndarray) -> np.ndarray:
    """The sites that report two months or more in several years, and so tell their dispersion."""
    return (np.isfinite(cases).sum(axis=2) > 1).sum(axis=0) > 1


def why_uninformative(cases: np.ndarray, least_cases: float) -> np.ndarray:
    """For each site, why it is not fitted; "" if it is."""
    total = np.nansum(mean_year(cases), axis=0)
    causes = {
        Message("no report"): np.isnan(cases).all(axis=(0, 2)),
        Message("no case"): total == 0,
        Message("under {least:g} cases in an average year", least=least_cases): total < least_cases,
    }
    return np.select(list(causes.values()), [np.array(cause, object) for cause in causes], "")


def raw_shares(cases: np.ndarray) -> np.ndarray:
    """(12, sites): each month's share of all years' cases, allowing for missing reports.

    NaN throughout for a site that lacks a month or has no case.
    """
    known = np.isfinite(cases).any(axis=2).all(axis=0) & (np.nansum(cases, axis=(0, 2)) > 0)
    return np.where(known, _normalised(_margins(cases, np.zeros(cases.shape[1]))[0]), np.nan)


def _normalised(values: np.ndarray) -> np.ndarray:
    return _ratio(values, values.sum(axis=0))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.inf)


def _margins(
    cases: np.ndarray, dispersion: np.ndarray, given: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's likeliest factors of the months, unless they are `given`, and levels of the years.

    Years begin level, and stay so if they have no month in common, as do the halves of one financial year.
    """
    known, counts, level = np.isfinite(cases), np.nan_to_num(cases), np.ones(cases.shape[1:])
    weight = known.astype(float)
    for _ in range(_SWEEPS):
        factor = _ratio((weight * counts).sum(axis=2), (weight * level).sum(axis=2)) if given is None else given
        level = _ratio((weight * counts).sum(axis=0), (weight * factor[..., None]).sum(axis=0))
        weight = known / (1 + factor[..., None] * (level * dispersion[:, None] ** 2))
    if given is not None:
        return given, level
    scale = _ratio(factor.sum(axis=0), known.any(axis=2).sum(axis=0))
    return _ratio(factor, scale), level * scale[:, None]


def _log_likelihood(cases: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """By site, less what depends on the counts alone."""
    size = dispersion[:, None] ** -2.0
    constant = special.gammaln(cases + size) - special.gammaln(size)
    return np.nansum(constant + special.xlogy(cases, mean / size) - (cases + size) * np.log1p(mean / size), axis=(0, 2))


def _dispersions(cases: np.ndarray) -> np.ndarray:
    """Each site's posterior mean, under a log-normal prior that is fitted to all and may slope with their size."""
    total, logs = np.nansum(cases, axis=(0, 2)), np.log(_DISPERSIONS)
    reports = np.isfinite(cases)
    if not (repeated := is_repeated(cases)).any():
        return np.full(len(total), USUAL_DISPERSION)
    profile = np.column_stack([_adjusted_profile(cases, dispersion) for dispersion in _DISPERSIONS]) * repeated[:, None]
    size = np.log1p(_ratio(total, reports.sum(axis=(0, 2))))
    size -= size[repeated].mean()

    def joint(prior: np.ndarray) -> np.ndarray:
        centre, sd = prior[0] + prior[1] * size[:, None], 0.3 + np.exp(prior[2])
        return profile + special.log_softmax(-(((logs - centre) / sd) ** 2) / 2, axis=1)

    usual, doubt = np.array([np.log(USUAL_DISPERSION), 0, -1.5]), np.array([1.5, 0.3, 1])
    best = scipy.optimize.minimize(
        lambda prior: (((prior - usual) / doubt) ** 2).sum() / 2 - special.logsumexp(joint(prior), axis=1).sum(), usual
    )
    return np.sqrt(special.softmax(joint(best.x), axis=1) @ _DISPERSIONS**2)


def _adjusted_profile(cases: np.ndarray, dispersion: float) -> np.ndarray:
    """Each site's log likelihood, less what fitting its months and years gains by chance (Cox and Reid 1987)."""
    every = np.full(cases.shape[1], dispersion)
    factor, level = _margins(cases, every)
    mean = np.where(np.isfinite(cases), factor[..., None] * level, 0)
    weight = mean / (1 + dispersion**2 * mean)
    months, years, whole = (
        np.log(margin + (margin == 0)) for margin in (weight.sum(2), weight.sum(0), weight.sum((0, 2)))
    )
    return _log_likelihood(cases, mean, every) - (months.sum(axis=0) + years.sum(axis=1) - whole) / 2


def _persistence(cases: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> float:
    """How many times more the overdispersion moves the yearly wave than if its months were independent.

    An outbreak or a late rainy season lasts for months, so it does not average out over them.
    """
    excess = dispersion[:, None] ** 2 * mean
    residual = _ratio(np.nan_to_num(cases) - mean, np.sqrt(mean * (1 + excess)))
    power = np.tensordot(WAVES.T, residual, 1) ** 2
    slow, usual, share = power[HARMONIC == 1].mean(axis=0), power[1:].mean(axis=0), (excess / (1 + excess)).mean(axis=0)
    return 1 + max(float((share * (slow - usual)).sum() / (1 + (share**2 * usual).sum())), 0)


def _anomalies(cases: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """What each year did to all sites at once, as a share of their mean over years. More sites do not lessen it."""
    damping = 1 + dispersion[:, None] ** 2 * mean
    score, information = (np.nan_to_num(cases) - mean) / damping, (mean / damping).sum(axis=1)
    shared = (score.sum(axis=1) ** 2).sum()
    beyond_chance = max(1 - (score**2).sum() / shared, 0) if shared > 1e-9 else 0
    years = np.maximum((information > 0).sum(axis=1, keepdims=True), 2)
    weighted = _ratio(score.sum(axis=1), information.sum(axis=1, keepdims=True))
    return weighted * np.sqrt(beyond_chance * years / (years - 1))
