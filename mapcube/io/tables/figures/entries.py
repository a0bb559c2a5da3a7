"""The one way in: tables of any layout as entries, each a unit, a period and its values.

`read_entries` resolves places and periods. `sums` then settles totals and repeats, and adds entries up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from mapcube.io.files import expand
from mapcube.io.tables.countries import Countries, note_set_aside
from mapcube.io.tables.delimited import Needed
from mapcube.io.tables.figures.labels import is_total, may_label, row_labels
from mapcube.io.tables.figures.time_layout import TimeLayout, find_time_layout, is_named_for_time, row_periods
from mapcube.io.tables.figures.unmatched import report_unmatched
from mapcube.io.tables.figures.values import Value, columns_of, fits, read_values, void_cells
from mapcube.io.tables.ids import NO_UNIT, SET_ASIDE, UnitIndex
from mapcube.io.tables.periods import RowPeriods, dates_as_periods, parse_period
from mapcube.io.tables.reader import Table, TableSource, read_tables
from mapcube.io.tables.rows import fill_blocks, is_remark, keep_where
from mapcube.io.tables.spelling import of_each
from mapcube.messages import InputError, Message, Notes, Problems, counted, listing, noted, routine

Units = UnitIndex | Countries | None  # None takes ids as they are written
PERIOD = list(RowPeriods._fields)


@dataclass(frozen=True)
class Rules:
    """What a table's rows mean."""

    id: str = "unit_id"
    year: int | str | None = None
    """A column of periods, or the one year that all rows are for. A column called Year, Period, Date or the like is
    found without it, and so is a column for each year."""
    month: str | None = None
    """The column of months, weeks or quarters within the year. One that is so called is found without it."""
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)
    repeated: Literal["refuse", "sum"] = "refuse"
    """ "sum" adds up rows that share a unit and period, such as age groups. Rows that a column of facilities tells
    apart are added up without it."""
    absent: Literal["unknown", "zero"] = "unknown"
    """What a month or other period with no row means. In a table of cases, "zero" also covers a unit with no row, in
    the years for which the table has some."""
    blank: Literal["unknown", "zero"] = "unknown"
    """What an empty cell, a dash or NA means in a column of counts. A sum with an unknown part is unknown."""
    partial: Literal["unknown", "keep"] = "unknown"
    """What becomes of a year that the whole table covers only in part. "keep" takes its counts for the year's."""


@dataclass(frozen=True)
class Wanted:
    """What a section takes from a table."""

    values: Mapping[str, Value]  # the first says what is at stake in a row
    years: Sequence[int] | None = None  # None for all
    texts: Mapping[str, str] = field(default_factory=dict)  # columns that are kept as text, if the table has them
    parts: Sequence[str] = ()  # columns that split a unit's count, so that their rows add up unasked
    dated: bool = True


@dataclass(frozen=True)
class Entries:
    """`frame` has unit_id, year, per_year, number, the values and texts, and private columns that trace each row."""

    path: str
    frame: pd.DataFrame
    values: Mapping[str, Value]
    held_years: Sequence[int] = ()  # wanted or not
    has_other_places: bool = False  # some names matched no unit, as those of regions do


def read_entries(source: TableSource, rules: Rules, wanted: Wanted, units: Units, notes: Notes) -> Entries:
    return entries_of(open_tables(source, rules, wanted, notes), source.path, wanted, units, notes)


