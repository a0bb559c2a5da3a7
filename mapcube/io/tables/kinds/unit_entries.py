"""Tables of any layout as one list of entries: a unit, a period and its values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, Problems, counted, listing
from mapcube.io.files import expand
from mapcube.io.tables.cells import is_dash, is_missing
from mapcube.io.tables.ids import NO_UNIT, UnitIndex
from mapcube.io.tables.periods import YEAR, Periods, dates_as_periods, parse_periods
from mapcube.io.tables.reader import Table, TableSource, read_tables
from mapcube.io.tables.rows import fill_blocks, keep_where
from mapcube.io.tables.time_layout import ROW_YEAR, TimeLayout, check_single_year, find_time_layout

_MOST_LISTED = 8


def read_entries(
    source: TableSource,
    id: str,
    values: Mapping[str, str],
    year: str | int | None,
    years: Sequence[int],
    index: UnitIndex,
    notes: Notes,
) -> pd.DataFrame:
    """The entries of known units in the run's years: file, row, id, unit, year, per_year, number, values."""
    if isinstance(year, str) and len(year) == 4 and year.isdecimal():
        year = int(year)
    where = index.matching.where
    expect = [id, *values.values(), *where, *([year] if isinstance(year, str) else [])]
    problems, tables, layouts = Problems(), [], []
    for path, file_year in _paths(source.path, year, years, notes):
        with problems.gathering():
            for table in read_tables(replace(source, path=path), notes, expect):
                layout = find_time_layout(table, id, values, file_year, years)
                tables.append(fill_blocks(table, [id, layout.column or id], list(where)))
                layouts.append(layout)
    problems.raise_any()
    if values and not any(map(len, tables)):
        raise InputError(f"{source.path}: has a header but no rows; export it again with its data")
    parts = []
    for table, layout in zip(keep_where(tables, where), layouts, strict=True):
        with problems.gathering():
            parts.append(_table_entries(table, id, layout, years, index, problems))
    if not parts:  # every file failed
        problems.raise_any()
    entries = pd.concat(parts, ignore_index=True)
    with problems.gathering():
        _report_unmatched(entries, source.path, index, notes)
    problems.raise_any()
    entries = entries[entries["unit"] != NO_UNIT]
    periods = dates_as_periods(Periods(*(entries[name].to_numpy() for name in Periods._fields)))
    return entries.assign(**periods._asdict())


def _paths(path: str, year: str | int | None, years: Sequence[int], notes: Notes) -> list[tuple[str, str | int | None]]:
    """The paths to read, each with its own setting of `year`."""
    if "{year}" not in path:
        return [(path, year)]
    found: list[tuple[str, str | int | None]] = []
    missing = {}
    for each in [year] if isinstance(year, int) else years:
        try:
            expand(own := path.replace("{year}", str(each)))
            found.append((own, year or each))
        except InputError as error:
            missing[each] = str(error)
    if not found:
        raise InputError(*missing.values())
    if missing:
        notes.append(f"{path}: found no file for {listing(missing)}.")
    return found


def _table_entries(
    table: Table, id: str, layout: TimeLayout, years: Sequence[int], index: UnitIndex, problems: Problems
) -> pd.DataFrame:
    """One entry per row and period column. Bad cells matter only in the run's years and for known units."""
    periods, faults = _periods(table, layout)
    wanted = [year for year in years if layout.year in (None, year)]
    undated = periods.year == 0
    current = np.isin(periods.year, wanted)
    if outside := int((~current & ~undated).sum()):
        what = counted(outside, "row" if len(layout.periods) == 1 else "cell")
        others = listing(np.unique(periods.year[~current & ~undated]), 4)
        table.note(f"left out {what} of other years ({others}).")
    void = _void(table, layout)
    units = index.units(table, id, (current | undated).any(axis=1))
    known = units != NO_UNIT
    # Section headings and stray remarks: nothing to count, and no unit or no period to count it for.
    idle = void & (~known | undated.all(axis=1)) if layout.values else ~known & undated.all(axis=1)
    if idle.any():
        table.note(
            f"skipped {counted(int(idle.sum()), 'row')} with no value and no known "
            f"unit or period (row {listing(table.rows[idle], 4)})."
        )
    if layout.column:
        with problems.gathering():
            table.refuse([layout.column], np.where(known & ~idle, faults, "")[:, None])
    elif layout.year and layout.periods[0][0] == ROW_YEAR:
        check_single_year(table, layout.year)
    values = {}
    if layout.values:
        with problems.gathering():
            values = _values(table, layout, current & known[:, None])
    kept = (current | (undated & ~known[:, None])) & ~idle[:, None]
    rows = np.nonzero(kept)[0]
    origin = {"file": table.files, "id": table.text(id)}
    return pd.DataFrame(
        {name: pd.Series(texts[rows], dtype=object) for name, texts in origin.items()}
        | {"row": table.rows[rows], "unit": units[rows]}
        | {name: cells[kept] for name, cells in (periods._asdict() | values).items()}
    )


