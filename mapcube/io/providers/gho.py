"""Exports of WHO's Global Health Observatory."""

import numpy as np
import pandas as pd

from mapcube.io.tables import Table, TableSource, read_tables, tidy
from mapcube.io.tables.countries import Countries, note_set_aside
from mapcube.io.tables.rows import without_remarks
from mapcube.io.tables.spelling import column_key
from mapcube.messages import Notes

_KIND = "a GHO indicator export"
# Each column as the bulk files, the OData service and the web portal name it.
_PLACE = ("SpatialDimensionValueCode", "SpatialDim", "SpatialDimValueCode")
_PLACE_KIND = ("SpatialDimension", "SpatialDimType", "Location type")
_YEAR = ("TimeDim", "Period")
_VALUE = ("NumericValue", "FactValueNumeric")
_BOUNDS = {"lower": ("Low", "FactValueNumericLow"), "upper": ("High", "FactValueNumericHigh")}
_DATE = ("Date", "DateModified")


def read_gho(source: TableSource, notes: Notes, *, countries: Countries | None = None) -> pd.DataFrame:
    """unit_id (ISO3), year, indicator (GHO's code), value, lower, upper and published, for countries."""
    tables = read_tables(source, notes, ["IndicatorCode"])
    frames = [_values(table, countries or Countries()) for table in tables]
    remedy = "keep one export of it, and only its rows for all ages and both sexes"
    return tidy.combine(frames, ["unit_id", "year", "indicator"], source.path, remedy)


def _values(table: Table, countries: Countries) -> pd.DataFrame:
    place, kind, year, value = (tidy.need_column(table, names, _KIND) for names in (_PLACE, _PLACE_KIND, _YEAR, _VALUE))
    table = without_remarks(table)
    for column in (kind, "IndicatorCode"):
        tidy.refuse_rows(table, column, table.text(column) == "", "is empty; fill it in")
    codes = [code for code in set(table.text(place)) if code and countries.find(code) == code]
    labelled = np.array([column_key(text) == "country" for text in table.text(kind)], dtype=bool)
    aggregate = ~labelled & ~np.isin(table.text(place), codes)
    note_set_aside(table, table.text(place), aggregate)
    table, ids = tidy.unit_rows(table.select(~aggregate), place, countries)
    bounds = {name: tidy.find_column(table, names) for name, names in _BOUNDS.items()}
    date = tidy.find_column(table, _DATE)
    return tidy.located(
        table,
        unit_id=ids,
        year=table.years(year).astype(np.int64),
        indicator=table.text("IndicatorCode"),
        value=table.numbers(value),
        **{name: table.numbers(column) if column else np.nan for name, column in bounds.items()},
        published=tidy.dates(table, date) if date else pd.NaT,
    )
