"""Exports of WHO's Global Health Observatory."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Note, Notes
from mapcube.io.files import expand, read_bytes
from mapcube.io.limits import check_file_size
from mapcube.io.tables import Table, TableSource, read_tables, tidy
from mapcube.io.tables.countries import Countries, note_set_aside
from mapcube.io.tables.header import Heading
from mapcube.io.tables.rows import without_remarks
from mapcube.io.tables.spelling import column_key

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
    paths = expand(source.path)
    replies = [path for path in paths if _is_json(path)]
    others = [replace(source, path=path) for path in paths if path not in replies] if replies else [source]
    tables = [_json_table(path, notes) for path in replies]
    tables += [table for own in others for table in read_tables(own, notes, ["IndicatorCode"])]
    frames = [_values(table, countries or Countries()) for table in tables]
    remedy = "keep one export of it, and only its rows for all ages and both sexes"
    return tidy.combine(frames, ["unit_id", "year", "indicator"], source.path, remedy)


def _is_json(path: str) -> bool:
    """By its content, as a saved reply often has no suffix."""
    check_file_size(path)
    return read_bytes(path)[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith((b"{", b"["))


def _json_table(path: str, notes: Notes) -> Table:
    """A reply of the OData service, or just its list of records. A row is a record, counted from 1."""
    try:
        reply = json.loads(read_bytes(path))
    except ValueError as error:
        raise InputError(f"{path}: is not valid JSON ({error}); download it again") from None
    records = reply.get("value") if isinstance(reply, dict) else reply
    if not records or not isinstance(records, list) or not all(isinstance(own, dict) for own in records):
        raise InputError(
            f'{path}: has no records under "value"; give an indicator from GHO\'s OData service, or its CSV'
        )
    if "@odata.nextLink" in reply:
        text = f"{path}: is one page of a longer reply."
        notes.append(Note(text, remedy="Download every page, and match them all with * in `path`."))
    names = list(dict.fromkeys(name for own in records for name in own))
    cells = np.array([[_cell(own.get(name)) for name in names] for own in records], dtype=object)
    files, rows = np.full(len(records), path, dtype=object), np.arange(len(records)) + 1
    return Table(path, [Heading(name) for name in names], cells, files, rows, notes, decimal=".")


def _cell(value: object) -> str | float:
    return value if isinstance(value, float) else "" if value is None else str(value)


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
