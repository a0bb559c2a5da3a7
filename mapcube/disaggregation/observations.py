"""Which polygons' case counts a fit sees, and how the bootstrap thins them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.messages import Message, Note, Notes, listing

_ROUNDING = 0.005  # children within this share of their parent's count (or one case) add up to it
_SELECTED = 0.05  # the chance that the bootstrap selects a polygon


@dataclass(frozen=True)
class Observations:
    """A row for each count. Bounds are NaN unless its error is its own: a raw or adjusted count has only noise."""

    level: np.ndarray
    unit: np.ndarray
    count: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    offset: np.ndarray  # what was counted is `count` / `offset`; 1 for a raw count
    leaves: sparse.csr_array  # (rows, leaves): what each count is the sum of
    whole: np.ndarray  # False for what is left of a unit's count after its children's
    standby: np.ndarray  # adds nothing to the rows below it, so it counts only once the bootstrap drops those

    def __len__(self) -> int:
        return len(self.count)

    def select(self, rows: np.ndarray) -> "Observations":
        return Observations(**{name: value[rows] for name, value in vars(self).items()})

    @staticmethod
    def stacked(parts: Sequence["Observations"]) -> "Observations":
        columns = {name: [vars(part)[name] for part in parts] for name in vars(parts[0])}
        leaves = sparse.vstack(columns.pop("leaves"), format="csr")
        return Observations(leaves=leaves, **{name: np.concatenate(column) for name, column in columns.items()})


def observe(
    hierarchy: Hierarchy,
    cases: Sequence[np.ndarray],
    at_risk: np.ndarray,
    year: int,
    notes: Notes,
    offsets: Mapping[int, np.ndarray] | None = None,
) -> Observations:
    """One year's observations over the leaves with people `at_risk`.

    `cases` holds (count, lower, upper) by unit for each level. A count that has one of the `offsets` is treated as raw.
    Raw counts are never counted twice: a parent whose children have counts stands only for its other leaves, with the
    cases that are left.
    """
    populated = at_risk > 0
    explained = np.zeros(hierarchy.leaves, bool)
    share = np.zeros(hierarchy.leaves)  # each raw count so far, spread over its leaves
    parts = []
    for k in reversed(range(len(hierarchy.levels))):
        level, (count, lower, upper) = hierarchy.levels[k], cases[k]
        offset = (offsets or {}).get(k, np.full(len(level), np.nan))
        lower, upper = np.where(np.isnan(offset), [lower, upper], np.nan)
        size, unexplained = level.total(1.0 * populated), level.total(1.0 * (populated & ~explained))
        of_children = level.total(share)
        raw = np.isfinite(count) & np.isnan(lower) & (size > 0)
        left, slack = count - of_children, np.maximum(_ROUNDING * count, 1)
        conflict = raw & ((left < -slack) | ((left > slack) & (unexplained == 0)))
        if conflict.any():
            notes.append(_conflicts(level, count, of_children, np.flatnonzero(conflict), year))
        implied = np.isnan(count) & (size > 0) & (unexplained == 0) & (k == 0)
        standby = implied | (raw & (unexplained < size))
        whole = np.flatnonzero(implied | (np.isfinite(count) & (size > 0)))
        partial = np.flatnonzero(raw & standby & (unexplained > 0) & ~conflict)
        units = np.concatenate([whole, partial])
        is_whole = np.arange(len(units)) < len(whole)
        counts = np.concatenate([np.where(implied, of_children, count)[whole], np.maximum(left[partial], 0)])
        leaves = sparse.vstack(
            [level.matrix[whole] * populated, level.matrix[partial] * (populated & ~explained)], format="csr"
        )
        leaves.eliminate_zeros()
        on_standby = standby[units] & is_whole
        parts.append(
            Observations(
                np.full(len(units), k),
                units,
                counts,
                lower[units],
                upper[units],
                np.nan_to_num(offset[units], nan=1),
                leaves,
                is_whole,
                on_standby,
            )
        )
        new = raw[units] & ~on_standby
        share += leaves.T @ np.where(new, counts / leaves.sum(axis=1), 0)
        explained |= leaves.T @ (1.0 * new) > 0
    return Observations.stacked(parts[::-1])


def _conflicts(level: Level, count: np.ndarray, of_children: np.ndarray, units: np.ndarray, year: int) -> Note:
    pairs = (
        Message("{unit} has {cases:,.0f} against {sum:,.0f}", unit=level.label(k), cases=count[k], sum=of_children[k])
        for k in units
    )
    return Note(
        "{year}: cases at level '{level}' differ from the sums of their children: {units}. The fit uses the "
        "children's; rake to '{level}' to keep its totals.",
        year=year,
        level=level.name,
        units=listing(pairs, 3),
        share=np.abs(count - of_children)[units].sum() / np.nansum(np.fmax(count, of_children)),
        of="that year's cases",
    )


def resample(observations: Observations, hierarchy: Hierarchy, rng: np.random.Generator) -> np.ndarray:
    """The rows that one bootstrap member keeps (Battle et al. 2019).

    Each polygon is selected with probability 0.05. Its descendants go, and so does it unless it is top-level.
    """
    level, unit = observations.level, observations.unit
    kept = np.ones(len(observations), bool)
    for above, coarser in enumerate(hierarchy.levels):
        selected = np.zeros(len(coarser) + 1, bool)  # the last stands for "no ancestor"
        polygons = np.unique(unit[level == above])
        selected[polygons] = rng.random(len(polygons)) < _SELECTED
        for k in range(max(above, 1), len(hierarchy.levels)):
            kept[level == k] &= ~selected[hierarchy.ancestors(k, above)[unit[level == k]]]
    used = kept & ~observations.standby
    for k in np.unique(level[observations.standby])[::-1]:
        unseen = observations.leaves.T @ (1.0 * used) == 0
        used |= kept & (level == k) & (observations.leaves @ (1.0 * unseen) > 0)
    return used
