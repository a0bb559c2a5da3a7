"""The periods that cases are of: years, or the months or ISO weeks of whole years."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Periods:
    """In the order of time.

    >>> weeks = Periods.of([2020, 2021], "week")
    >>> len(weeks), weeks.columns["week"][51:54].tolist()
    (105, [52, 53, 1])
    """

    years: tuple[int, ...]
    grain: Literal["year", "month", "week"]

    @classmethod
    def of(cls, years: Iterable[int], grain: Literal["year", "month", "week"] = "year") -> "Periods":
        return cls(tuple(map(int, years)), grain)

    def __len__(self) -> int:
        return sum(self.in_each_year)

    @property
    def in_each_year(self) -> list[int]:
        if self.grain == "week":  # 28 December always lies in a year's last week
            return [date(year, 12, 28).isocalendar().week for year in self.years]
        return [12 if self.grain == "month" else 1] * len(self.years)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each period's year and, at a finer grain, its month or week."""
        numbers = np.concatenate([np.arange(1, count + 1) for count in self.in_each_year])
        return {"year": np.repeat(self.years, self.in_each_year)} | (
            {} if self.grain == "year" else {self.grain: numbers}
        )
