"""DHIS2 downloads, long or pivoted, and their sums as yearly reports."""

from collections.abc import Collection, Mapping
from typing import Literal

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, counted, listing
from mapcube.io.tables import Table, TableSource, read_tables, tidy
from mapcube.io.tables.countries import note_set_aside
from mapcube.io.tables.ids import UnitIndex
from mapcube.io.tables.kinds.reports import publication_date, refuse_unknown
from mapcube.io.tables.periods import PERIOD_NAMES, Periods, parse_period
from mapcube.io.tables.rows import fill_blocks, keep_where, without_remarks
from mapcube.io.tables.spelling import column_key, nearest
from mapcube.surveillance_columns import COUNTS

_KIND = "a DHIS2 table"
_UNIT = ("Organisation unit", "organisationunitname", "orgunit", "Org unit", "ou", "organisationunitid")
_PERIOD = ("periodid", "Period", "pe", "periodname")
_ELEMENT = ("Data", "dataname", "dataelement", "Data element", "dx", "dataid")
_CATEGORIES = (
    "categoryoptioncombo",
    "Category option combo",
    "attributeoptioncombo",
    "Attribute option combo",
)
_TOTALS = ("total", "subtotal", "grand total")
_PERIOD_KEYS = list(Periods._fields)


def read_dhis2(
    source: TableSource,
    notes: Notes,
    *,
    elements: Collection[str],
    id: str | None = None,
    units: UnitIndex | None = None,
) -> pd.DataFrame:
    """The counts of these data elements: unit_id, element, year, per_year (12 for months), number, value.

    `id` names the column of organisation units, if it is not the usual one. Categories are added up.
    """
    if not elements or isinstance(elements, str):
        raise InputError(f"{source.path}: elements is no list of data elements; name those to read")
    where = units.matching.where if units else {}
    wanted = {column_key(element): element for element in elements}
    tables = read_tables(source, notes, [id or "", *_UNIT, *_PERIOD, *_ELEMENT])
    tables = [fill_blocks(table, list(filter(None, _labels(table, wanted, id))), list(where)) for table in tables]
    tables = [without_remarks(table) for table in keep_where(tables, where)]
    frames = [frame for table in tables for frame in _entries(table, wanted, id, units)]
    if not any(map(len, tables)):
        raise InputError(f"{source.path}: has a header but no rows; export it again with its data")
    _refuse_unseen(frames, tables, elements, source.path)
    keys = ["unit_id", "element", *_PERIOD_KEYS]
    remedy = "keep one row, or set id to a column that tells units of the same name apart"
    entries = tidy.combine([frame.dropna(subset="value") for frame in frames], [*keys, "category"], source.path, remedy)
    values = entries.groupby(keys, as_index=False)["value"].sum()
    _note_total_unit(values, source.path, notes)
    return values


def dhis2_reports(
    values: pd.DataFrame,
    notes: Notes,
    *,
    elements: Mapping[str, str],
    name: str = "DHIS2",
    published: str | int | None = None,
    absent: Literal["unknown", "zero"] = "unknown",
) -> pd.DataFrame:
    """Yearly reports from `read_dhis2`. `elements` maps each to a report column; several may share one.

    DHIS2 leaves zeros out, so `absent` says what a missing period means in a unit that reported that year.
    """
    refuse_unknown(list(elements.values()), COUNTS, f"{name}: elements")
    if absent not in ("unknown", "zero"):
        raise InputError(f'{name}: absent = {absent!r} is not known; use "unknown" or "zero"')
    if unread := sorted(set(elements) - set(values["element"])):
        raise InputError(f"{name}: has no value of {listing(map(repr, unread))}; read it, or drop it from elements")
    values = _whole_years(values[values["element"].isin(list(elements))], name, notes)
    yearly = values.groupby(["unit_id", "year", "element"]).agg(
        value=("value", "sum"), periods=("number", "size"), per_year=("per_year", "first")
    )
    sums = yearly["value"].unstack().reindex(columns=list(elements))
    whole = (yearly["periods"] >= yearly["per_year"]).unstack(fill_value=False)
    whole = whole.reindex(columns=list(elements), fill_value=False)
    collected = sums.notna().groupby("year").transform("any")
    if gaps := int((collected & ~whole).sum().sum()):
        outcome = "read as zero" if absent == "zero" else 'so they are unknown; absent = "zero" reads it as zero'
        notes.append(f"{name}: a period is absent from {counted(gaps, 'yearly sum')}, {outcome}.")
    sums = sums.fillna(0).where(collected if absent == "zero" else whole)
    columns = {
        column: sums[[each for each in elements if elements[each] == column]].sum(axis=1, skipna=False)
        for column in elements.values()
    }
    return pd.DataFrame(columns).reset_index().assign(source=name, published=publication_date(published))


def _entries(table: Table, wanted: Mapping[str, str], id: str | None, units: UnitIndex | None) -> list[pd.DataFrame]:
    """A frame for each column of values. Element and period are each in a column or in the heading."""
    unit, period, element = _labels(table, wanted, id)
    table = _without_totals(table, [column for column in (unit, period, element) if column])
    if element:
        table = _wanted_rows(table, element, wanted)
    columns = _value_columns(table, wanted, bool(element), bool(period))
    table, ids = tidy.unit_rows(table, unit, units, list(columns))
    if not columns:
        return []
    rows = tidy.located(table, unit_id=ids, category=_category(table))
    if element:
        rows["element"] = [wanted[key] for key in _keys(table, element)]
    if period:
        rows = rows.assign(**table.periods(period)._asdict())
    values = tidy.count_block(table, list(columns)).T
    return [rows.assign(**heading, value=value) for heading, value in zip(columns.values(), values, strict=True)]


