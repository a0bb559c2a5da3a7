"""Which dates of a series make up a year, how long each lasts, and which are the same date in other years."""

import datetime
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

MOST_YEARS_APART = 5
_LEAST_SHARE_OF_MONTHS = 0.75


class Schedule:
    def __init__(self, dates: Sequence[datetime.date]) -> None:
        self.dates = sorted(dates)
        self._days = [date.toordinal() for date in self.dates]
        self.months: dict[int, set[int]] = defaultdict(set)  # by year
        for date in self.dates:
            self.months[date.year].add(date.month)
        self.is_yearly = len(self.months) == len(self.dates)
        self._step = 365.0 if self.is_yearly else float(np.median(np.diff(self._days)))

    def whole_years(self) -> list[int]:
        """Those that reach three quarters as many months as the fullest; a mean of fewer is a season's."""
        least = _LEAST_SHARE_OF_MONTHS * max(map(len, self.months.values()))
        return [year for year, months in self.months.items() if len(months) >= least]

    def in_year(self, year: int) -> list[datetime.date]:
        return [date for date in self.dates if date.year == year]

    def duration(self, date: datetime.date) -> int:
        """Days until the next date, or the usual step where the series breaks off."""
        following = self._days[bisect_left(self.dates, date) + 1 :][:1]
        days = following[0] - date.toordinal() if following else np.inf
        return round(days if days <= 1.5 * self._step else self._step)

    def leading_up_to(self, date: datetime.date, days: int) -> list[datetime.date]:
        """The dates whose periods reach into so many days before this one."""
        start = date.toordinal() - days
        return [
            earlier for earlier in self.dates if earlier < date and earlier.toordinal() + self.duration(earlier) > start
        ]

    def in_other_years(self, date: datetime.date) -> Iterator[tuple[int, datetime.date]]:
        """Years apart, and the date within half a step of the anniversary, for years +1, -1, +2 and so on."""
        for apart in range(1, MOST_YEARS_APART + 1):
            for wanted in (date.toordinal() + 365.25 * apart, date.toordinal() - 365.25 * apart):
                after = bisect_left(self._days, wanted)
                miss, day = min((abs(day - wanted), day) for day in self._days[max(after - 1, 0) : after + 1])
                if miss <= self._step / 2:
                    yield apart, datetime.date.fromordinal(day)
