"""The totals that each member of a map is raked to."""

import numpy as np

from mapcube.cases import Cases
from mapcube.stats.streams import stream

_NEARLY = 1 - 1e-6


def raking_totals(cases: Cases, at_risk: np.ndarray, members: int, seed: int, depth: int) -> np.ndarray:
    """(units, years, members) of one level; the last axis has length 1 where no count has bounds.

    A model's members stand only at this level. Without them a unit has its count, or else the sum of its children's,
    and is NaN if any part of it with people `at_risk` has no count.
    """
    counts, modelled = cases.changed(modelled=None), cases.levels[depth].modelled
    members = members if any(level.uncertain.any() for level in cases.levels[depth:]) else 1

    def order(depth: int, cells: np.ndarray) -> np.ndarray:
        level, years = cases.hierarchy.levels[depth], cases.periods.years
        streams = (
            stream(seed, "totals", level.name, level.ids[unit], years[year]) for unit, year in np.argwhere(cells)
        )
        return np.array([rng.permutation(members) for rng in streams])

    totals = counts.members(depth, members, order, counts.child_sums(at_risk))
    return totals if modelled is None else np.where(np.isnan(modelled), totals, modelled)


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
