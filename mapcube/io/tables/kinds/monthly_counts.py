"""Cases by site and month, from a long or wide table or a DHIS2 download."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, counted, listing
from mapcube.io.files import short_name
from mapcube.io.providers.dhis2 import read_dhis2
from mapcube.io.tables import tidy
from mapcube.io.tables.figures.entries import Entries, Rules, Wanted, entries_of, open_tables
from mapcube.io.tables.figures.sums import absence, by_month, by_period
from mapcube.io.tables.figures.values import Columns, Value
from mapcube.io.tables.ids import UnitIndex
from mapcube.io.tables.kinds.sites import SiteColumns, sites_in
from mapcube.io.tables.reader import TableSource, concatenate


@dataclass(frozen=True)
class MonthlyColumns(SiteColumns):
    """The field names are the user's config keys."""

    count: Columns | None = None
    covariates: Sequence[str] = ()


@dataclass(frozen=True)
class MonthlyCounts:
    """Arrays are (12, sites, years), with NaN where nothing is known."""

    sites: pd.DataFrame  # unit_id, name, longitude and latitude, in order of id
    counts: np.ndarray
    covariates: dict[str, np.ndarray]


def read_monthly_table(
    source: TableSource,
    rules: Rules,
    columns: MonthlyColumns,
    years: Sequence[int],
    notes: Notes,
    known: tuple[pd.DataFrame, UnitIndex] | None = None,
) -> MonthlyCounts:
    """`known` has the sites and their index, if the table's own rows do not place them."""
    covariates = {f"covariate {name}": Value(name, "covariate") for name in columns.covariates}
    tables = open_tables(source, rules, Wanted({"count": Value(columns.count or "")} | covariates, years), notes)
    count = columns.count or tidy.find_column(tables[0][0], ("cases", "count")) or ""
    wanted = Wanted({"count": Value(count)} | covariates, years)
    entries = entries_of(tables, source.path, wanted, known[1] if known else None, notes)
    frame = _in_years(by_period(entries, rules, notes), rules, years, notes)
    if known:
        sites = known[0]
    else:
        table = concatenate([table for table, _ in tables], source.path)
        ids = np.array([rules.names.get(text, text) for text in table.text(rules.id)], dtype=object)
        reporting = pd.Index(ids).isin(frame["unit_id"])
        sites = sites_in(table.select(reporting), ids[reporting], columns)
    if empty := int(frame["count"].isna().sum()):
        notes.append(f"{source.path}: an empty cell, dash or NA leaves {counted(empty, 'monthly count')} unknown.")
    arrays = {value.names[0]: _array(frame, key, sites, years) for key, value in covariates.items()}
    return MonthlyCounts(sites, _counts([frame], sites, years, rules, source.path, notes), arrays)


def read_monthly_dhis2(
    source: TableSource,
    rules: Rules,
    elements: Sequence[str],
    years: Sequence[int],
    notes: Notes,
    known: tuple[pd.DataFrame, UnitIndex],
) -> MonthlyCounts:
    """The cases are the sum of the `elements`."""
    entries = read_dhis2(source, notes, elements=elements, rules=rules, units=known[1], years=years)
    frame = _in_years(entries, rules, years, notes, ["element"])
    by_element = [own for _, own in frame.groupby("element", observed=True)]
    return MonthlyCounts(known[0], _counts(by_element, known[0], years, rules, source.path, notes), {})


def _in_years(
    entries: Entries, rules: Rules, years: Sequence[int], notes: Notes, by: Sequence[str] = ()
) -> pd.DataFrame:
    if entries.frame.empty:
        others = listing([year for year in entries.held_years if year not in years], 12)
        held = f"its counts are for {others}; set seasonality.years to those" if others else "no row names a site"
        raise InputError(f"{entries.path}: has no count for {listing(years, 12)}: {held}")
    return by_month(entries, rules, notes, by)


def _array(entries: pd.DataFrame, column: str, sites: pd.DataFrame, years: Sequence[int]) -> np.ndarray:
    values = np.full((12, len(sites), len(years)), np.nan)
    site, year = (
        pd.Index(sites["unit_id"]).get_indexer(entries["unit_id"]),
        pd.Index(years).get_indexer(entries["year"]),
    )
    values[entries["month"].to_numpy() - 1, site, year] = entries[column].to_numpy(float)
    return values


def _counts(
    parts: Sequence[pd.DataFrame], sites: pd.DataFrame, years: Sequence[int], rules: Rules, path: str, notes: Notes
) -> np.ndarray:
    """The sum of the parts. A row can pass for zero only in a year that its site reports, and a month that any does."""
    counts = np.array([_array(part, "count", sites, years) for part in parts])
    listed = np.array([_array(part, "month", sites, years) > 0 for part in parts])
    reporting = np.isfinite(counts).any(axis=0)
    gaps = ~listed & reporting.any(axis=0) & reporting.any(axis=1, keepdims=True)
    if gaps.any():
        missing = counted(int(gaps.sum()), "monthly count")
        notes.append(f"{short_name(path)}: has no row for {missing}, {absence(rules)}.")
    return np.where(gaps & (rules.absent == "zero"), 0, counts).sum(axis=0)
