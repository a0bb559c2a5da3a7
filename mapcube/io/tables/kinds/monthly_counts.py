"""Cases by site and month, from a long or wide table or a DHIS2 download."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, counted, listing
from mapcube.io.files import short_name
from mapcube.io.providers.dhis2 import read_dhis2
from mapcube.io.tables import tidy
from mapcube.io.tables.cells import is_missing
from mapcube.io.tables.ids import UnitIndex
from mapcube.io.tables.kinds.sites import SiteColumns, sites_in
from mapcube.io.tables.periods import DAY, MONTH, PERIOD_NAMES, Periods, month_number
from mapcube.io.tables.reader import Table, TableSource, read_table
from mapcube.io.tables.rows import fill_blocks, keep_where
from mapcube.io.tables.spelling import whole_number
from mapcube.io.tables.time_layout import ROW_YEAR, find_time_layout

_MONTH_COLUMNS = ("month", "mois", "mes", "period", "periode", "date")
_YEAR_COLUMNS = ("year", "annee", "ano")
_KEYS = ["unit_id", "year", "month"]

Absent = Literal["unknown", "zero"]


@dataclass(frozen=True)
class MonthlyColumns(SiteColumns):
    """The field names are the user's config keys."""

    count: str | None = None
    month: str | None = None
    year: str | int | None = None
    covariates: Sequence[str] = ()
    absent: Absent = "unknown"
    repeated: Literal["refuse", "sum"] = "refuse"
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class MonthlyCounts:
    """Arrays are (12, sites, years), with NaN where nothing is known."""

    sites: pd.DataFrame  # unit_id, name, longitude and latitude, in order of id
    counts: np.ndarray
    covariates: dict[str, np.ndarray]


def read_monthly_table(
    source: TableSource,
    columns: MonthlyColumns,
    years: Sequence[int],
    notes: Notes,
    known: tuple[pd.DataFrame, UnitIndex] | None = None,
) -> MonthlyCounts:
    """`known` has the sites and their index, if the table's own rows do not place them."""
    named = [columns.id, columns.count, columns.month, columns.year, *columns.covariates, *columns.where]
    table = read_table(source, notes, [name for name in named if isinstance(name, str)])
    month = columns.month or tidy.find_column(table, _MONTH_COLUMNS)
    year = columns.year or tidy.find_column(table, _YEAR_COLUMNS)
    keys = [key for key in (columns.id, year, month) if isinstance(key, str)]
    (table,) = keep_where([fill_blocks(table, keys, list(columns.where))], columns.where)
    if not len(table):
        raise InputError(f"{table.name}: has a header but no rows; export it again with its data")
    table, ids = tidy.unit_rows(table, columns.id, known[1] if known else None)
    entries = _long(table, columns, month, year, years) if month else _wide(table, columns, years)
    rows = entries.pop("position")
    entries = entries.assign(unit_id=ids[rows], _file=table.files[rows], _row=table.rows[rows])
    entries = _once_each(_in_years(entries, years, source.path, notes), columns.repeated, source.path, notes)
    sites = known[0] if known else sites_in(table, ids, columns)
    if empty := int(entries["count"].isna().sum()):
        table.note(f"an empty cell, dash or NA leaves {counted(empty, 'monthly count')} unknown.")
    counts = _counts([entries], sites, years, columns.absent, source.path, notes)
    covariates = {name: _array(entries, k, sites, years) for k, name in enumerate(columns.covariates)}
    return MonthlyCounts(sites, counts, covariates)


def read_monthly_dhis2(
    source: TableSource,
    elements: Sequence[str],
    id: str | None,
    absent: Absent,
    years: Sequence[int],
    notes: Notes,
    known: tuple[pd.DataFrame, UnitIndex],
) -> MonthlyCounts:
    """The cases are the sum of the `elements`."""
    values = read_dhis2(source, notes, elements=elements, id=id, units=known[1])
    _require_months(values["per_year"].to_numpy(), source.path)
    entries = _in_years(values.rename(columns={"number": "month", "value": "count"}), years, source.path, notes)
    by_element = [own for _, own in entries.groupby("element")]
    return MonthlyCounts(known[0], _counts(by_element, known[0], years, absent, source.path, notes), {})


def _long(
    table: Table, columns: MonthlyColumns, month: str, year: str | int | None, years: Sequence[int]
) -> pd.DataFrame:
    """A row for each of the table's, with covariates under their numbers, which no other column's name can be."""
    count = columns.count or tidy.find_column(table, ("cases", "count"))
    if count is None:
        raise InputError(f"{table.name}: set count to the column of cases, one of {listing(table.columns, 30)}")
    texts = table.text(month)
    plain = {text: _calendar_month(text) for text in pd.unique(texts)}
    numbers = np.array([plain[text] for text in texts], int)
    if 2 * np.count_nonzero(numbers) > len(numbers):
        tidy.refuse_rows(table, month, numbers == 0, "is no month; write 1 to 12, or its name")
        when = _row_years(table, year, years), numbers
    else:
        when = _months_of(table.periods(month), table.name)
    entries = {"position": np.arange(len(table)), "year": when[0], "month": when[1]}
    covariates = {k: table.numbers(name) for k, name in enumerate(columns.covariates)}
    return pd.DataFrame({**entries, "count": tidy.count_block(table, [count])[:, 0]}).join(pd.DataFrame(covariates))


