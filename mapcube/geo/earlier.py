"""Units that were later split, merged or redrawn. Leaves are cut so that each of these, too, is a sum of leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely

from mapcube.geo.hierarchy import EarlierLevel, Hierarchy, Level
from mapcube.geo.nesting import Outlines
from mapcube.geo.polygons import polygonal
from mapcube.messages import Message, Note, Notes

# An overlap that is less than both of these shares is a difference between two drawings of one border.
_OF_LEAF, _OF_UNIT = 0.1, 0.5


@dataclass(frozen=True)
class EarlierOutlines:
    outlines: Outlines  # with the name of their level
    until: int  # their last year


def with_earlier(
    hierarchy: Hierarchy, leaves: np.ndarray, earlier: Sequence[EarlierOutlines], notes: Notes
) -> tuple[Hierarchy, np.ndarray]:
    """The hierarchy and its leaves' polygons, once the leaves are cut along the earlier borders."""
    for old in earlier:
        outlines, depth = old.outlines, hierarchy.index(old.outlines.name)
        leaf, unit, leaves = _cut(leaves, outlines.geometry)
        hierarchy = hierarchy.renumbered(partial(np.take, indices=leaf))
        ids, names = (outlines.table[column].to_numpy(str) for column in ("unit_id", "name"))
        found = EarlierLevel(depth, old.until, Level(outlines.name, ids, names, unit))
        hierarchy = replace(hierarchy, earlier=(*hierarchy.earlier, found))
        which = Message("none changed")
        if len(changed := np.flatnonzero(hierarchy.changed(found))):
            which = Message(
                "{count:,} unit changed: {units}",
                "{count:,} units changed: {units}",
                count=len(changed),
                units=outlines.labels(changed),
            )
        notes.append(
            Note(
                "{file}: of level '{level}' as it was until {until}, {which}.",
                file=outlines.source,
                level=outlines.name,
                until=old.until,
                which=which,
            )
        )
    return hierarchy, leaves


def _cut(leaves: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The new leaves, in the order of the old: which each was part of, its unit or -1, and its polygon."""
    leaf, unit = shapely.STRtree(units).query(leaves, predicate="intersects")
    parts = polygonal(shapely.intersection(leaves[leaf], units[unit]))
    area, whole = shapely.area(parts), shapely.area(leaves)
    real = (area >= _OF_LEAF * whole[leaf]) | (area >= _OF_UNIT * shapely.area(units)[unit])
    outside = np.bincount(leaf, area, len(leaves)) <= whole / 2
    found = []
    for number, overlaps in enumerate(np.split(np.arange(len(leaf)), np.searchsorted(leaf, np.arange(1, len(leaves))))):
        overlaps = overlaps[np.argsort(-area[overlaps], kind="stable")]
        # The largest part, or what no unit covers if that is most of the leaf, takes the slivers.
        first, others = (-1, overlaps) if outside[number] else (unit[overlaps[0]], overlaps[1:])
        others = others[real[others]]
        rest = shapely.difference(leaves[number], shapely.union_all(parts[others])) if len(others) else leaves[number]
        found += [(number, first, rest), *((number, unit[k], parts[k]) for k in others)]
    numbers, owner, polygons = zip(*found, strict=True)
    return np.array(numbers), np.array(owner), polygonal(np.array(polygons, object))
