"""Read the tables and downloads of the table stages into tidy frames whose `unit_id` is a key."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from mapcube import downloads
from mapcube.errors import InputError, Notes, Problems, counted, listing
from mapcube.geo.hierarchy import Level
from mapcube.io.files import short_name
from mapcube.io.tables import TableSource
from mapcube.io.tables.countries import Countries
from mapcube.io.tables.ids import UnitIndex, UnitMatching
from mapcube.io.tables.kinds.unit_columns import read_unit_columns
from mapcube.stages.estimates import Keys
from mapcube.stages.sections import UnitTable
from mapcube.stages.source_sections import Source
from mapcube.unit_frames import KEYS

_S = TypeVar("_S", bound=Source)


def matching_of(section: UnitTable, are_countries: bool) -> UnitMatching:
    return section.as_a(UnitMatching, match="country") if are_countries else section.as_a(UnitMatching)


def unit_arguments(section: UnitTable, level: Level, are_countries: bool) -> dict[str, Any]:
    """What the readers in `io.tables.kinds.unit_years` share."""
    return {
        "source": section.as_a(TableSource),
        "id": section.id,
        "unit_ids": level.ids.tolist(),
        "unit_names": level.names.tolist(),
        "matching": matching_of(section, are_countries),
    }


@dataclass(frozen=True)
class Reader:
    keys: Keys
    notes: Notes

    def table(
        self,
        section: Source,
        required: Sequence[str] | None,
        optional: Sequence[str] = (),
        repeats: bool = False,
        as_written: bool = False,
    ) -> pd.DataFrame:
        """A table of the user's own. `as_written` takes its ids as they are, for units that the run does not have."""
        return own_table(section, None if as_written else self.index(section), self.notes, required, optional, repeats)

    def estimates(self, section: Source, further: Sequence[str] = ()) -> pd.DataFrame:
        """Cases with their bounds, from WHO's annex or a table."""
        required, bounds = ["cases", *further], ["cases_lower", "cases_upper"]
        if section.format == "annex":
            return download(downloads.read_annex_estimates, section, self.notes)[[*KEYS, *required, *bounds]]
        return self.table(section, required, bounds)

    def each(
        self, read: Callable[["Reader", _S], pd.DataFrame], sections: Sequence[_S], problems: Problems
    ) -> list[pd.DataFrame]:
        """The frames of the sections that could be read, by key."""
        frames = []
        for section in sections:
            with problems.gathering():
                frames.append(self.keyed(read(self, section), section))
        return frames

    def keyed(self, frame: pd.DataFrame, section: Source) -> pd.DataFrame:
        """A download covers the world, so its other countries are left out without ado."""
        depth = self.keys.depth(section.level)
        key, level = frame["unit_id"].map(self.keys.of_level(depth)), self.keys.levels[depth]
        if key.isna().all():
            raise InputError(
                f"{section.path}: none of its places is a unit of level '{level.name}', whose ids are like "
                f"{listing(level.ids, 3)}. Use ISO3 codes as that level's ids, or give each country's id in `names`."
            )
        if others := sorted(set(frame["unit_id"][key.isna()])):
            places = f"{counted(len(others), 'place')} not among the units"
            self.notes.append(f"{short_name(section.path)}: left out {places} ({listing(others)}).")
        return frame.assign(unit_id=key)[key.notna()]

    def index(self, section: Source) -> UnitIndex:
        level = self.keys.levels[self.keys.depth(section.level)]
        return UnitIndex(level.ids.tolist(), level.names.tolist(), matching_of(section, self.keys.are_countries))


def columns_of(section: Source) -> dict[str, str]:
    return {"unit_id": section.id, "year": section.year} | section.columns


def own_table(
    section: Source,
    units: UnitIndex | Countries | None,
    notes: Notes,
    required: Sequence[str] | None,
    optional: Sequence[str] = (),
    repeats: bool = False,
) -> pd.DataFrame:
    return read_unit_columns(
        section.as_a(TableSource),
        notes,
        required=required,
        optional=optional,
        columns=columns_of(section),
        units=units,
        where=section.where,
        repeats=repeats,
    )


def download(read: Callable[..., pd.DataFrame], section: Source, notes: Notes, **more: Any) -> pd.DataFrame:
    return read(**vars(section.as_a(TableSource)), names=section.names, notes=notes, **more)


def latest(frames: Sequence[pd.DataFrame], kind: str, notes: Notes, by_cell: bool = False) -> pd.DataFrame:
    """One row for each unit and year: the last whole, or each cell from the last table that has it."""
    rows = pd.concat(frames, ignore_index=True)
    grouped = rows.groupby(KEYS, as_index=False)
    if differing := int((rows.groupby(KEYS).nunique() > 1).any(axis=1).sum()):
        notes.append(f"The {kind} differ in {counted(differing, 'unit-year')}; the last that is listed stands.")
    return grouped.last(skipna=by_cell)
