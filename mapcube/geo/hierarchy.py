"""The admin hierarchy, as levels of units over one set of leaves that do not overlap.

A leaf is a unit of the finest level, or the remainder of a coarser unit: what no finer unit covers.
Where boundaries have changed, it is the part of one that lay in one earlier unit.
Every unit is the sum of its leaves, so children add up to parents and nobody is counted twice.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Level:
    name: str
    ids: np.ndarray
    names: np.ndarray
    of_leaf: np.ndarray  # each leaf's unit, or -1

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def matrix(self) -> sparse.csr_array:
        """(units, leaves), with 1 where the leaf is part of the unit."""
        leaves = np.flatnonzero(self.of_leaf >= 0)
        entries = (np.ones(len(leaves)), (self.of_leaf[leaves], leaves))
        return sparse.csr_array(entries, shape=(len(self), len(self.of_leaf)))

    def total(self, by_leaf: np.ndarray) -> np.ndarray:
        """Sum over the first axis, from leaves to units."""
        return (self.matrix @ by_leaf.reshape(len(by_leaf), -1)).reshape(len(self), *by_leaf.shape[1:])

    def spread(self, by_unit: np.ndarray, missing: float) -> np.ndarray:
        """Give each leaf its unit's value."""
        return np.concatenate([by_unit, np.full((1, *by_unit.shape[1:]), missing, by_unit.dtype)])[self.of_leaf]

    def made_of(self, other: "Level") -> tuple[sparse.csr_array, np.ndarray]:
        """(units, the other's units), with 1 where two overlap; and which units are just the sum of those."""
        overlaps, leaves = (self.matrix @ other.matrix.T > 0).astype(float), np.ones(len(self.of_leaf))
        size, covered = self.total(leaves), self.total(1.0 * (other.of_leaf >= 0))
        return overlaps, (size > 0) & (size == covered) & (size == overlaps @ other.total(leaves))

    def label(self, unit: int | np.integer) -> str:
        unit_id, name = self.ids[unit], self.names[unit]
        return str(unit_id) if name == unit_id else f"{name} ({unit_id})"


@dataclass(frozen=True)
class EarlierLevel:
    """The units that the level at `depth` had, up to and including the year `until`."""

    depth: int
    until: int
    level: Level


@dataclass(frozen=True)
class Hierarchy:
    levels: tuple[Level, ...]  # coarsest first, with the latest boundaries
    earlier: tuple[EarlierLevel, ...] = ()

    @property
    def all_levels(self) -> list[Level]:
        """The latest levels, and then the earlier ones."""
        return [*self.levels, *(former.level for former in self.earlier)]

    @property
    def leaves(self) -> int:
        return len(self.levels[0].of_leaf)

    @property
    def depth(self) -> np.ndarray:
        """The finest level at which each leaf has a unit, or -1 for a leaf that was set aside."""
        return np.max([np.where(level.of_leaf >= 0, k, -1) for k, level in enumerate(self.levels)], axis=0)

    def index(self, name: str) -> int:
        return [level.name for level in self.levels].index(name)

    def ancestors(self, level: int, above: int) -> np.ndarray:
        """For each unit of one level, its unit at a level `above` it (or the same), or -1."""
        unit = self.levels[level].of_leaf
        ancestor = np.full(len(self.levels[level]), -1)
        ancestor[unit[unit >= 0]] = self.levels[above].of_leaf[unit >= 0]
        return ancestor

    def groups(self, level: int) -> np.ndarray:
        """Number the leaves by their units at this level, past and present; those with none go by a coarser unit."""
        levels = [*self.levels[: level + 1], *(old.level for old in self.earlier if old.depth <= level)]
        keys = np.column_stack([units.of_leaf for units in levels])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def remainders(self, level: int) -> np.ndarray:
        """The leaves that are what is left of a unit of this level beside its children."""
        units, depth = self.levels[level], self.depth
        divided = units.total(1.0 * (depth > level)) > 0
        return np.flatnonzero((depth == level) & units.spread(divided, False))

    def without(self, leaves: np.ndarray) -> "Hierarchy":
        """With these leaves set aside: they keep their numbers and belong to no unit."""
        aside = np.isin(np.arange(self.leaves), leaves)
        return self.renumbered(lambda of_leaf: np.where(aside, -1, of_leaf))

    def renumbered(self, change: Callable[[np.ndarray], np.ndarray]) -> "Hierarchy":
        """With one change to every level's units by leaf."""

        def changed(level: Level) -> Level:
            return replace(level, of_leaf=change(level.of_leaf))

        earlier = tuple(replace(old, level=changed(old.level)) for old in self.earlier)
        return Hierarchy(tuple(map(changed, self.levels)), earlier)

    def changed(self, earlier: EarlierLevel) -> np.ndarray:
        """Marks the earlier units that are not one of the latest."""
        parts, whole = earlier.level.made_of(self.levels[earlier.depth])
        return ~whole | (parts.sum(axis=1) != 1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"levels": np.array([level.name for level in self.levels])}
        if self.earlier:
            arrays["earlier"] = np.array([(old.depth, old.until) for old in self.earlier])
        for k, level in enumerate(self.all_levels):
            arrays |= {f"ids{k}": level.ids, f"names{k}": level.names, f"of_leaf{k}": level.of_leaf}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Hierarchy":
        names, earlier = arrays["levels"], arrays["earlier"].tolist() if "earlier" in arrays else []
        levels = [
            Level(str(name), arrays[f"ids{k}"], arrays[f"names{k}"], arrays[f"of_leaf{k}"])
            for k, name in enumerate([*names, *(names[depth] for depth, _ in earlier)])
        ]
        dated = (
            EarlierLevel(depth, until, level)
            for (depth, until), level in zip(earlier, levels[len(names) :], strict=True)
        )
        return cls(tuple(levels[: len(names)]), tuple(dated))
