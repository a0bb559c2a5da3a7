"""DHIS2 downloads, long or pivoted, and their sums as yearly reports."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd

from mapcube.io.tables import Table, TableSource, read_tables, tidy
from mapcube.io.tables.cells import is_number
from mapcube.io.tables.figures.entries import Entries, Rules, Wanted, entries_of
from mapcube.io.tables.figures.sums import by_month, by_period, by_year, no_row
from mapcube.io.tables.figures.time_layout import period_columns
from mapcube.io.tables.figures.values import Columns, Value
from mapcube.io.tables.header import Heading
from mapcube.io.tables.ids import UnitIndex
from mapcube.io.tables.kinds.reports import publication_date
from mapcube.io.tables.rows import fill_blocks, keep_where, without_remarks
from mapcube.io.tables.spelling import column_key, nearest, of_each
from mapcube.messages import InputError, Note, Notes, counted, listing, noted, routine
from mapcube.quantities.report_columns import COUNTS
from mapcube.quantities.unit_frames import KEYS

_KIND = "a DHIS2 table"
_UNIT = ("Organisation unit", "organisationunitname", "orgunit", "Org unit", "ou", "organisationunitid")
_PERIOD = ("periodid", "Period", "pe", "periodname")
_ELEMENT = ("Data", "dataname", "dataelement", "Data element", "dx", "dataid")
_CATEGORY = re.compile("(cat|attr)[a-z]* ?opt[a-z]* ?combo|co|ao")
_NO_DIMENSION = re.compile(r"org|period|data|value|stored|last|created|comment|follow|flw|deleted|(dx|pe|ou)$")
_USUAL = Rules(id="")
_VALUE, _OF_ELEMENT = "Value", "@element"


def read_dhis2(
    source: TableSource,
    notes: Notes,
    *,
    elements: Collection[str],
    rules: Rules = _USUAL,
    units: UnitIndex | None = None,
    years: Sequence[int] | None = None,
    texts: Mapping[str, str] = {},
) -> Entries:
    """The `count` of each unit, `element`, period and text of the columns `texts`. Categories are added up.

    `rules.id` names the column of organisation units, or is "" for the usual one.
    """
    if not elements or isinstance(elements, str):
        raise InputError(f"{source.path}: elements is no list of data elements; name those to read")
    wanted = {column_key(element): element for element in elements}
    tables = read_tables(source, notes, [rules.id, *_UNIT, *_PERIOD, *_ELEMENT])
    for k, table in enumerate(tables):
        keys = rules.id or _unit_column(table, units), tidy.find_column(table, _PERIOD), _element_column(table, wanted)
        tables[k] = fill_blocks(table, list(filter(None, keys)), list(rules.where))
    tables = [without_remarks(table) for table in keep_where(tables, rules.where)]
    if not any(map(len, tables)):
        raise InputError(f"{source.path}: has a header but no rows; export it again with its data")
    long = [_long(table, wanted) for table in tables]
    for table, column in product(long, texts.values()):
        table.position(column)
    _refuse_unseen(long, tables, elements, source.path)
    rules_by_table = [
        replace(rules, id=rules.id or _unit_column(table, units), year=tidy.find_column(table, _PERIOD))
        for table in long
    ]
    parts = [name for table in tables for name in _dimensions(table, rules.id)]
    asked = Wanted({"count": Value(_VALUE)}, years, {"element": _OF_ELEMENT, **texts}, parts)
    entries = entries_of(list(zip(long, rules_by_table, strict=True)), source.path, asked, units, notes)
    given = entries.frame.dropna(subset="count")  # a pivot table has a blank where the long one has no row
    entries = by_period(replace(entries, frame=given), rules, notes, ["element", *texts])
    _note_total_unit(entries.frame, source.path, notes)
    return entries


def read_dhis2_facilities(
    source: TableSource,
    rules: Rules,
    units: UnitIndex,
    notes: Notes,
    *,
    facility: str,
    values: Mapping[str, Columns],
    texts: Mapping[str, str],
    years: Sequence[int],
) -> pd.DataFrame:
    """As `read_facility_months`, where each of the `values` is the sum of some data elements."""
    texts = {"facility": facility, **texts}
    sums = {name: Value(columns).names for name, columns in values.items()}
    elements = list(dict.fromkeys(element for terms in sums.values() for element in terms))
    entries = read_dhis2(source, notes, elements=elements, rules=rules, units=units, years=years, texts=texts)
    rows = by_month(entries, rules, notes, ["element", *texts])
    wide = rows.pivot(index=["unit_id", "year", "month", *texts], columns="element", values="count")
    return pd.DataFrame(
        {name: wide.reindex(columns=terms).sum(axis=1, min_count=1) for name, terms in sums.items()}
    ).reset_index()


def elements_of(table: Table) -> list[str]:
    """The data elements of a download that has a row for each; none for any other table."""
    column = tidy.find_column(table, _ELEMENT)
    return list(filter(None, pd.unique(table.text(column)))) if column and table.has(_VALUE) else []


def dhis2_reports(
    entries: Entries,
    notes: Notes,
    *,
    elements: Mapping[str, str],
    name: str = "DHIS2",
    published: str | int | None = None,
    absent: Literal["unknown", "zero"] = "unknown",
    partial: Literal["unknown", "keep"] = "unknown",
) -> pd.DataFrame:
    """Yearly reports from `read_dhis2`. `elements` maps each to a report column; several may share one.

    DHIS2 leaves zeros out, so `absent` says what a missing period means in a unit that reported that year.
    """
    tidy.refuse_unknown(elements.values(), COUNTS, f"{name}: elements")
    if absent not in ("unknown", "zero"):
        raise InputError(f'{name}: absent = {absent!r} is not known; use "unknown" or "zero"')
    if unread := sorted(set(elements) - set(entries.frame["element"].unique())):
        raise InputError(f"{name}: has no value of {listing(map(repr, unread))}; read it, or drop it from elements")
    rules = Rules(absent=absent, partial=partial)
    yearly = by_year(entries, rules, notes, ["element"]).assign(listed=1).pivot(index=KEYS, columns="element")
    sums = yearly["count"]
    collected = sums.notna().groupby("year").transform("any")
    if gaps := int((lacking := collected & yearly["listed"].isna()).sum().sum()):
        said = no_row(counted(gaps, "yearly sum"), rules)
        notes.append(noted(said, share=gaps / collected.sum().sum(), of="its sums").about(name))
    sums = sums.mask(lacking & (absent == "zero"), 0)[collected.any(axis=1)]
    columns = {
        column: sums[[element for element in elements if elements[element] == column]].sum(axis=1, skipna=False)
        for column in elements.values()
    }
    return pd.DataFrame(columns).reset_index().assign(source=name, published=publication_date(published))


def _long(table: Table, wanted: Mapping[str, str]) -> Table:
    """A row for each value of the wanted elements. Element and period are each in a column or in the heading."""
    period, element = tidy.find_column(table, _PERIOD), _element_column(table, wanted)
    if element:
        table = _wanted_rows(table, element, wanted)
    columns = _value_columns(table, wanted, bool(element), bool(period))
    positions = [table.position(column) for column in columns]
    kept = [k for k, name in enumerate(table.columns) if k not in positions and column_key(name) != column_key(_VALUE)]
    long = table.select(np.tile(np.arange(len(table)), len(columns))) if len(columns) != 1 else table
    of_heading = np.array(list(columns.values()), dtype=object).reshape(-1, 2).repeat(len(table), axis=0)
    added = {_VALUE: table.cells[:, positions].T.ravel(), _OF_ELEMENT: of_heading[:, 0]}
    if element:
        added[_OF_ELEMENT] = np.array([wanted[key] for key in _keys(long, element)], dtype=object)
    if not period:
        added[_PERIOD[0]] = of_heading[:, 1]
    headings = [*(table.headings[position] for position in kept), *map(Heading, added)]
    return replace(long, headings=headings, cells=np.column_stack([long.cells[:, kept], *added.values()]))


def _unit_column(table: Table, units: UnitIndex | None) -> str:
    """A download may have both names and ids; take the one that fits the units."""
    first, present = tidy.need_column(table, _UNIT, _KIND), list(filter(table.has, _UNIT))
    if units is None or len(present) == 1:
        return first
    return max(present, key=lambda column: (units.units(table, column, np.zeros(len(table), bool)) >= 0).sum())


def _dimensions(table: Table, id: str) -> list[str]:
    """The columns that split a value: categories, and the organisation units if `id` names a level above them."""
    found = [name for name in table.columns if _CATEGORY.fullmatch(column_key(name))]
    if table.has(_VALUE) and tidy.find_column(table, _ELEMENT):
        others = ((k, name) for k, name in enumerate(table.columns) if not _NO_DIMENSION.match(column_key(name)))
        found += [name for k, name in others if not all(map(is_number, filter(None, pd.unique(table.cells[:, k]))))]
    of_units = [table.columns[table.position(name)] for name in _UNIT if table.has(name)]
    is_above = (
        id and not column_key(id).startswith("organisation") and table.columns[table.position(id)] not in of_units
    )
    return found + of_units if is_above else found


def _wanted_rows(table: Table, element: str, wanted: Mapping[str, str]) -> Table:
    names = table.text(element)
    tidy.refuse_rows(table, element, names == "", "names no data element; fill it in")
    other = ~pd.Index(_keys(table, element)).isin(wanted)
    if other.any():
        rows, shown = counted(other.sum(), "row"), listing(map(repr, pd.unique(names[other])))
        table.note(routine("left out {rows} of other elements: {elements}.", rows=rows, elements=shown))
    table = table.select(~other)
    if table.has("Denominator"):
        rate = ~np.isin(np.nan_to_num(table.numbers("Denominator")), (0, 1))
        tidy.refuse_rows(table, element, rate, "is a rate, which cannot be added up; choose counts")
    return table


def _element_column(table: Table, wanted: Mapping[str, str]) -> str | None:
    """A pivot download has both names and ids; take the one that the user wrote."""
    present = [column for column in _ELEMENT if table.has(column)]
    return max(present, key=lambda column: pd.Index(_keys(table, column)).isin(wanted).sum(), default=None)


def _value_columns(
    table: Table, wanted: Mapping[str, str], has_element: bool, has_period: bool
) -> dict[str, tuple[str, str]]:
    """Each column of values, with the element and the period that its heading gives."""
    if has_element and has_period:
        return {tidy.need_column(table, [_VALUE], _KIND): ("", "")}
    if has_period:
        return {column: (wanted[key], "") for column in table.columns if (key := column_key(column)) in wanted}
    columns = {
        column: (element, column_key(column).removeprefix(key).removesuffix(key).strip())
        for key, element in ({"": ""} if has_element else wanted).items()
        for column in period_columns(table, key or "{year}").values()
    }
    if not columns and len(wanted) == 1 and (bare := period_columns(table, "{year}")):
        (element,) = wanted.values()
        table.note(Note("names no data element, so its values were read as {element!r}.", element=element))
        columns = {column: (element, column) for column in bare.values()}
    if not columns:
        raise InputError(
            f"{table.name}: has no column of periods, and no heading with a period and one of the elements; "
            f"its columns are {listing(map(repr, table.columns), 12)}. Download it by period"
        )
    return columns


def _keys(table: Table, column: str) -> np.ndarray:
    return of_each(table.text(column), column_key)


def _refuse_unseen(long: list[Table], tables: list[Table], elements: Collection[str], path: str) -> None:
    seen = {element for table in long for element in pd.unique(table.cells[:, table.position(_OF_ELEMENT)])}
    if unseen := [element for element in elements if element not in seen]:
        held = {text for table in tables for column in filter(table.has, _ELEMENT) for text in table.text(column)}
        names = sorted(held or {column for table in tables for column in table.columns})
        shown = (
            f"{element!r}" + (f" (the nearest is {close!r})" if (close := nearest(element, names)) else "")
            for element in unseen
        )
        raise InputError(f"{path}: has no data element {listing(shown)}; choose among {listing(map(repr, names), 20)}")


def _note_total_unit(values: pd.DataFrame, path: str, notes: Notes) -> None:
    """Units are never added together here, but a user who does so should know."""
    by_unit = values.groupby("unit_id", observed=True)["count"].sum()
    if len(by_unit) > 2 and by_unit.max() > 0 and np.isclose(2 * by_unit.max(), by_unit.sum()):
        note = Note("{unit!r} is the sum of the other units; it stays a unit of its own.", unit=by_unit.idxmax())
        notes.append(note.about(path))
