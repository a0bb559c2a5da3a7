"""World Bank indicator downloads."""

import re

import numpy as np
import pandas as pd

from mapcube.io.tables import Table, TableSource, read_tables, tidy
from mapcube.io.tables.countries import Countries, note_set_aside
from mapcube.messages import InputError, Notes, counted, routine

_KIND = "a World Bank data file (not its metadata)"
_YEAR = re.compile(r"((?:19|20)\d\d)(?: \[YR\d{4}\])?", re.IGNORECASE)


def read_worldbank(source: TableSource, notes: Notes, *, countries: Countries | None = None) -> pd.DataFrame:
    """unit_id (ISO3), year, indicator (the Bank's code) and value, for each value that a country has."""
    tables = read_tables(source, notes, ["Country Name", "Country Code"])
    frames = [_values(table, countries or Countries()) for table in tables]
    return tidy.combine(frames, ["unit_id", "year", "indicator"], source.path, "keep one download of it")


def _values(table: Table, countries: Countries) -> pd.DataFrame:
    indicator = tidy.need_column(table, ["Indicator Code", "Series Code"], _KIND)
    years = {column: int(match[1]) for column in table.columns if (match := _YEAR.fullmatch(column))}
    if not years:
        raise InputError(f"{table.name}: has no column per year; download it with time in the columns")
    cells = table.cells[:, [table.position(column) for column in years]]
    remarks = (table.text(indicator) == "") & (cells == "").all(axis=1)
    if remarks.any():
        table.note(routine("skipped {rows} with no indicator and no values.", rows=counted(remarks.sum(), "row")))
    table = table.select(~remarks)
    tidy.refuse_rows(table, indicator, table.text(indicator) == "", "names no indicator; fill it in")
    ids = _ids(table, countries)
    table = table.select(ids != "")
    values = tidy.number_block(table, list(years))
    rows, columns = np.nonzero(~np.isnan(values))
    frame = tidy.located(table, unit_id=ids[ids != ""], indicator=table.text(indicator)).iloc[rows]
    frame.insert(1, "year", np.array(list(years.values()))[columns])
    return frame.assign(value=values[rows, columns])


def _ids(table: Table, countries: Countries) -> np.ndarray:
    """By code, else by name, since old files have codes such as ZAR. What is neither is an aggregate."""
    codes, names = table.text("Country Code"), table.text("Country Name")
    tidy.refuse_rows(table, "Country Code", (codes == "") & (names == ""), "names no country; fill it in")
    pairs = list(zip(codes, names, strict=True))
    found = {(code, name): countries.find(code) or countries.find(name) or "" for code, name in set(pairs)}
    ids = np.array([found[pair] for pair in pairs], dtype=object)
    note_set_aside(table, names, ids == "")
    return ids
