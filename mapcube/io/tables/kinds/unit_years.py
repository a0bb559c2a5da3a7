"""Tables about administrative units, as arrays in the order of the run's units and years."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, counted, listing
from mapcube.io.tables.cells import is_dash
from mapcube.io.tables.ids import NO_UNIT, UnitIndex, UnitMatching
from mapcube.io.tables.kinds.unit_entries import read_entries
from mapcube.io.tables.periods import DAY, MONTH, PERIOD_NAMES
from mapcube.io.tables.reader import TableSource, read_table
from mapcube.io.tables.rows import fill_labels, keep_where

__all__ = ["UnitMatching", "read_unit_flags", "read_unit_labels", "read_unit_years"]

_UNIT_YEAR = ["unit", "year"]
_UNIT_PERIOD = [*_UNIT_YEAR, "per_year", "number"]
_LEAST_TELLING = 30  # smaller counts add up to one another by chance


def read_unit_years(
    source: TableSource,
    *,
    id: str,
    values: Mapping[str, str],
    year: str | int | None,
    unit_ids: Sequence[str],
    unit_names: Sequence[str],
    years: Sequence[int],
    matching: UnitMatching,
    repeated: Literal["refuse", "sum"],
    absent: Literal["unknown", "zero"],
    notes: Notes,
) -> dict[str, np.ndarray]:
    """Yearly counts as float64 (units, years), NaN where unknown.

    `values` maps "count", and optionally "lower" and "upper", to columns. The result has the same keys, and
    both bounds too if the counts are written like `22 (20, 24)`. docs/guides/tables.md gives the rules.
    """
    index = UnitIndex(unit_ids, unit_names, matching)
    entries = read_entries(source, id, values, year, years, index, notes)
    _refuse_overlapping_periods(entries, source.path)
    _check_repeats(entries, repeated, source.path, notes)
    _note_partial_years(entries, source.path, notes)
    shape = len(index), len(years)
    places = _places(entries, years)
    keys = [key for key in ("count", "lower", "upper") if key in entries]
    sums = {key: _sum_by(places, entries[key].to_numpy(), shape) for key in keys}
    listed = _sum_by(places, np.ones(len(entries)), shape) > 0
    if empty := int(np.isnan(sums["count"]).sum()):
        notes.append(f"{source.path}: an empty cell, dash or NA leaves {counted(empty, 'unit-year')} unknown.")
    unknown = _unknown(entries, listed, years, absent, source.path, notes)
    return {key: np.where(unknown, np.nan, total) for key, total in sums.items()}


def read_unit_flags(
    source: TableSource,
    *,
    id: str,
    year: str | int | None,
    unit_ids: Sequence[str],
    unit_names: Sequence[str],
    years: Sequence[int],
    matching: UnitMatching,
    notes: Notes,
) -> np.ndarray:
    """Bool (units, years): the listed unit-years. A list that names no year holds in every year."""
    index = UnitIndex(unit_ids, unit_names, matching)
    entries = read_entries(source, id, {}, year, years, index, notes)
    return _sum_by(_places(entries, years), np.ones(len(entries)), (len(index), len(years))) > 0


def read_unit_labels(
    source: TableSource,
    *,
    id: str,
    label: str,
    unit_ids: Sequence[str],
    unit_names: Sequence[str],
    matching: UnitMatching,
    notes: Notes,
) -> list[str | None]:
    """Each unit's label, or None. Rows about other units are ignored."""
    index = UnitIndex(unit_ids, unit_names, matching)
    table = read_table(source, notes, [id, label, *matching.where])
    (table,) = keep_where([fill_labels(table, [label, *matching.where], [id])], matching.where)
    texts = table.text(label)
    labelled = np.array([bool(text) and not is_dash(text) for text in texts], dtype=bool)
    units = index.units(table, id, labelled)
    first_rows: list[dict[str, int]] = [{} for _ in unit_ids]
    for row in np.flatnonzero(labelled & (units != NO_UNIT)).tolist():
        first_rows[units[row]].setdefault(texts[row], row)
    conflicts = [
        f"unit {unit_id} is "
        + " and ".join(f"{text!r} (row {table.rows[row]})" for text, row in list(rows.items())[:3])
        for unit_id, rows in zip(unit_ids, first_rows, strict=True)
        if len(rows) > 1
    ]
    if conflicts:
        raise InputError(
            f"{table.name}: {listing(conflicts, 5)}; keep one {label!r} per unit, or choose rows with where"
        )
    if bare := [unit_id for unit_id, rows in zip(unit_ids, first_rows, strict=True) if not rows]:
        table.note(f"gives no {label!r} for {counted(len(bare), 'unit')}: {listing(bare)}.")
    return [next(iter(rows), None) for rows in first_rows]


def _places(entries: pd.DataFrame, years: Sequence[int]) -> np.ndarray:
    """Each entry's position in a flattened (units, years) array."""
    return entries["unit"].to_numpy() * len(years) + pd.Index(years).get_indexer(entries["year"])