def open_tables(
    source: TableSource, rules: Rules, wanted: Wanted, notes: Notes, chosen: Needed | None = None
) -> list[tuple[Table, Rules]]:
    """Each file's rows that meet `where`, and the rules with that file's year.

    `chosen` gives the columns of values, if they depend on the headings.
    """
    if isinstance(rules.year, str) and len(rules.year) == 4 and rules.year.isdecimal():
        rules = replace(rules, year=int(rules.year))
    named = [name for value in wanted.values.values() if not value.optional for name in value.names]
    expect = [name for name in (rules.id, *named, *rules.where, rules.year, rules.month) if isinstance(name, str)]

    def needed(headings: Sequence[str]) -> list[str]:
        names = [name.replace("{year}", "*") for value in wanted.values.values() for name in value.names]
        names += [*expect, *wanted.texts.values(), *(chosen(headings) if chosen else ())]
        return [heading for heading in headings if _may_place(heading) or any(fits(heading, name) for name in names)]

    problems, tables, rules_by_table = Problems(), [], []
    for path, year in _paths(source.path, rules.year, wanted.years, notes):
        with problems.gathering():
            for table in read_tables(
                replace(source, path=path), notes, expect, needed if wanted.values or chosen else None
            ):
                keys = (rules.id, year or "year", rules.month or "month")
                filled = [key for key in keys if isinstance(key, str) and table.has(key)]
                tables.append(fill_blocks(table, filled, list(rules.where)))
                rules_by_table.append(replace(rules, year=year))
    problems.raise_any()
    if wanted.values and not any(map(len, tables)):
        raise InputError(f"{source.path}: has a header but no rows; export it again with its data")
    return list(zip(keep_where(tables, rules.where), rules_by_table, strict=True))


def entries_of(tables: Sequence[tuple[Table, Rules]], path: str, wanted: Wanted, units: Units, notes: Notes) -> Entries:
    """The entries of known units in the wanted years."""
    if taken := [name for name in wanted.values if name in ("unit_id", *PERIOD)]:
        raise InputError(f"{path}: a value cannot be called {listing(taken)}; give it another name in columns")
    problems, frames, held = Problems(), [], set()
    for table, rules in tables:
        with problems.gathering():
            frame, years = _table_entries(table, rules, wanted, units, problems)
            frames.append(frame)
            held |= years
    if not frames:
        problems.raise_any()
    frame = _end_to_end(frames)
    values = {name: value for name, value in wanted.values.items() if name in frame}
    if "count" in values:  # its cells may have held bounds
        values |= {name: values["count"] for name in ("lower", "upper") if name in frame}
    lost = (frame["unit_id"] == "").to_numpy()
    if isinstance(units, UnitIndex) and lost.any():
        with problems.gathering():
            report_unmatched(frame, values, path, units, notes)
        frame = frame[~lost]
    problems.raise_any()
    periods = dates_as_periods(RowPeriods(*(frame[name].to_numpy() for name in PERIOD)))
    by_name = isinstance(units, UnitIndex) and units.matching.match == "name"
    return Entries(path, frame.assign(**periods._asdict()), values, sorted(held), by_name and bool(lost.any()))


