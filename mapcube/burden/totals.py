"""Each member's own draw of a unit's cases, centred on the count."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from mapcube.geo.hierarchy import Hierarchy
from mapcube.stats.streams import stream
from mapcube.variables import QUANTILE_METHOD, QUANTILES

_NEARLY = 1 - 1e-6


def draw_totals(
    hierarchy: Hierarchy,
    level: int,
    cases: Sequence[np.ndarray],
    at_risk: np.ndarray,
    years: Sequence[int],
    members: int,
    seed: int,
) -> np.ndarray:
    """(units, years, members) at one level; the last axis has length 1 where no count has bounds.

    `cases` holds (count, lower, upper) by unit and year for each level. A unit with no count of its own takes
    the sum of its children, and is NaN if any part of it with people `at_risk` has no count.
    """
    own, (count, lower, upper) = hierarchy.levels[level], cases[level]
    uncertain = any((each[2] > each[1]).any() for each in cases[level:])
    totals = np.repeat(count[..., None], members if uncertain else 1, axis=2)
    for unit, year in zip(*np.nonzero(upper > lower), strict=True):
        rng = stream(seed, "totals", own.name, own.ids[unit], years[year])
        totals[unit, year] = rng.permutation(spread(count[unit, year], lower[unit, year], upper[unit, year], members))
    if np.isnan(count).any() and level + 1 < len(hierarchy.levels):
        below = hierarchy.levels[level + 1]
        children = draw_totals(hierarchy, level + 1, cases, at_risk, years, members, seed)
        children[below.total(at_risk) == 0] = 0
        parent = hierarchy.ancestors(level + 1, level)
        sums = np.zeros((len(own), *children.shape[1:]))
        np.add.at(sums, parent[parent >= 0], children[parent >= 0])
        sums[own.total(at_risk * (below.of_leaf < 0)[:, None]) > 0] = np.nan
        totals = np.where(np.isnan(totals), sums, totals)
    return totals


def spread(count: float, lower: float, upper: float, members: int) -> np.ndarray:
    """Evenly spaced quantiles of a shifted log-normal, with mean `count` and the bounds as its 95% interval.

    The mean always holds. The bounds hold unless the count lies too near one of them, or the lower near zero.

    >>> draws = spread(1000, 700, 1600, 100)
    >>> np.r_[draws.mean(), np.quantile(draws, [0.025, 0.975], method="weibull")].round().tolist()
    [1000.0, 700.0, 1600.0]
    """
    if members == 1 or count == 0:
        return np.full(members, float(count))
    skews, places = _skews(members)
    shape = _standard(np.interp((count - lower) / (upper - lower), places, skews), members)
    draws = np.maximum(count + (upper - lower) * (shape - shape.mean()), 0)
    return draws * (count / draws.mean())


def hold_below(totals: np.ndarray, most: np.ndarray) -> int:
    """Cap draws at `most` (units, years), and raise the unit's others to keep their mean. Returns how many."""
    over = totals > most[..., None] * _NEARLY
    for unit, year in zip(*np.nonzero(over.any(axis=2)), strict=True):
        draws, cap = totals[unit, year], most[unit, year] * _NEARLY
        excess = np.maximum(draws - cap, 0).sum()
        np.minimum(draws, cap, out=draws)
        if (room := (cap - draws).sum()) > 0:
            draws += (cap - draws) * min(excess / room, 1)
    return int(over.sum())


def _standard(skew: float, members: int) -> np.ndarray:
    """Quantiles of exp(skew * z), moved and scaled so that their 95% interval is (0, 1)."""
    z = ndtri((np.arange(members) + 0.5) / members)
    values = np.expm1(skew * z) / skew if abs(skew) > 1e-9 else z
    low, high = np.quantile(values, [QUANTILES["lower"], QUANTILES["upper"]], method=QUANTILE_METHOD)
    return (values - low) / (high - low)


@lru_cache(maxsize=4)
def _skews(members: int) -> tuple[np.ndarray, np.ndarray]:
    """Skews, and for each how far along the interval the mean lies, in rising order of that."""
    skews = np.linspace(1.8, -1.8, 361)
    return skews, np.array([_standard(skew, members).mean() for skew in skews])
