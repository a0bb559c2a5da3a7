"""The counts that the series are fitted to: each unit's own, or else the sum of its children's."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mapcube.stages.estimates import Estimates
from mapcube.stats.shared_errors import Adjustment


@dataclass(frozen=True)
class SeriesCounts:
    cases: np.ndarray  # (count, lower, upper) by unit and year. A count without bounds has itself as both
    adjustment: Adjustment


def series_counts(estimates: Estimates) -> list[SeriesCounts]:
    """By level. A unit with no count is zero if wholly masked, or else the sum of its children if all have one."""
    hierarchy, at_risk = estimates.hierarchy, estimates.masked_census.at_risk
    found: list[SeriesCounts] = []
    for k, level in reversed(list(enumerate(hierarchy.levels))):
        cases = np.where(np.isnan(own := estimates.cases[k]), own[0], own)
        absent, adjustment = np.isnan(cases[0]), estimates.adjustments.get(k) or _unknown(cases.shape[1:])
        if found:
            below = hierarchy.levels[k + 1]
            sums = _summed(found[0], below.total(at_risk) > 0, hierarchy.ancestors(k + 1, k), len(level))
            whole = absent & (level.total(at_risk * (below.of_leaf < 0)[:, None]) == 0) & np.isfinite(sums.cases[0])
            if whole.any():
                cases[:, whole], adjustment = sums.cases[:, whole], adjustment.replaced(whole, sums.adjustment)
        cases[:, absent & (level.total(at_risk) == 0)] = 0
        found.insert(0, SeriesCounts(cases, Adjustment(adjustment.offset, cache(adjustment.factors))))
    return found


def _unknown(shape: tuple[int, ...]) -> Adjustment:
    return Adjustment(np.full(shape, np.nan), lambda n: np.full((*shape, n), np.nan, np.float32))


def _summed(children: SeriesCounts, peopled: np.ndarray, parent: np.ndarray, parents: int) -> SeriesCounts:
    """Shared errors add up draw by draw, and independent ones in squares."""

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((parents, *values.shape[1:]), values.dtype)
        np.add.at(sums, parent[parent >= 0], values[parent >= 0])
        return sums

    (count, lower, upper), adjustment = np.where(peopled, children.cases, 0), children.adjustment
    alone, cases = np.isnan(adjustment.offset) & (upper > lower), total(count)
    below, above = (
        np.hypot(total(own * ~alone), total(own**2 * alone) ** 0.5) for own in (count - lower, upper - count)
    )
    shared = (cases > 0) & (total(1.0 * alone) == 0)
    divisor = np.where(shared, cases, np.nan)
    offset = divisor / np.where(shared, total(count / np.nan_to_num(adjustment.offset, nan=1)), 1)

    def factors(n: int) -> np.ndarray:
        drawn = count[..., None].astype(np.float32) * np.nan_to_num(adjustment.factors(n), nan=1)
        return total(drawn) / divisor[..., None].astype(np.float32)

    return SeriesCounts(np.array([cases, cases - below, cases + above]), Adjustment(offset, factors))
