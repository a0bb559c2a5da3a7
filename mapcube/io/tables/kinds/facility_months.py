"""An extract with a row for each facility and month."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from mapcube.io.tables.figures.entries import Rules, Units, Wanted, entries_of, open_tables
from mapcube.io.tables.figures.sums import by_month, by_period
from mapcube.io.tables.figures.values import Columns, Value
from mapcube.io.tables.reader import TableSource
from mapcube.messages import InputError, Notes, listing


def read_facility_months(
    source: TableSource,
    rules: Rules,
    units: Units,
    notes: Notes,
    *,
    facility: str,
    values: Mapping[str, Columns] | Callable[[Sequence[str]], Mapping[str, Columns]],
    texts: Mapping[str, str] | None = None,
    years: list[int] | None = None,
) -> pd.DataFrame:
    """unit_id, facility, year, month, the `texts` and the `values`, with a row for each facility-month of the file.

    `values` may be a function of the file's headings. A blank is NaN unless `rules.blank` says otherwise, and so is a
    sum of nothing but blanks. A facility is its unit and its text. Texts are categorical.
    """
    texts = {"facility": facility, **(texts or {})}

    def asking(named: Mapping[str, Columns]) -> Wanted:
        return Wanted({name: Value(columns, is_sparse=True) for name, columns in named.items()}, years, texts)

    if callable(values):
        choose = values
        tables = open_tables(
            source, rules, asking({}), notes, lambda headings: list(map(str, choose(headings).values()))
        )
        values = choose(tables[0][0].columns)
    else:
        tables = open_tables(source, rules, asking(values), notes)
    wanted = asking(values)
    for table, _ in tables:
        for column in texts.values():
            table.position(column)
    entries = entries_of(tables, source.path, wanted, units, notes)
    del tables, table  # the cells are larger than the entries
    if len(nameless := entries.frame[entries.frame["facility"] == ""]):
        raise InputError(f"{nameless['_file'].iloc[0]}, row {listing(nameless['_row'])}: names no facility; fill it in")
    frame = by_month(by_period(entries, rules, notes, ["facility"]), rules, notes, ["facility"])
    return frame[["unit_id", "facility", "year", "month", *list(texts)[1:], *values]].reset_index(drop=True)
