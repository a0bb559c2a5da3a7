"""How well held-out values are predicted, and the simple predictions that a model has to beat."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mapcube.quantities.summaries import interval

NEIGHBOURS = 5
PREDICTION = ["predicted", "median", "lower", "upper"]
_HALF_A_CASE = 0.5  # keeps the logarithm of a zero finite


def prediction(expected: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """(rows, PREDICTION) from (rows, members): the centres of what is expected, and the bounds of what is seen."""
    return np.column_stack([expected.mean(axis=1), np.median(expected, axis=1), *interval(replicates)])


def overall_mean(observed: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """One PREDICTION for everywhere: the weighted mean, and the range of 95% of the values."""
    mean = np.average(observed, weights=weight)
    return np.array([mean, mean, *interval(observed)])


def nearest_mean(points: np.ndarray, observed: np.ndarray, weight: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(rows, PREDICTION): the weighted mean of the NEIGHBOURS nearest values, which has no interval."""
    near = KDTree(points).query(at, range(1, min(NEIGHBOURS, len(points)) + 1))[1]
    mean = np.average(observed[near], axis=1, weights=weight[near])
    return np.column_stack([mean, mean, np.full((len(at), 2), np.nan)])


def from_own_years(
    years: np.ndarray, observed: np.ndarray, exposure: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of one unit that is not `seen`: a straight line through the logs of the others, and the last value.

    Before the first value, that stands for the last.

    >>> years, cases = np.arange(4), np.array([0.5, 1.5, 3.5, 99])
    >>> np.round(from_own_years(years, cases, np.ones(4), years < 3), 1).tolist()
    [[7.5], [3.5]]
    """
    order = np.flatnonzero(seen)[np.argsort(years[seen])]
    time, logs = years - years[seen].mean(), np.log(observed + _HALF_A_CASE / exposure)
    slope = time[seen] @ logs[seen] / max(time[seen] @ time[seen], 1e-9)
    line = np.exp(logs[seen].mean() + slope * time[~seen]) - _HALF_A_CASE / exposure[~seen]
    return np.maximum(line, 0), observed[order[np.maximum(np.searchsorted(years[order], years[~seen]) - 1, 0)]]


def scores(observed: np.ndarray, predicted: np.ndarray, exposure: np.ndarray) -> dict[str, float]:
    """`predicted` is (rows, PREDICTION). A value times its `exposure` is a number of cases, or of positives."""
    mean, median, lower, upper = predicted.T
    error = mean - observed
    log_error = np.log((median * exposure + _HALF_A_CASE) / (observed * exposure + _HALF_A_CASE))
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.abs(error).mean(),
        "bias": error.mean(),
        "log_rmse": np.sqrt(np.mean(log_error**2)),
        "correlation": _correlation(observed, mean),
        "rank_correlation": _correlation(*(pd.Series(series).rank().to_numpy() for series in (observed, mean))),
        "coverage": np.nan if np.isnan(lower).any() else np.mean((lower <= observed) & (observed <= upper)),
        "interval_width": np.median(upper - lower),
    }


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    return np.corrcoef(one, other)[0, 1] if np.ptp(one) and np.ptp(other) else np.nan
