"""When a unit with no figure of its own takes the sum of its children's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mapcube.geo.hierarchy import Hierarchy, Level

# How much of a unit's people at risk must live in children that have a figure: all of them, all but a sliver, or any.
Cover = Literal["all", "nearly all", "any"]
_SLIVER = 1e-5


@dataclass(frozen=True)
class ChildSums:
    """Of one level. Arrays are by unit and period."""

    parents: Level  # whose leaves are the children
    adding: np.ndarray  # by child and period: it has a figure, and people at risk
    whole: np.ndarray  # the children's figures cover the unit
    taken: np.ndarray  # the unit takes their sum
    people: np.ndarray  # those at risk whom the unit's figure is of, be it its own or the sum; NaN without one

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up any array that starts (children, periods), in its own precision."""
        adding = np.where(self.adding.reshape(self.adding.shape + (1,) * (values.ndim - 2)), values, 0)
        sums = self.parents.matrix.astype(values.dtype) @ adding.reshape(len(values), -1)
        return sums.reshape(-1, *values.shape[1:])


def child_sums(hierarchy: Hierarchy, known: Sequence[np.ndarray], at_risk: np.ndarray, cover: Cover) -> list[ChildSums]:
    """By level. `known` marks each level's own figures, and `at_risk` is by leaf and period."""
    found: list[ChildSums] = []
    left_out = np.empty((0, at_risk.shape[1]))  # by unit of the level below: people at risk who are not in its figure
    for depth, level in reversed(list(enumerate(hierarchy.levels))):
        everybody, has_children = level.total(at_risk), bool(found)
        below = found[0].people if has_children else left_out
        parents = replace(level, of_leaf=hierarchy.ancestors(depth + 1, depth) if has_children else np.empty(0, int))
        covered, missing = parents.matrix @ np.nan_to_num(below), everybody
        if has_children:
            in_no_child = hierarchy.levels[depth + 1].of_leaf < 0
            missing = parents.total(left_out) + level.total(at_risk * in_no_child[:, None])
        if cover == "all":
            whole = (missing == 0) & has_children
        else:
            whole = (missing <= _SLIVER * everybody) & (parents.matrix @ np.isfinite(below) > 0)
        taken = ~known[depth] & (whole | ((cover == "any") & (covered > 0)))
        left_out = np.select([known[depth], taken], [0, missing], everybody)
        people = np.select([known[depth], taken], [everybody, covered], np.nan)
        found.insert(0, ChildSums(parents, below > 0, whole, taken, people))
    return found
