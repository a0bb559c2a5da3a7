"""Each member's own draw of a unit's cases, centred on the count."""

from collections.abc import Mapping, Sequence

import numpy as np

from mapcube.geo.hierarchy import Hierarchy
from mapcube.stats.shared_errors import spread
from mapcube.stats.streams import stream

_NEARLY = 1 - 1e-6


def draw_totals(
    hierarchy: Hierarchy,
    level: int,
    cases: Sequence[np.ndarray],
    factors: Mapping[int, np.ndarray],
    at_risk: np.ndarray,
    years: Sequence[int],
    members: int,
    seed: int,
) -> np.ndarray:
    """(units, years, members) at one level; the last axis has length 1 where no count has bounds.

    `cases` holds (count, lower, upper) by unit and year for each level. A count is multiplied by its members' `factors`
    if it has any, and otherwise errs on its own. A unit with no count takes the sum of its children, and is NaN if any
    part of it with people `at_risk` has no count.
    """
    own, (count, lower, upper) = hierarchy.levels[level], cases[level]
    uncertain = any((each[2] > each[1]).any() for each in cases[level:])
    totals = np.repeat(count[..., None], members if uncertain else 1, axis=2)
    alone = upper > lower
    if uncertain and level in factors:
        totals *= np.nan_to_num(factors[level], nan=1)
        alone &= np.isnan(factors[level][..., 0])
    for unit, year in np.argwhere(alone):
        rng = stream(seed, "totals", own.name, own.ids[unit], years[year])
        totals[unit, year] = rng.permutation(spread(cases[level][:, unit, year], members))
    if np.isnan(count).any() and level + 1 < len(hierarchy.levels):
        below = hierarchy.levels[level + 1]
        children = draw_totals(hierarchy, level + 1, cases, factors, at_risk, years, members, seed)
        children[below.total(at_risk) == 0] = 0
        parent = hierarchy.ancestors(level + 1, level)
        sums = np.zeros((len(own), *children.shape[1:]))
        np.add.at(sums, parent[parent >= 0], children[parent >= 0])
        sums[own.total(at_risk * (below.of_leaf < 0)[:, None]) > 0] = np.nan
        totals = np.where(np.isnan(totals), sums, totals)
    return totals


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