def _labels(table: Table, wanted: Mapping[str, str], id: str | None) -> tuple[str, str | None, str | None]:
    """The columns of units, periods and elements."""
    unit = id or tidy.need_column(table, _UNIT, _KIND)
    return unit, tidy.find_column(table, _PERIOD), _element_column(table, wanted)


def _wanted_rows(table: Table, element: str, wanted: Mapping[str, str]) -> Table:
    names = table.text(element)
    tidy.refuse_rows(table, element, names == "", "names no data element; fill it in")
    other = ~np.isin(_keys(table, element), list(wanted))
    if other.any():
        shown = listing(map(repr, pd.unique(names[other])))
        table.note(f"left out {counted(int(other.sum()), 'row')} of other elements: {shown}.")
    table = table.select(~other)
    if table.has("Denominator"):
        rate = np.nan_to_num(table.numbers("Denominator"), nan=1) != 1
        tidy.refuse_rows(table, element, rate, "is a rate, which cannot be added up; choose counts")
    return table


def _element_column(table: Table, wanted: Mapping[str, str]) -> str | None:
    """A pivot download has both names and ids; take the one that the user wrote."""
    present = [column for column in _ELEMENT if table.has(column)]
    return max(present, key=lambda column: np.isin(_keys(table, column), list(wanted)).sum(), default=None)


def _value_columns(
    table: Table, wanted: Mapping[str, str], has_element: bool, has_period: bool
) -> dict[str, dict[str, object]]:
    """Each column of values, with what its heading says about them."""
    if has_element and has_period:
        return {tidy.need_column(table, ["Value"], _KIND): {}}
    if has_period:
        return {column: {"element": wanted[key]} for column in table.columns if (key := column_key(column)) in wanted}
    prefixes = {"": ""} if has_element else wanted
    columns: dict[str, dict[str, object]] = {}
    for column in table.columns:
        heading = column_key(column)
        for key, element in prefixes.items():
            rest = heading.removeprefix(key) if heading.startswith(key) else heading.removesuffix(key)
            if (has_element or rest != heading) and (period := parse_period(rest.strip())):
                columns[column] = dict(zip(_PERIOD_KEYS, period, strict=True))
                columns[column] |= {"element": element} if element else {}
    if not columns:
        raise InputError(
            f"{table.name}: has no column of periods, and no heading with a period and one of the elements; "
            f"its columns are {listing(map(repr, table.columns), 12)}. Download it by period"
        )
    return columns


def _keys(table: Table, column: str) -> np.ndarray:
    codes, distinct = pd.factorize(table.text(column))
    return np.array([column_key(text) for text in distinct], dtype=object)[codes]


def _category(table: Table) -> np.ndarray | str:
    parts = [table.text(column) + " " for column in _CATEGORIES if table.has(column)]
    return np.sum(parts, axis=0) if parts else ""


def _without_totals(table: Table, labels: list[str]) -> Table:
    for column in (*labels, *filter(table.has, _CATEGORIES)):
        totals = np.isin(_keys(table, column), _TOTALS)
        note_set_aside(table, table.text(column), totals)
        table = table.select(~totals)
    return table


def _refuse_unseen(frames: list[pd.DataFrame], tables: list[Table], elements: Collection[str], path: str) -> None:
    seen = {element for frame in frames for element in frame["element"].unique()}
    if unseen := [element for element in elements if element not in seen]:
        held = {text for table in tables for column in filter(table.has, _ELEMENT) for text in table.text(column)}
        names = sorted(held or {column for table in tables for column in table.columns})
        shown = (
            f"{each!r}" + (f" (the nearest is {close!r})" if (close := nearest(each, names)) else "") for each in unseen
        )
        raise InputError(f"{path}: has no data element {listing(shown)}; choose among {listing(map(repr, names), 20)}")


def _note_total_unit(values: pd.DataFrame, path: str, notes: Notes) -> None:
    """Units are never added together here, but a user who does so should know."""
    by_unit = values.groupby("unit_id")["value"].sum()
    if len(by_unit) > 2 and by_unit.max() > 0 and np.isclose(2 * by_unit.max(), by_unit.sum()):
        notes.append(f"{path}: {by_unit.idxmax()!r} is the sum of the other units; it stays a unit of its own.")


def _whole_years(values: pd.DataFrame, name: str, notes: Notes) -> pd.DataFrame:
    """Part of a year would pass for a fall in cases, so a year that the download only enters is left out."""
    kinds = values.groupby(["year", "element"])["per_year"].unique()
    for (year, element), found in kinds.items():
        if len(found) > 1:
            periods = " and ".join(f"{PERIOD_NAMES[kind]}s" for kind in sorted(found))
            raise InputError(f"{name}: {element!r} in {year} has {periods}, which overlap; download one kind")
    year = values["year"]
    begun = (year > year.min()) | (values["number"] == 1).groupby(year).transform("any")
    ended = (year < year.max()) | (values["number"] >= values["per_year"]).groupby(year).transform("any")
    if partial := sorted(year[~(begun & ended)].unique()):
        if not (begun & ended).any():
            raise InputError(f"{name}: covers only part of {listing(partial)}; download whole calendar years")
        notes.append(f"{name}: left out {listing(partial)}, which the download covers only in part.")
    return values[begun & ended]
