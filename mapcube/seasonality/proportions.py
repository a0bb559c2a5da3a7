"""From monthly counts and covariates to the model's response and terms."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mapcube.messages import Message

OFFSET = 1e-5
OUTLIER_CUT = -11.0
LEAST_CASES = 12.0
FEWEST_SITES = 3


def monthly_medians(values: np.ndarray) -> np.ndarray:
    """(12, sites) from (12, sites, years). A year with no value is left out, and a month with none is NaN."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        return np.nanmedian(values, axis=-1)


def why_unusable(medians: np.ndarray, least_cases: float = LEAST_CASES) -> np.ndarray:
    """For each site, why its medians give no proportions worth fitting; "" if they do."""
    reported, total = np.isfinite(medians).sum(axis=0), np.nansum(medians, axis=0)
    causes = {
        Message("no report"): reported == 0,
        Message("a calendar month never reported"): reported < 12,
        Message("no case in a median year"): total == 0,
        Message("under {least:g} cases in a median year", least=least_cases): total < least_cases,
    }
    return np.select(list(causes.values()), [np.array(cause, object) for cause in causes], "")


def proportions_of(medians: np.ndarray) -> np.ndarray:
    """NaN throughout for a site that lacks a month or has no case."""
    total = medians.sum(axis=0)
    return medians / np.where(total > 0, total, np.nan)


def log_proportions(proportions: np.ndarray, offset: float = OFFSET, outlier_cut: float = OUTLIER_CUT) -> np.ndarray:
    """With the offset added and rescaled to sum to one. An outlier, at or below the cut, is NaN."""
    logs = np.log((proportions + offset) / (1 + 12 * offset))
    return np.where(logs > outlier_cut, logs, np.nan)


@dataclass(frozen=True)
class Scaling:
    """How covariates become terms, for sites and pixels alike. It is taken from the sites that are fitted."""

    usual: np.ndarray  # (12, covariates): stands in for a gap
    mean: np.ndarray
    sd: np.ndarray
    lags: int

    @classmethod
    def of(cls, covariates: np.ndarray, lags: int) -> "Scaling":
        """From (12, sites, covariates), in which every month of every covariate is known somewhere."""
        mean, sd = np.nanmean(covariates, axis=(0, 1)), np.nanstd(covariates, axis=(0, 1))
        return cls(np.nanmean(covariates, axis=1), mean, np.where(sd > 1e-6 * np.abs(mean), sd, 0), lags)

    def terms(self, covariates: np.ndarray) -> np.ndarray:
        """(12, places, covariates x (1 + lags)). January's first lag is December's value."""
        filled = np.where(np.isfinite(covariates), covariates, self.usual[:, None])
        scaled = (filled - self.mean) / np.where(self.sd > 0, self.sd, np.inf)
        lagged = np.stack([np.roll(scaled, lag, axis=0) for lag in range(self.lags + 1)], axis=-1)
        return lagged.reshape(12, covariates.shape[1], covariates.shape[2] * (self.lags + 1))


def term_names(covariates: Sequence[str], lags: int) -> list[str]:
    """In the order of `Scaling.terms`.

    >>> term_names(["rain"], 2)
    ['rain', 'rain_lag1', 'rain_lag2']
    """
    return [f"{name}_lag{lag}" if lag else name for name in covariates for lag in range(lags + 1)]