def _periods(table: Table, layout: TimeLayout) -> tuple[Periods, np.ndarray]:
    """(rows, period columns) arrays, and why each row's period is unreadable."""
    year, per_year, number = (np.tile(part, (len(table), 1)) for part in np.array(layout.periods).T)
    if layout.column is None:
        year[year == ROW_YEAR] = layout.year or 0
        return Periods(year, per_year, number), np.full(len(table), "", dtype=object)
    own, faults = parse_periods(table.cells[:, table.position(layout.column)], order_matters=False)
    if layout.periods[0][1] == YEAR:
        return Periods(*(part[:, None] for part in own)), faults
    return Periods(year + own.year[:, None], per_year, number), faults


def _void(table: Table, layout: TimeLayout) -> np.ndarray:
    """The rows with no count at all."""
    void = np.ones(len(table), dtype=bool)
    for column in layout.values.get("count", []):
        codes, distinct = pd.factorize(table.cells[:, table.position(column)])
        void &= np.array([isinstance(cell, str) and is_missing(cell) for cell in distinct], dtype=bool)[codes]
    return void


def _values(table: Table, layout: TimeLayout, needed: np.ndarray) -> dict[str, np.ndarray]:
    problems, read = Problems(), {}
    for key, columns in layout.values.items():
        with problems.gathering():
            read[key] = table.interval_block(columns, needed)
    problems.raise_any()
    count = read["count"].value
    values = {"count": count}
    for key, within in (("lower", read["count"].lower), ("upper", read["count"].upper)):
        if key in read:
            values[key] = _dashes_as_count(table, layout.values[key], read[key].value, count, needed)
        elif not np.isnan(within[needed]).all():
            values[key] = within
    lower, upper = (values.get(key, np.full_like(count, np.nan)) for key in ("lower", "upper"))
    faults = np.full(count.shape, "", dtype=object)
    faults[needed & ((lower < 0) | (lower > count) | (count > upper) | (lower > upper))] = (
        "has bounds out of order; they must satisfy 0 <= lower <= count <= upper"
    )
    faults[needed & (count < 0)] = "is negative; correct it, or leave it empty if unknown"
    table.refuse(layout.values["count"], faults)
    return values


def _dashes_as_count(
    table: Table, columns: list[str], bounds: np.ndarray, count: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """The World Malaria Report writes a dash for a bound that equals the count."""
    dashes = needed & np.isnan(bounds) & ~np.isnan(count)
    cells = table.cells[:, [table.position(column) for column in columns]]
    dashes[dashes] = [is_dash(str(cell)) for cell in cells[dashes]]
    if dashes.any():
        table.note(
            f"read a dash as the count itself in {counted(int(dashes.sum()), 'cell')} of "
            f"{listing(map(repr, columns), 3)}."
        )
    return np.where(dashes, count, bounds)


def _report_unmatched(entries: pd.DataFrame, path: str, index: UnitIndex, notes: Notes) -> None:
    lost = entries[entries["unit"] == NO_UNIT]
    if lost.empty:
        return
    rows = counted(len(lost.drop_duplicates(["file", "row"])), "row")
    stake = f" with {_cases(lost['count'].sum())} of {_cases(entries['count'].sum())} cases" if "count" in lost else ""
    summary = f"{rows}{stake} matching no unit: {_describe_unmatched(lost, index)}"
    if index.matching.unmatched == "drop" and len(lost) < len(entries):
        notes.append(f"{path}: dropped {summary}.")
        return
    named = [text for text in lost["id"].unique() if text]
    advice = index.advice(named) if named else ""
    last = (
        'set unmatched = "drop" to leave them out'
        if len(lost) < len(entries)
        else "check that id names the right column"
    )
    raise InputError(f"{path}: has {summary}. Correct them, {advice}or {last}")


def _describe_unmatched(lost: pd.DataFrame, index: UnitIndex) -> str:
    """The ids with most cases first."""
    groups = lost.reindex(columns=["id", "file", "row", "count"]).groupby("id", sort=False)
    ids = groups.agg({"file": "first", "row": "first", "count": "sum"})
    ids = ids.sort_values("count", ascending=False, kind="stable")
    described = []
    for text, file, row, cases in ids.head(_MOST_LISTED).itertuples():
        details = [f"{file}, row {row}" if lost["file"].nunique() > 1 else f"row {row}"]
        if "count" in lost:
            details.append("1 case" if cases == 1 else f"{_cases(cases)} cases")
        if text and (close := index.nearest(text)):
            details.append(f"nearest {close!r}")
        described.append(f"{repr(text) if text else 'no id'} ({'; '.join(details)})")
    return listing([*described, *ids.index[_MOST_LISTED:]], _MOST_LISTED)


def _cases(number: float) -> str:
    return f"{number:,.1f}".removesuffix(".0")
