"""From an estimate and its 95% bounds to members. This is the one place where bounds become draws."""

from functools import lru_cache
from typing import Literal

import numpy as np
import scipy
from scipy.special import ndtri

from mapcube.quantities.summaries import interval
from mapcube.quantities.unit_frames import Z_95

_MOST_SWEEPS = 500
_ROUNDS = 3

Shape = Literal["log-normal", "bent", "about a median"]


def members_between(figures: np.ndarray, order: np.ndarray, shape: Shape = "log-normal") -> np.ndarray:
    """Members for each (estimate, lower, upper), which rank as `order` does along its last axis.

    They are evenly spaced quantiles, since a hundred random draws of a skewed error would miss the estimate and the
    bounds. Cells with one `order` share their error, and a model's draws as `order` keep their correlation.

    - "log-normal" is shifted so that the estimate is its mean. The bounds hold unless the estimate lies too near one of
      them, or the lower near zero.
    - "bent" is the same, but keeps the upper bound where it is too far out for a log-normal.
    - "about a median" takes the estimate for the median, with a log-normal of cases + 1 on each side.

    >>> members = members_between(np.array([1000, 700, 1600]), np.arange(100))
    >>> np.r_[members.mean(), interval(members)].round().tolist()
    [1000.0, 700.0, 1600.0]
    """
    figures, count = np.asarray(figures, float), order.shape[-1]
    rising = _about_a_median(figures, count) if shape == "about a median" else _log_normal(figures, count)
    if shape == "bent" and count >= 3:
        estimate, lower, upper = figures
        for cell in map(tuple, np.argwhere((estimate != 0) & (upper > lower) & (interval(rising)[1] <= 0.99 * upper))):
            rising[cell] = _bent(estimate[cell], lower[cell], upper[cell], rising[cell])
    members = np.empty(order.shape)
    np.put_along_axis(members, np.argsort(order, kind="stable"), rising, axis=-1)
    return members


def even_shares(members: int) -> np.ndarray:
    return (np.arange(members) + 0.5) / members


def tie(children: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Scale one year's (units, members) until each member adds up to the `parent`'s, keeping each unit's mean."""
    free = np.ptp(children, axis=1) > 0
    scaled, means = children[free], children[free].mean(axis=1, keepdims=True)
    remainder = np.maximum(parent - children[~free].sum(axis=0), 1e-9 * parent.mean())
    if not free.any() or not remainder.any():
        return children
    for _ in range(_ROUNDS):  # scaling alone would move the bounds, so first deal each unit's values out anew
        for unit in scaled:
            unit[np.argsort(remainder - scaled.sum(axis=0) + unit, kind="stable")] = np.sort(unit)
    scaled = np.where(scaled.any(axis=0), scaled, means)
    for _ in range(_MOST_SWEEPS):  # iterative proportional fitting
        scaled *= remainder / scaled.sum(axis=0)
        scaled *= (step := means / scaled.mean(axis=1, keepdims=True))
        if np.ptp(step) < 1e-9:
            break
    tied = children.copy()
    tied[free] = scaled
    return tied


def _log_normal(figures: np.ndarray, count: int) -> np.ndarray:
    mean, lower, upper = figures[..., None]
    if count == 1:
        return mean.copy()
    shapes, places = _skewed_shapes(count)
    width = np.where(upper > lower, upper - lower, 0)
    place = np.divide(mean - lower, width, out=np.zeros(width.shape), where=width > 0)
    row = np.interp(np.nan_to_num(place[..., 0]), places, np.arange(len(places)))
    below = np.minimum(row.astype(int), len(places) - 2)
    shape = shapes[below] + (row - below)[..., None] * (shapes[below + 1] - shapes[below])
    values = np.maximum(mean + width * shape, 0)
    found = values.mean(axis=-1, keepdims=True)
    return values * np.divide(mean, found, out=np.ones(mean.shape), where=(found > 0) & (width > 0))


@lru_cache(maxsize=4)
def _skewed_shapes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of exp(skew * z) with mean 0 and an interval 1 wide, and how far along that interval the mean lies."""
    skew = np.linspace(1.8, -1.8, 360)[:, None]
    values = np.expm1(skew * ndtri(even_shares(count))) / skew
    (low, high), mean = interval(values), values.mean(axis=1)
    return (values - mean[:, None]) / (high - low)[:, None], (mean - low) / (high - low)


def _bent(mean: float, lower: float, upper: float, otherwise: np.ndarray) -> np.ndarray:
    """The highest members stay at the upper bound, and the rest fall away from it."""
    ranks = np.arange(len(otherwise))
    height = np.minimum(ranks / np.floor(interval(ranks)[1]), 1)

    def bent(log_power: float) -> np.ndarray:
        return lower + (upper - lower) * height ** np.exp(log_power)

    if not bent(10).mean() < mean < bent(-10).mean():
        return otherwise
    values = bent(scipy.optimize.brentq(lambda log_power: bent(log_power).mean() - mean, -10, 10))
    return values * (mean / values.mean())


def _about_a_median(figures: np.ndarray, count: int) -> np.ndarray:
    (median, lower, upper), widths = figures[..., None], ndtri(even_shares(count)) / Z_95
    ratio = np.nan_to_num((np.where(widths > 0, upper, lower) + 1) / (median + 1), nan=1)
    return np.maximum((median + 1) * ratio ** np.abs(widths) - 1, 0)
