"""A user's own table with a unit, a year and named columns, as a tidy frame."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, listing
from mapcube.io.tables import tidy
from mapcube.io.tables.countries import Countries
from mapcube.io.tables.ids import UnitIndex
from mapcube.io.tables.reader import TableSource, read_table
from mapcube.io.tables.rows import data_rows
from mapcube.io.tables.year_columns import years_as_rows
from mapcube.unit_frames import KEYS

_LABELS = ("cluster", "stratum")


def read_unit_columns(
    source: TableSource,
    notes: Notes,
    *,
    required: Sequence[str] | None,
    optional: Sequence[str] = (),
    columns: Mapping[str, str],
    units: UnitIndex | Countries | None,
    where: Mapping[str, Sequence[str]],
    repeats: bool = False,
) -> pd.DataFrame:
    """unit_id, year, the `required` columns, and the `optional` ones that the file has.

    `columns` maps any of these to the file's name for it, and must map the first two. With no `required`, the
    columns are those mapped, or else all of the file's.
    """
    mapped, known = [name for name in columns if name not in KEYS], [*(required or ()), *optional]
    if required is not None and (unknown := [name for name in mapped if name not in known]):
        raise InputError(f"{source.path}: columns names {listing(unknown)}; use some of {listing(known, 12)}")
    keys = [columns[key] for key in KEYS]
    table = read_table(source, notes, [*columns.values(), *where])
    (table,) = data_rows([table], keys, where)
    wanted = [columns.get(name, name) for name in required or mapped]
    offered = [*wanted, *(columns.get(name, name) for name in optional)]
    table = years_as_rows(table, keys[1], [keys[0], *where], offered, wanted[0] if len(wanted) == 1 else None)
    if required is None:
        taken = {table.position(name) for name in (*keys, *where)}
        required = mapped or [name for position, name in enumerate(table.columns) if position not in taken]
    table, ids = tidy.unit_rows(table, keys[0], units)
    names = [*required, *(name for name in optional if name in columns or table.has(name))]
    values = {}
    for name in names:
        column = columns.get(name, name)
        if name in _LABELS:
            tidy.refuse_rows(table, column, table.text(column) == "", "is empty; fill it in")
        values[name] = table.text(column) if name in _LABELS else table.numbers(column)
    frame = tidy.located(table, unit_id=ids, year=table.years(keys[1]).astype(np.int64), **values)
    if repeats and len(frame):
        return frame[[*KEYS, *names]]
    return tidy.combine([frame], KEYS, source.path, "keep one row, or choose rows with where")
