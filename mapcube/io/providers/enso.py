"""A monthly climate index, as NOAA's Physical Sciences Laboratory writes it, or as a table of years by months."""

import re

import numpy as np
import pandas as pd

from mapcube.io.files import read_bytes
from mapcube.io.tables import TableSource, read_table, tidy
from mapcube.io.tables.cells import parse_numbers
from mapcube.io.tables.delimited import table_text
from mapcube.io.tables.periods import month_number
from mapcube.messages import InputError, Notes, counted, listing, routine

_YEARS = re.compile(rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*[12]\d{3}[ \t]+[12]\d{3}[ \t]*[\r\n]")
_MISSING_CODES = (-9.9, -9.99, -99, -99.9, -99.99, -999, -999.9, -9999)  # a table does not declare its own


def read_enso(path: str, notes: Notes) -> pd.Series:
    """The index by month, without the months that are missing."""
    content = read_bytes(path)
    is_psl = _YEARS.match(content[:400].replace(b"\0", b""))
    years, values, codes = _psl(table_text(content, None, path, notes), path) if is_psl else _table(path, notes)
    values = np.where(np.isin(values, codes), np.nan, values)
    months = pd.PeriodIndex.from_fields(year=years.repeat(12), month=np.tile(np.arange(1, 13), len(years)), freq="M")
    index = pd.Series(values.ravel(), months).dropna().sort_index()
    if index.nunique() < 2:
        raise InputError(f"{path}: the index is empty or constant; download the file again")
    if gaps := (index.index[-1] - index.index[0]).n + 1 - len(index):
        missing = counted(gaps, "month")
        notes.append(routine("{file}: has no value for {months} within its record.", file=path, months=missing))
    return index


def _psl(text: str, path: str) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    """The first and last year, a line for each year, the code for a missing value, and then free text."""
    lines = [(number, line.split()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    first, last = map(int, lines[0][1])
    years, rows = np.arange(first, last + 1), []
    if len(lines) <= len(years):
        raise InputError(f"{path}: ends before {last}, the last year that its first line names; download it again")
    for year, (number, cells) in zip(years, lines[1:], strict=False):
        rows.append(_numbers(cells[1:]))
        if cells[0] != str(year) or len(cells) != 13 or np.isnan(rows[-1]).any():
            raise InputError(f"{path}, line {number}: is not the year {year} and 12 numbers; download the file again")
    declared = [code for _, cells in lines[len(years) + 1 :][:1] for code in _numbers(cells)]
    if len(declared) == 13:
        raise InputError(f"{path}: goes on after {last}, the last year that its first line names; correct that line")
    codes = tuple(declared) if len(declared) == 1 and np.isfinite(declared[0]) else _MISSING_CODES
    return years, np.array(rows).reshape(-1, 12), codes


def _numbers(cells: list[str]) -> np.ndarray:
    return parse_numbers(np.array(cells, dtype=object), point_is_usual=True).intervals[:, 0]


def _table(path: str, notes: Notes) -> tuple[np.ndarray, np.ndarray, tuple[float, ...]]:
    table = read_table(TableSource(path), notes, ["year"])
    months = {int(name) if name.isdecimal() else month_number(name): name for name in table.columns}
    if not table.has("year") or not set(months) >= set(range(1, 13)):
        raise InputError(
            f"{path}: is neither in NOAA PSL's format nor a table with the columns year and 1 to 12 (it has "
            f"{listing(map(repr, table.columns), 14)}); give the index as downloaded, such as censo.data"
        )
    years = table.numbers("year")  # the record starts before the years that periods may have
    tidy.refuse_rows(table, "year", ~np.isin(years, np.arange(1700, 2250)), "is not a year; correct it")
    tidy.refuse_rows(table, "year", pd.Index(years).duplicated(), "is repeated; keep one row for each year")
    return years.astype(int), tidy.number_block(table, [months[month] for month in range(1, 13)]), _MISSING_CODES