def _end_to_end(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames as one, with texts still categorical, which keeps millions of rows small."""
    if len(frames) == 1:
        return frames[0]
    texts = [name for name in frames[0].select_dtypes("category") if all(name in frame for frame in frames)]
    rest = pd.concat([frame.drop(columns=texts) for frame in frames], ignore_index=True)
    return rest.assign(**{name: union_categoricals([frame[name] for frame in frames]) for name in texts})


def _may_place(heading: str) -> bool:
    """Whether a column that the config does not name may say where or when."""
    return may_label(heading) or is_named_for_time(heading) or any(map(parse_period, heading.replace("_", " ").split()))


def _paths(
    path: str, year: str | int | None, years: Sequence[int] | None, notes: Notes
) -> list[tuple[str, str | int | None]]:
    """The paths to read, each with its own setting of `year`."""
    if "{year}" not in path:
        return [(path, year)]
    found: list[tuple[str, str | int | None]] = []
    missing = {}
    for wanted in [year] if isinstance(year, int) else years or range(1980, 2050):
        try:
            expand(of_year := path.replace("{year}", str(wanted)))
            found.append((of_year, year or wanted))
        except InputError as error:
            missing[wanted] = str(error)
    if not found:
        raise InputError(*(missing.values() if years else [f"{path}: no year has such a file; correct the path"]))
    if missing and years:
        said = Message("{file}: found no file for {years}.", file=path, years=listing(missing))
        notes.append(noted(said, share=len(missing) / len(years), of="the years"))
    return found


def _table_entries(
    table: Table, rules: Rules, wanted: Wanted, units: Units, problems: Problems
) -> tuple[pd.DataFrame, set[int]]:
    """One entry per row and period column, and the years held. Bad cells matter only where they are wanted."""
    names = columns_of(table, wanted.values)
    layout = find_time_layout(table, rules.id, names, rules.year, rules.month, wanted.years, wanted.dated)
    periods, faults, whole = row_periods(table, layout)
    undated = periods.year == 0
    current = ~undated if wanted.years is None else np.isin(periods.year, wanted.years)
    if layout.year:
        current &= periods.year == layout.year
    if (outside := ~current & ~undated).any():
        what = counted(outside.sum(), "row") if len(layout.periods) == 1 else counted(outside.sum(), "cell")
        years = listing(np.unique(periods.year[outside]), 4)
        table.note(routine("left out {what} of other years ({years}).", what=what, years=years))
    void = void_cells(table, layout)
    blank, dateless = void.all(axis=1), undated.all(axis=1)
    remark = blank & (dateless | is_remark(table))
    ids, parents, aside = _places(table, rules, units, (current | undated).any(axis=1), remark & bool(names))
    known = ids != ""
    # Section headings and stray remarks: nothing to count, and no unit or no period to count it for.
    idle = ~aside & (blank & (~known | dateless) if names else ~known & dateless)
    if idle.any():
        rows, where = counted(idle.sum(), "row"), listing(table.rows[idle], 4)
        table.note(
            routine("skipped {rows} with no value and no known unit or period (row {row}).", rows=rows, row=where)
        )
    if (totals := whole & dateless & ~idle).any():
        rows, where = counted(totals.sum(), "row"), listing(table.rows[totals], 4)
        table.note(routine("set aside {rows} of totals (row {row}).", rows=rows, row=where))
    used = ~idle & ~aside & ~totals
    values = {}
    for column, causes in faults.items():
        with problems.gathering():
            table.refuse([column], np.where(known & used, causes, "")[:, None])
    with problems.gathering():
        if not isinstance(units, UnitIndex):
            table.refuse([rules.id], np.where(used & ~known, "names no unit; fill it in", "")[:, None])
        values = read_values(table, layout, wanted.values, current & (known & used)[:, None], rules.blank)
    kept = (current | (undated & ~known[:, None])) & used[:, None]
    if wanted.years is None and len(layout.periods) > 1 and rules.blank != "zero":
        kept &= ~void
    source_rows = np.nonzero(kept)[0]
    texts = {"unit_id": ids, "_file": table.files, "_id": table.text(rules.id), "_parent": parents}
    texts |= {name: table.text(column) for name, column in wanted.texts.items() if table.has(column)}
    labels = row_labels(table, _read_columns(rules, layout), wanted.parts)
    frame = pd.DataFrame(
        {name: _categorical(column)[source_rows] for name, column in texts.items()}
        | {name: column[source_rows] for name, column in (labels | {"_row": table.rows, "_whole": whole}).items()}
        | {name: cells[kept] for name, cells in (periods._asdict() | values).items()},
        copy=False,
    )
    return frame, set(pd.unique(periods.year[~undated]).tolist())


def _read_columns(rules: Rules, layout: TimeLayout) -> list[str]:
    values = (column for columns in layout.values.values() for column in columns)
    return [name for name in (rules.id, layout.column, layout.part, *values) if name]


def _categorical(texts: np.ndarray) -> pd.Categorical:
    codes, distinct = pd.factorize(texts)
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=str))


def _places(
    table: Table, rules: Rules, units: Units, needed: np.ndarray, remark: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's unit ("" for none), its parent as written, and whether it is set aside as a total or by the user."""
    texts, parents = table.text(rules.id), np.full(len(table), "", dtype=object)
    if isinstance(units, UnitIndex):
        found, parents = units.places(table, rules.id, needed & ~remark)
        ids, aside = np.array([*units.ids, ""], dtype=object)[np.maximum(found, NO_UNIT)], found == SET_ASIDE
    elif units:
        ids, named = np.full(len(table), "", dtype=object), ~remark & (texts != "")
        ids[named] = units.ids(table.select(named), rules.id)
        return ids, parents, named & (ids == "")
    else:
        ids = of_each(texts, lambda text: rules.names.get(text, "" if is_total(text) else text))
        aside = (ids == "") & (texts != "")
        ids[remark] = ""
    note_set_aside(table, texts, aside & needed)
    return ids, parents, aside
