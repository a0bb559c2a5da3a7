"""Counts of units that were later split, merged or redrawn. A count is a set of leaves in a year.

`earlier` has (count, lower, upper) by unit and year for each of the hierarchy's earlier levels, and `cases` the same
for each of its latest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.messages import Message, Note, Notes, listing


def carry_over(
    hierarchy: Hierarchy, earlier: Sequence[np.ndarray], cases: Sequence[np.ndarray], people: np.ndarray
) -> None:
    """Give a latest unit that is made of whole earlier ones their sum, in place. `people` is by leaf and year.

    A unit of a coarser level takes it only where its children cannot add up to it, as when one was split.
    """
    for old, counts in zip(hierarchy.earlier, earlier, strict=True):
        counts = np.where(np.isnan(counts[0]) & (old.level.total(people) == 0), 0, counts)
        years = np.isfinite(counts[0]).any(axis=0, where=old.level.total(people) > 0)
        bounded = np.isfinite(counts[1]) & (counts[2] > 0)
        counts = np.where(bounded, counts, counts[0])
        for depth in reversed(range(old.depth + 1)):
            level = hierarchy.levels[depth]
            parts, whole = level.made_of(old.level)
            sums = np.array([parts @ figure for figure in counts])
            sums[1:, parts @ bounded == 0] = np.nan
            wanted = np.isnan(cases[depth][0]) & whole[:, None] & years
            if depth < old.depth:
                uncounted = hierarchy.levels[old.depth].spread(np.isnan(cases[old.depth][0]), False)
                wanted &= level.total(people * uncounted) > 0
            cases[depth][:, wanted] = sums[:, wanted]


def within(
    hierarchy: Hierarchy, earlier: Sequence[np.ndarray], leaves: np.ndarray, region: str, notes: Notes
) -> list[np.ndarray]:
    """The counts of the units that have changed, and lie wholly among these `leaves`. The others' are in `cases`."""
    found = []
    for old, counts in zip(hierarchy.earlier, earlier, strict=True):
        inside, outside = (old.level.total(1.0 * side) > 0 for side in (leaves, ~leaves))
        if len(astride := np.flatnonzero(inside & outside & np.isfinite(counts[0]).any(axis=1))):
            note = Note(
                "Region '{region}' leaves out the counts until {until} of {units}, which reached beyond it.",
                region=region,
                until=old.until,
                units=listing(map(old.level.label, astride)),
                remedy=Message("Add its neighbours to the region's `informed_by`."),
            )
            notes.append(note)
        found.append(np.where((hierarchy.changed(old) & ~outside)[:, None], counts, np.nan))
    return found


def in_year(
    hierarchy: Hierarchy,
    earlier: Sequence[np.ndarray],
    cases: Sequence[np.ndarray],
    offsets: Mapping[int, np.ndarray],
    year: int,
) -> tuple[Hierarchy, list[np.ndarray], dict[int, np.ndarray]]:
    """The units, counts and offsets of the year at this position. Earlier units replace those that they overlap."""
    levels, found = list(hierarchy.levels), [of_level[:, :, year] for of_level in cases]
    of_year = {depth: offset[:, year] for depth, offset in offsets.items()}
    for old, counts in zip(hierarchy.earlier, earlier, strict=True):
        latest, taken = levels[old.depth], old.level.spread(np.isfinite(counts[0, :, year]), False)
        if taken.any():
            ids, names = np.r_[latest.ids, old.level.ids], np.r_[latest.names, old.level.names]
            of_leaf = np.where(taken, len(latest) + old.level.of_leaf, latest.of_leaf)
            levels[old.depth] = Level(latest.name, ids, names, of_leaf)
            kept = np.where(latest.total(1.0 * taken) > 0, np.nan, found[old.depth])
            found[old.depth] = np.hstack([kept, counts[:, :, year]])
            if old.depth in of_year:
                of_year[old.depth] = np.r_[of_year[old.depth], np.full(len(old.level), np.nan)]
    return replace(hierarchy, levels=tuple(levels)), found, of_year