def _sum_by(places: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A NaN spreads to its sum, as it should."""
    return np.bincount(places, weights=values, minlength=shape[0] * shape[1]).reshape(shape).astype(np.float64)


def _refuse_overlapping_periods(entries: pd.DataFrame, path: str) -> None:
    kinds = entries.drop_duplicates([*_UNIT_YEAR, "per_year"])
    mixed = kinds[kinds.duplicated(_UNIT_YEAR, keep=False)]
    if len(mixed):
        names = " and ".join(f"{PERIOD_NAMES[kind]}s" for kind in sorted(mixed["per_year"].unique()))
        raise InputError(
            f"{path}: rows for {names} may count the same cases twice: {_describe(mixed, _UNIT_YEAR)}; "
            "keep one kind of period for each unit and year, or choose rows with where"
        )


def _check_repeats(entries: pd.DataFrame, repeated: str, path: str, notes: Notes) -> None:
    repeats = entries[entries.duplicated(_UNIT_PERIOD, keep=False)]
    if repeats.empty:
        return
    rows = counted(len(repeats.drop_duplicates(["file", "row"])), "row")
    summary = f"{rows} that share a unit and period: {_describe(repeats, _UNIT_PERIOD)}"
    if repeated != "sum":
        raise InputError(
            f'{path}: has {summary}. Remove the repeats, choose rows with where, or set repeated = "sum" to add them up'
        )
    _refuse_totals(repeats, path)
    copies = int(repeats[repeats["count"] > 0].duplicated([*_UNIT_PERIOD, "count"]).sum())
    caution = f"; the same count recurs in {counted(copies, 'row')}, which may be copies" if copies else ""
    notes.append(f"{path}: summed {summary}{caution}.")


def _refuse_totals(repeats: pd.DataFrame, path: str) -> None:
    """A row for all ages is half the sum of its unit and period; with a split by sex too, a third or a quarter."""
    rows = repeats[repeats["count"] > 0]
    period = rows.groupby(_UNIT_PERIOD).ngroup()
    size, largest, total = (rows["count"].groupby(period).transform(how) for how in ("size", "max", "sum"))
    is_largest, telling = rows["count"] == largest, (size > 2) & (largest >= _LEAST_TELLING)
    alone = is_largest.groupby(period).transform("sum") == 1
    totals = rows[telling & is_largest & alone & (total / largest).round(9).isin([2, 3, 4])]
    if 2 * len(totals) > period[telling].nunique():
        raise InputError(
            f"{path}: a row is the total of the others of its unit and period, so summing would count the cases "
            f"twice: {_describe(totals, _UNIT_PERIOD)}; keep the totals or their parts, with where"
        )


def _describe(entries: pd.DataFrame, keys: list[str], most: int = 4) -> str:
    """The first few groups of entries, with their rows."""
    group = entries.groupby(keys, sort=False).ngroup()
    place = "{file} row {row}" if entries["file"].nunique() > 1 else "row {row}"
    described = []
    for _, members in entries[group < most].groupby(group):
        rows = (place.format(file=file, row=row) for file, row in zip(members["file"], members["row"], strict=True))
        described.append(f"{members['id'].iloc[0]!r} in {members['year'].iloc[0]} ({listing(rows, 4)})")
    return listing([*described, *range(most, group.max() + 1)], most)


def _note_partial_years(entries: pd.DataFrame, path: str, notes: Notes) -> None:
    """Single dates need not fill a year, so they are judged by the months that they reach."""
    periods = entries[["year", "per_year", "number"]].drop_duplicates()
    partial = []
    for (year, kind), numbers in periods.groupby(["year", "per_year"])["number"]:
        if kind == DAY:
            days = np.datetime64(f"{year}-01-01") + (numbers.to_numpy() - 1)
            kind, numbers = MONTH, np.unique(days.astype("M8[M]"))
        if len(numbers) < kind:
            partial.append(f"{year} ({len(numbers)} of {kind} {PERIOD_NAMES[kind]}s)")
    if partial:
        notes.append(f"{path}: the counts cover only part of {listing(partial)}, and were not scaled up.")


def _unknown(
    entries: pd.DataFrame, listed: np.ndarray, years: Sequence[int], absent: str, path: str, notes: Notes
) -> np.ndarray:
    """The unit-years that absent rows leave unknown."""
    covered = listed.any(axis=0)
    if not covered.all():
        notes.append(f"{path}: has no rows for {listing(np.asarray(years)[~covered])}, so those counts are unknown.")
    gaps = _lacks_periods(entries, years, listed.shape)
    unlisted = int((~listed & covered).sum())
    outcome = (
        'read as zero, since absent = "zero"'
        if absent == "zero"
        else 'left unknown; absent = "zero" reads them as zero'
    )
    if unlisted:
        notes.append(f"{path}: has no row for {counted(unlisted, 'unit-year')}, {outcome}.")
    if gaps.any():
        notes.append(f"{path}: has incomplete periods in {counted(int(gaps.sum()), 'unit-year')}, {outcome}.")
    return np.broadcast_to(~covered, listed.shape) if absent == "zero" else ~listed | gaps


def _lacks_periods(entries: pd.DataFrame, years: Sequence[int], shape: tuple[int, int]) -> np.ndarray:
    """The unit-years with no row for a month, quarter or week that other units report."""
    periods = entries.loc[entries["per_year"] != DAY, _UNIT_PERIOD].drop_duplicates()
    expected = periods.groupby(["year", "per_year"])["number"].transform("nunique")
    reported = periods.groupby(_UNIT_YEAR)["number"].transform("size")
    return _sum_by(_places(periods, years), (reported < expected).to_numpy(), shape) > 0
