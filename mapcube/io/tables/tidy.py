"""Steps that the readers of tidy frames share."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mapcube.io.tables.cells import NEGATIVE, is_missing
from mapcube.io.tables.countries import Countries
from mapcube.io.tables.periods import first_days, parse_periods
from mapcube.io.tables.reader import Table
from mapcube.io.tables.spelling import nearest
from mapcube.messages import InputError, Problems, counted, listing

COORDINATES = {"longitude": ("longitude", "lon", "long", "lng"), "latitude": ("latitude", "lat")}


def find_column(table: Table, names: Sequence[str]) -> str | None:
    return next((name for name in names if table.has(name)), None)


def need_column(table: Table, names: Sequence[str], kind: str) -> str:
    """The first of these columns that the table has."""
    if column := find_column(table, names):
        return column
    raise InputError(
        f"{table.name}: has no column {' or '.join(map(repr, names))}; its columns are "
        f"{listing(map(repr, table.columns), 12)}. Give {kind} as downloaded, or set sheet or header_row"
    )


def refuse_unknown(names: Iterable[str], known: Sequence[str], setting: str) -> None:
    problems = Problems()
    for name in (name for name in names if name not in known):
        close = nearest(name, known)
        remedy = f"the nearest is {close!r}" if close else f"use one of {listing(known, len(known))}"
        problems.add(f"{setting} names {name!r}, which is no column that it can fill; {remedy}")
    problems.raise_any()


def refuse_rows(table: Table, column: str, bad: np.ndarray, cause: str) -> None:
    table.refuse([column], np.where(bad, cause, "").astype(object)[:, None])


def number_block(table: Table, columns: Sequence[str]) -> np.ndarray:
    """(rows, columns) from columns that share a decimal mark."""
    return table.interval_block(columns, np.ones((len(table), len(columns)), dtype=bool)).value


def count_block(table: Table, columns: Sequence[str]) -> np.ndarray:
    values = number_block(table, columns)
    table.refuse(columns, np.where(values < 0, NEGATIVE, ""))
    return values


def positions(table: Table, longitude: str, latitude: str, numbers: np.ndarray) -> pd.DataFrame:
    """Degrees, with longitudes from -180 to 180, from the (rows, 2) `numbers` of these columns."""
    x, y = numbers.T
    refuse_rows(table, longitude, (x < -180) | (x > 360), "is no longitude; give degrees on WGS84")
    refuse_rows(table, latitude, np.abs(y) > 90, "is no latitude; give degrees on WGS84")
    return pd.DataFrame({"longitude": np.where(x > 180, x - 360, x), "latitude": y})


def dates(table: Table, column: str) -> np.ndarray:
    """The first day of each row's period, NaT where the cell is empty."""
    given = np.array([not is_missing(text) for text in table.text(column)], dtype=bool)
    dated = table.select(given)
    periods, faults = parse_periods(dated.cells[:, dated.position(column)])
    dated.refuse([column], faults[:, None])
    days = np.full(len(table), "NaT", dtype="M8[s]")
    days[given] = first_days(periods)
    return days


def unit_rows(table: Table, column: str, units: Countries | None) -> tuple[Table, np.ndarray]:
    """The rows that are about a country, and their ids. Without `units`, the ids stay as they are written."""
    ids = table.text(column)
    refuse_rows(table, column, ids == "", "names no unit; fill it in")
    if units:
        ids = units.ids(table, column)
    return table.select(ids != ""), ids[ids != ""]


def located(table: Table, **columns: object) -> pd.DataFrame:
    """A frame with a row for each of the table's, which `combine` can trace back to its file."""
    return pd.DataFrame({**columns, "_file": table.files, "_row": table.rows})


def some_rows(frame: pd.DataFrame, path: str) -> pd.DataFrame:
    if frame.empty:
        raise InputError(f"{path}: has no rows of data; export it again with its data")
    return frame


def combine(frames: Sequence[pd.DataFrame], keys: list[str], path: str, remedy: str) -> pd.DataFrame:
    """Located frames as one, sorted by keys that must not repeat."""
    frame = some_rows(pd.concat(frames, ignore_index=True), path)
    repeats = frame[frame.duplicated(keys, keep=False)]
    if len(repeats):
        first = repeats.merge(repeats[keys].head(1))
        rows = listing((f"{file}, row {row}" for file, row in first[["_file", "_row"]].to_numpy()), 3)
        name = " ".join(map(str, first[keys].iloc[0])).strip()
        raise InputError(f"{rows}: are all about {name} ({counted(len(repeats), 'repeat')} in all); {remedy}")
    return frame.drop(columns=["_file", "_row"]).sort_values(keys, ignore_index=True)
