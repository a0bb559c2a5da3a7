"""A user's own table of surveillance reports."""

from collections.abc import Mapping
from pathlib import PurePath

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, Problems, listing
from mapcube.io.tables import tidy
from mapcube.io.tables.countries import Countries
from mapcube.io.tables.ids import UnitIndex
from mapcube.io.tables.periods import YEAR
from mapcube.io.tables.reader import Table, TableSource, read_tables
from mapcube.io.tables.rows import data_rows
from mapcube.io.tables.spelling import nearest
from mapcube.io.tables.year_columns import years_as_rows
from mapcube.surveillance_columns import COUNTS, FIGURES, FRACTIONS, KEYS, PUBLISHED

_COLUMNS = (*KEYS, PUBLISHED, *FIGURES)


def read_reports(
    source: TableSource,
    notes: Notes,
    *,
    columns: Mapping[str, str] | None = None,
    units: UnitIndex | Countries | None = None,
    name: str | None = None,
    published: str | None = None,
) -> pd.DataFrame:
    """A row per source, unit and year, with the columns of `mapcube.surveillance_columns` that the files have.

    `columns` maps a report column to the file's name for it. `name` (by default the file's) and `published`
    stand in for columns `source` and `published` that a file lacks.
    """
    columns = dict(columns or {})
    refuse_unknown(list(columns), _COLUMNS, f"{source.path}: columns")
    where = units.matching.where if isinstance(units, UnitIndex) else {}
    columns = {"unit_id": "unit_id", "year": "year"} | columns
    tables = read_tables(source, notes, [*columns.values(), *where])
    date = publication_date(published)
    frames = [
        _file_reports(table, columns, units, name or PurePath(table.name).name, date)
        for table in data_rows(tables, [columns["unit_id"], columns["year"]], where)
    ]
    return tidy.combine(frames, list(KEYS), source.path, "keep one row, or tell them apart by source")


def refuse_unknown(names: list[str], known: tuple[str, ...], setting: str) -> None:
    problems = Problems()
    for name in names:
        if name not in known:
            close = nearest(name, known)
            remedy = f"the nearest is {close!r}" if close else f"use one of {listing(known, len(known))}"
            problems.add(f"{setting} names {name!r}, which is no report column that it can fill; {remedy}")
    problems.raise_any()


def publication_date(published: str | int | None) -> pd.Timestamp:
    date = pd.to_datetime(str(published or ""), format="ISO8601", errors="coerce", utc=True)
    if published and pd.isna(date):
        raise InputError(f"published = {published!r} is no date; write it like 2016 or 2016-12-31")
    return date.tz_localize(None)


def _file_reports(
    table: Table,
    columns: Mapping[str, str],
    units: UnitIndex | Countries | None,
    name: str,
    date: pd.Timestamp,
) -> pd.DataFrame:
    labels = [columns.get(each, each) for each in ("unit_id", "source", PUBLISHED)]
    mapped = [columns[each] for each in FIGURES if each in columns]
    figures = [columns.get(each, each) for each in FIGURES]
    table = years_as_rows(table, columns["year"], labels, figures, mapped[0] if len(mapped) == 1 else None)
    found = _find_columns(table, columns)
    counts = [found[each] for each in ("total", "confirmed", *COUNTS) if each in found]
    table, ids = tidy.unit_rows(table, found["unit_id"], units, counts[:1])
    periods = table.periods(found["year"])
    cause = "is not a whole year; add the periods up into a row per year"
    tidy.refuse_rows(table, found["year"], periods.per_year != YEAR, cause)
    if "source" in found:
        tidy.refuse_rows(table, found["source"], table.text(found["source"]) == "", "names no source; add one")
    return tidy.located(
        table,
        unit_id=ids,
        year=periods.year.astype(np.int64),
        source=table.text(found["source"]) if "source" in found else name,
        published=tidy.dates(table, found[PUBLISHED]) if PUBLISHED in found else date,
        **_figures(table, {column: own for column, own in found.items() if column in FIGURES}),
    )


def _find_columns(table: Table, columns: Mapping[str, str]) -> dict[str, str]:
    """The file's name for each report column. One that is mapped no longer stands for its own name."""
    taken = {table.position(own) for own in columns.values()}
    named = {each: each for each in _COLUMNS if table.has(each) and table.position(each) not in taken}
    found = {**named, **columns}
    if not set(found) & set(FIGURES):
        raise InputError(f"{table.name}: has no report column such as confirmed or total; map one with columns")
    used = {table.position(own) for own in found.values()}
    if unused := [repr(own) for position, own in enumerate(table.columns) if position not in used]:
        table.note(f"did not use the columns {listing(unused, 20)}; columns maps them to report columns.")
    return found


def _figures(table: Table, found: Mapping[str, str]) -> dict[str, np.ndarray]:
    problems, figures = Problems(), {}
    for column, own in found.items():
        with problems.gathering():
            figures[column] = values = tidy.count_block(table, [own])[:, 0]
            if column in FRACTIONS:
                tidy.refuse_rows(table, own, values > 1, "is above 1; give a fraction, not a percentage")
    problems.raise_any()
    return figures
