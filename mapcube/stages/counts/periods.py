"""The years in which each set of a level's boundaries held, since counts are of the units of their own year."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mapcube.geo.hierarchy import Level
from mapcube.geo.nesting import Outlines
from mapcube.messages import Notes, reworded
from mapcube.stages.counts.config import CaseTable
from mapcube.stages.geography import Boundaries


@dataclass(frozen=True)
class Period:
    earlier: int | None  # its number among the run's earlier boundaries, or None for the latest
    level: Level
    outlines: dict[str, Outlines] | None  # of every level, as they were in its last year
    years: list[int]

    def explained(self, notes: Notes, years: list[int]) -> Notes:
        """The notes of a table that was read for this period, which may be only some of the run's `years`."""
        if self.years == years:
            return notes
        return [reworded(note, f"With the boundaries of {self.years[0]} to {self.years[-1]}: {note}") for note in notes]


def periods_of(section: CaseTable, latest: Level, boundaries: Boundaries | None, years: list[int]) -> Iterator[Period]:
    """Those that the table may have counts for."""
    earlier = list(enumerate(boundaries.earlier)) if boundaries else []
    if (
        not (of_level := [(number, past) for number, past in earlier if past.outlines.name == latest.name])
        or not boundaries
    ):
        yield Period(None, latest, boundaries.levels if boundaries else None, years)
        return
    held = [year for year in years if _may_hold(section, year)] or years
    position = np.searchsorted([past.until for _, past in of_level], held)
    for k in np.unique(position).tolist():
        within = np.array(held)[position == k].tolist()
        then = {past.outlines.name: past.outlines for _, past in reversed(earlier) if past.until >= within[-1]}
        outlines = boundaries.levels | then
        ids, names = (outlines[latest.name].table[column].to_numpy(str) for column in ("unit_id", "name"))
        level = Level(latest.name, ids, names, np.arange(len(ids)))
        yield Period(of_level[k][0] if k < len(of_level) else None, level, outlines, within)


def _may_hold(section: CaseTable, year: int) -> bool:
    if str(section.year).isdecimal():
        return str(section.year) == str(year)
    return "{year}" not in section.path or bool(section.files([year]))
