"""[[cases]] for the tables that have units and counts, each tried with the reader that a run uses."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from mapcube.errors import InputError, counted
from mapcube.io.tables import TableSource
from mapcube.io.tables.figures.entries import Rules
from mapcube.io.tables.figures.values import Value
from mapcube.io.tables.ids import NO_UNIT, UnitIndex
from mapcube.io.tables.kinds.unit_years import read_unit_years
from mapcube.starter.draft import Block, Setting, alternatives
from mapcube.starter.folder import Folder
from mapcube.starter.levels import Level
from mapcube.starter.names import PARTS_OF_YEAR, YEAR, only_year, says, words
from mapcube.starter.tables import (
    CASES,
    LOWER,
    UPPER,
    Match,
    Sheet,
    count_columns,
    unit_matches,
    year_columns,
    years_in_headings,
)

_UNDATED = 2000  # stands in while a table that names no year is tried


@dataclass(eq=False)
class Cases:
    sheet: Sheet
    matches: list[Match]
    counts: dict[str, int]
    year: str | int | None
    years: list[int]
    other_year_columns: list[str]
    known: set[tuple[int, int]] = field(default_factory=set)  # its units and years

    @property
    def match(self) -> Match:
        return self.matches[0]

    @property
    def count(self) -> str:
        return next(iter(self.counts))

    @property
    def values(self) -> dict[str, str]:
        """The count, and the bounds whose names go with it."""
        found, own = {}, set(words(self.count))
        for key, marks in (("lower", LOWER), ("upper", UPPER)):
            for column in self.sheet.columns:
                if says(column, marks) and set(words(column)) - marks - {"95", "ci", "bound"} <= own:
                    found[key] = column
        return {"count": self.count} | (found if len(found) == 2 and self.count in self.sheet.columns else {})

    @property
    def features(self) -> np.ndarray:
        """Those of its level's file that it has counts for."""
        units = self.match.index.units(self.sheet.table, self.match.column, np.zeros(len(self.sheet.table), bool))
        return self.match.level.units.index[np.unique(units[units != NO_UNIT])].to_numpy()

    def read(
        self, folder: Folder, unmatched: Literal["refuse", "drop"], repeated: Literal["refuse", "sum"]
    ) -> np.ndarray:
        source, index = TableSource(folder.full(self.sheet.path), self.sheet.sheet), self.match.index
        rules = Rules(self.match.column, self.year, repeated=repeated, partial="keep")
        index = UnitIndex(index.ids, index.names, replace(index.matching, unmatched=unmatched))
        values = {key: Value(column) for key, column in self.values.items()}
        return read_unit_years(source, rules, index, [], values, self.years or [_UNDATED])["count"]

    def refusal(self, folder: Folder, unmatched: Literal["refuse", "drop"], repeated: Literal["refuse", "sum"]) -> str:
        try:
            self.read(folder, unmatched, repeated)
        except InputError as error:
            return f"The run will stop here: {folder.briefly(error)}"
        return ""


def find_cases(sheets: list[Sheet], levels: list[Level], folder: Folder) -> list[Cases]:
    """The likeliest first: by the names of the count and the file, then by the number of units."""
    found = []
    for sheet in sheets:
        with folder.trying(sheet.title):
            if cases := _as_cases(sheet, levels):
                found.append(cases)
    return sorted(found, key=_rank)


def _rank(cases: Cases) -> tuple[float, ...]:
    named = cases.counts[cases.count] + 2 * says(cases.sheet.title, CASES)
    return -min(named, 3), cases.sheet.outlines is not None, -cases.match.units, -named, -max(cases.years, default=0)


def _as_cases(sheet: Sheet, levels: list[Level]) -> Cases | None:
    matches = unit_matches(sheet, levels)
    if not matches:
        raise InputError("no column names the units of any boundaries")
    periods = year_columns(sheet, matches[0].column)
    ids = [column for level in levels if level.outlines is sheet.outlines for column in level.ids]
    counts = count_columns(sheet, [matches[0].column, *ids, *periods])
    if sheet.outlines:  # which have many other numbers
        counts = {name: rank for name, rank in counts.items() if rank > 1}
        if not counts:
            return None
    if not counts:
        raise InputError("no column looks like cases")
    count = next(iter(counts))
    headings = set(years_in_headings(sheet).get(count, {}).values()) - {0}
    if headings:
        return Cases(sheet, matches, counts, None, sorted(headings), [])
    column, *others = periods or [None]
    if len(sheet.files) > 1:
        years = [int(year) for file in sheet.files for year in YEAR.findall(file) if _is_for(sheet, file, year)]
        return Cases(sheet, matches, counts, column, sorted(set(years)), [])
    if column:
        return Cases(sheet, matches, counts, column, periods[column], [own for own in others if own])
    year = only_year([count]) or only_year([sheet.sheet or ""]) or only_year([sheet.path])
    return Cases(sheet, matches, counts, year, [year] if year else [], [])


def _is_for(sheet: Sheet, file: str, year: str) -> bool:
    return sheet.path.replace("{year}", year) == file


def year_in_cells(cases: Cases) -> int | None:
    """A year in a text that is the same in every row, such as a source."""
    texts = (pd.unique(cases.sheet.table.text(column)) for column in cases.sheet.columns)
    return only_year(own[0] for own in texts if len(own) == 1)


