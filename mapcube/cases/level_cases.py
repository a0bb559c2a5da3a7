"""One level's part of `Cases`: arrays by unit and period, which know nothing of the units' names or parents."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

import numpy as np

from mapcube.cases.bounds import members_between
from mapcube.cases.shared_errors import Adjustment

Total = Callable[[np.ndarray], np.ndarray]  # adds cells up, in any array that starts (units, periods)


class Basis(IntEnum):
    """What a figure rests on. A sum of figures with one basis has it too; other sums are partly filled."""

    NONE = 0  # there is no figure
    COUNTED = 1
    PARTLY_FILLED = 2
    PREDICTED = 3
    FORECAST = 4


@dataclass(frozen=True, eq=False)
class LevelCases:
    """NaN is "not known". No array can be written to."""

    figures: np.ndarray  # (estimate, lower, upper). A plain count has no bounds
    counted: np.ndarray  # what was counted behind the estimate. Its chance is each cell's own, and is not in the bounds
    basis: np.ndarray
    adjustment: Adjustment | None = None  # the error that cells share. Without one, a cell's bounds are its own
    modelled: np.ndarray | None = None  # (units, periods, members) of a model, which stand before those of `figures`

    def __post_init__(self) -> None:
        for name, array in list(vars(self).items()):
            if isinstance(array, np.ndarray):
                object.__setattr__(self, name, np.broadcast_to(array, array.shape))  # a view that is read-only

    @classmethod
    def of(
        cls,
        figures: np.ndarray,
        counted: np.ndarray | None = None,
        basis: np.ndarray | Basis = Basis.COUNTED,
        adjustment: Adjustment | None = None,
    ) -> "LevelCases":
        """By default, what was counted is each figure that has no bounds."""
        known = np.isfinite(figures[0])
        counted = np.where(np.isnan(figures[1]), figures[0], np.nan) if counted is None else counted
        return cls(figures, np.where(known, counted, np.nan), np.where(known, basis, 0).astype(np.int8), adjustment)

    @property
    def estimate(self) -> np.ndarray:
        return self.figures[0]

    @property
    def known(self) -> np.ndarray:
        """The cells that have members."""
        return np.isfinite(self.estimate) | (self.modelled is not None and np.isfinite(self.modelled[..., 0]))

    @property
    def uncertain(self) -> np.ndarray:
        return self.figures[2] > self.figures[1]

    def only(self, cells: np.ndarray) -> "LevelCases":
        """With no figure in the other cells."""
        return LevelCases.of(np.where(cells, self.figures, np.nan), self.counted, self.basis, self.adjustment)

    def overlaid(self, other: "LevelCases") -> "LevelCases":
        """With the other's figures and their error, wherever it has any."""
        given, adjustment = np.isfinite(other.estimate), self.adjustment
        if adjustment:
            adjustment = adjustment.replaced(given, other.adjustment)
        elif other.adjustment and given.any():
            adjustment = other.adjustment.replaced(~given, None)
        arrays = {name: np.where(given, getattr(other, name), getattr(self, name)) for name in _BY_CELL}
        return replace(self, **arrays, adjustment=adjustment)

    def members(self, count: int, order: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(units, periods, `count`), or one member for all if nothing is uncertain.

        `order(cells)` ranks the members of the marked cells, whose errors are their own.
        """
        members, alone = self.estimate[..., None], self.uncertain
        if self.adjustment:
            factors = self.adjustment.factors(count)
            members, alone = members * np.nan_to_num(factors, nan=1), alone & np.isnan(factors[..., 0])
        if alone.any():
            members = np.broadcast_to(members, (*alone.shape, count)).copy()
            members[alone] = members_between(self.figures[:, alone], order(alone))
        return members if self.modelled is None else np.where(np.isnan(self.modelled), members, self.modelled)

    def added(self, total: Total) -> "LevelCases":
        """Sums of figures, each with bounds. Shared errors add up draw by draw, and independent ones in squares."""
        count, lower, upper = np.where(np.isnan(self.figures), self.estimate, self.figures)
        adjustment = self.adjustment or Adjustment.unknown(count.shape)
        alone, cases = np.isnan(adjustment.offset) & (upper > lower), total(count)
        below, above = (
            np.hypot(total(gap * ~alone), total(gap**2 * alone) ** 0.5) for gap in (count - lower, upper - count)
        )
        shared = (cases > 0) & (total(1.0 * alone) == 0)
        divisor = np.where(shared, cases, np.nan)
        offset = divisor / np.where(shared, total(count / np.nan_to_num(adjustment.offset, nan=1)), 1)

        @cache
        def factors(draws: int) -> np.ndarray:
            drawn = count[..., None].astype(np.float32) * np.nan_to_num(adjustment.factors(draws), nan=1)
            return total(drawn) / divisor[..., None].astype(np.float32)

        has = {basis: total(1.0 * (self.basis == basis)) > 0 for basis in Basis if basis}
        basis = np.where(sum(has.values()) > 1, Basis.PARTLY_FILLED, np.select([*has.values()], [*has], Basis.COUNTED))
        figures = np.array([cases, cases - below, cases + above])
        return LevelCases.of(figures, total(self.counted), basis, Adjustment(offset, factors))


_BY_CELL = ("figures", "counted", "basis")