def _wide(table: Table, columns: MonthlyColumns, years: Sequence[int]) -> pd.DataFrame:
    """A column for each month: either of one year, or of the row's."""
    dated = sum(map(bool, map(_heading_has_month, table.columns)))
    if dated < 2:
        raise InputError(
            f"{table.name}: has no column of months, nor a column for each month; set month to one of "
            f"{listing(map(repr, table.columns), 30)}"
        )
    if columns.covariates:
        raise InputError(f"{table.name}: has a column for each month, so it holds no covariates; use a row a month")
    layout = find_time_layout(table, columns.id, {"count": columns.count or ""}, columns.year, years)
    year, per_year, month = (np.tile(own, (len(table), 1)) for own in np.array(layout.periods).T)
    if (year == ROW_YEAR).any():
        year += _row_years(table, layout.column or layout.year, years)[:, None]
    when = _months_of(Periods(year.ravel(), per_year.ravel(), month.ravel()), table.name)
    position, counts = np.repeat(np.arange(len(table)), year.shape[1]), tidy.count_block(table, layout.values["count"])
    return pd.DataFrame({"position": position, "year": when[0], "month": when[1], "count": counts.ravel()})


def _heading_has_month(heading: str) -> bool:
    return any(own.isdecimal() for own in heading) or bool(month_number(heading))


def _calendar_month(text: str) -> int:
    """0 for anything but a month without its year."""
    number = "" if is_missing(text) else whole_number(text)
    return int(number) if number.isdecimal() and len(number) < 3 and int(number) <= 12 else month_number(text) or 0


def _row_years(table: Table, year: str | int | None, years: Sequence[int]) -> np.ndarray:
    if isinstance(year, str) and not (year.isdecimal() and not table.has(year)):
        return table.years(year)
    if year is None and len(years) > 1:
        raise InputError(f"{table.name}: its months have no year; set year to a column, or to the year of all rows")
    return np.full(len(table), int(year or years[0]))


def _months_of(periods: Periods, path: str) -> tuple[np.ndarray, np.ndarray]:
    """Years and months. A date stands for its month."""
    dated = periods.per_year == DAY
    _require_months(periods.per_year[~dated], path)
    days = (periods.year - 1970).astype("M8[Y]") + (periods.number - 1).astype("m8[D]")
    return periods.year, np.where(dated, days.astype("M8[M]").astype(np.int64) % 12 + 1, periods.number)


def _require_months(per_year: np.ndarray, path: str) -> None:
    if others := sorted(set(per_year.tolist()) - {MONTH}):
        kinds = " and ".join(f"{PERIOD_NAMES[kind]}s" for kind in others)
        raise InputError(f"{path}: has counts for {kinds}, and seasons need months; export it by month")


def _in_years(entries: pd.DataFrame, years: Sequence[int], path: str, notes: Notes) -> pd.DataFrame:
    wanted = entries["year"].isin(years)
    others = listing(sorted(set(entries["year"][~wanted])), 12)
    if not wanted.any():
        held = f"its counts are for {others}; set seasonality.years to those" if others else "no row names a site"
        raise InputError(f"{path}: has no count for {listing(years, 12)}: {held}")
    if others:
        left = counted(int((~wanted).sum()), "monthly count")
        notes.append(f"{short_name(path)}: left out {left} of other years ({others}); see seasonality.years.")
    return entries[wanted]


def _once_each(entries: pd.DataFrame, repeated: str, path: str, notes: Notes) -> pd.DataFrame:
    if repeated != "sum":
        remedy = 'remove the repeats, choose rows with where, or set repeated = "sum" to add them up'
        return tidy.combine([entries], _KEYS, path, remedy)
    if repeats := int(entries.duplicated(_KEYS, keep=False).sum()):
        notes.append(f"{short_name(path)}: summed {counted(repeats, 'count')} that share a site and month.")
    entries = entries.drop(columns=["_file", "_row"])
    grouped = entries.sort_values("count").groupby(_KEYS)  # sorted, so that rounding owes nothing to the rows' order
    total = grouped["count"].sum().where(grouped["count"].count() == grouped.size())
    return grouped.median().assign(count=total).reset_index()


def _array(entries: pd.DataFrame, column: str | int, sites: pd.DataFrame, years: Sequence[int]) -> np.ndarray:
    values = np.full((12, len(sites), len(years)), np.nan)
    site, year = (
        pd.Index(sites["unit_id"]).get_indexer(entries["unit_id"]),
        pd.Index(years).get_indexer(entries["year"]),
    )
    values[entries["month"].to_numpy() - 1, site, year] = entries[column].to_numpy(float)
    return values


def _counts(
    parts: Sequence[pd.DataFrame], sites: pd.DataFrame, years: Sequence[int], absent: Absent, path: str, notes: Notes
) -> np.ndarray:
    """The sum of the parts. A row can pass for zero only in a year that its site reports, and a month that any does."""
    counts = np.array([_array(part, "count", sites, years) for part in parts])
    listed = np.array([_array(part, "month", sites, years) > 0 for part in parts])
    reporting = np.isfinite(counts).any(axis=0)
    gaps = ~listed & reporting.any(axis=0) & reporting.any(axis=1, keepdims=True)
    if gaps.any():
        outcome = 'read as zero, since absent = "zero"' if absent == "zero" else 'unknown; absent = "zero" reads zero'
        notes.append(f"{short_name(path)}: has no row for {counted(int(gaps.sum()), 'monthly count')}: {outcome}.")
    return np.where(gaps & (absent == "zero"), 0, counts).sum(axis=0)