def cases_blocks(found: list[Cases], folder: Folder) -> tuple[list[Block], list[Cases]]:
    """The blocks, and the tables in use: the best, and any that add other units or years of the same kind."""
    blocks, used = list[Block](), list[Cases]()
    for cases in found:
        if not cases.matches:
            if not cases.sheet.outlines:
                folder.unused[cases.sheet.title] = "it names its units by boundaries or ids that are not used"
            continue
        block = _block(cases, folder)
        if not used or _continues(cases, used):
            used.append(cases)
        else:
            block.active, block.remark = False, "Another table that may hold cases:"
        blocks.append(block)
    if others := [own.sheet.title for own in found if own not in used and own.matches]:
        doubt = f"Several tables may hold the cases; the rest are commented out below.{alternatives(others)}"
        blocks[0].doubt = f"{blocks[0].doubt} {doubt}".strip()
    return sorted(blocks, key=lambda block: not block.active), used


def _continues(cases: Cases, used: list[Cases]) -> bool:
    first = used[0]
    alike = (cases.match.index, cases.count, bool(cases.years)) == (first.match.index, first.count, bool(first.years))
    return alike and bool(cases.known) and all(own.known and cases.known.isdisjoint(own.known) for own in used)


def _block(cases: Cases, folder: Folder) -> Block:
    sheet, match = cases.sheet, cases.match
    settings = [Setting("level", match.level.name), Setting("path", folder.written(sheet.path))]
    settings += [Setting("sheet", sheet.sheet)] * bool(sheet.sheet)
    others = dict.fromkeys(own.column for own in cases.matches if own.column != match.column)
    doubt = _id_doubt(match)
    settings.append(Setting("id", match.column, doubt=doubt and doubt + alternatives(others)))
    if match.matching.match != "id":
        settings.append(Setting("match", match.matching.match))
    if match.matching.id_prefix:
        settings.append(Setting("id_prefix", match.matching.id_prefix, "one of the two codes is a digit longer"))
    if cases.year is not None:
        doubt = "Several columns hold periods." * bool(cases.other_year_columns) + alternatives(
            cases.other_year_columns
        )
        settings.append(Setting("year", cases.year, "from a name" * isinstance(cases.year, int), doubt))
    settings += [_count(cases), *(Setting(key, column) for key, column in cases.values.items() if key != "count")]
    block = Block("[[cases]]", settings, doubt=cases.refusal(folder, "drop", "sum"))
    if not block.doubt:
        settings += _decisions(cases, folder)
    return block


def _id_doubt(match: Match) -> str:
    if match.share < 0.9:
        return f"Only {match.share:.0%} of its values name a unit."
    is_numbered = match.matching.match == "id" and all(id.isdecimal() and int(id) < 1000 for id in match.index.ids)
    if is_numbered and words(match.column) != words(match.level_column):
        return f"Its numbers are those of {match.level_column}, but small numbers may agree by chance."
    return ""


def _count(cases: Cases) -> Setting:
    (count, rank), *others = cases.counts.items()
    remark = "a column for each period" * (count not in cases.sheet.columns)
    if rank == 4 and all(other < 3 for _, other in others):
        return Setting("count", count, remark)
    doubt = f"This should be a number of cases, not a rate.{alternatives(name for name, _ in others)}"
    return Setting("count", count, remark, doubt)


def _decisions(cases: Cases, folder: Folder) -> list[Setting]:
    """Whatever would drop, add up or invent cases is offered, and left for the user to switch on."""
    counts, settings = cases.read(folder, "drop", "sum"), []
    years = cases.years or [_UNDATED]
    cases.known = {(unit, years[step]) for unit, step in np.argwhere(np.isfinite(counts)).tolist()}
    if refusal := cases.refusal(folder, "refuse", "sum"):
        settings.append(Setting("unmatched", "drop", doubt=refusal, active=False))
    if refusal := cases.refusal(folder, "drop", "refuse"):
        settings += _repeats(cases, refusal)
    reporting = np.isfinite(counts).any(axis=1)
    if (gaps := int(np.isnan(counts[reporting]).sum())) and np.nanmin(counts) > 0:
        doubt = f"The table has no zero, and leaves {counted(gaps, 'unit-year')} unknown. Are its zeros left out?"
        settings.append(Setting("absent", "zero", doubt=doubt, active=False))
    return settings


def _repeats(cases: Cases, refusal: str) -> list[Setting]:
    """A column that tells the repeated rows apart says what they are."""
    sheet, keys = cases.sheet, [cases.match.column, *([cases.year] if isinstance(cases.year, str) else [])]
    rows = pd.DataFrame({column: sheet.table.text(column) for column in sheet.columns})
    for column in sorted(set(rows) - {*keys, *cases.counts}, key=lambda own: (rows[own].nunique(), own)):
        if rows.duplicated([*keys, column]).any():
            continue
        if says(column, PARTS_OF_YEAR):
            return [Setting("repeated", "sum", f"a row for each {column}")]
        if rows.duplicated(keys).mean() > 0.25:
            kinds = sorted(set(rows[column]), key=lambda kind: (not says(kind, CASES), kind))
            doubt = f"The run will stop here: rows differ only in {column!r}. Keep one kind, or add them up."
            return [
                Setting("where", {column: kinds[:1]}, doubt=doubt + alternatives(kinds[1:]), active=False),
                Setting("repeated", "sum", active=False),
            ]
    return [Setting("repeated", "sum", doubt=refusal, active=False)]
