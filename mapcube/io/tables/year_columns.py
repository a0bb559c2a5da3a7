"""A table with a column for each year, as one with a row for each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mapcube.errors import listing
from mapcube.io.tables.header import Heading
from mapcube.io.tables.periods import YEAR
from mapcube.io.tables.reader import Table
from mapcube.io.tables.time_layout import period_columns


def years_as_rows(table: Table, year: str, labels: Sequence[str], values: Sequence[str], sole: str | None) -> Table:
    """A table that lacks the column `year` gets it from headings such as `confirmed 2020`.

    Bare years are taken for the `sole` value that is wanted. Of the other columns only the `labels` stay, since
    a figure beside the years, such as their total, belongs to none of them.
    """
    if table.has(year):
        return table
    found = {name: own for name in values if (own := _yearly(table, name))}
    if not found and sole and (own := _yearly(table, "{year}")):
        found = {sole: own}
    if not found:
        return table
    years = sorted(set().union(*found.values()))
    stacked = np.full((len(table), len(years), len(found)), "", dtype=object)
    for index, columns in enumerate(found.values()):
        for each, position in columns.items():
            stacked[:, years.index(each), index] = table.cells[:, position]
    rows, steps = np.nonzero((stacked != "").any(axis=2))
    kept = [table.position(name) for name in labels if table.has(name)]
    used = set(kept).union(*(columns.values() for columns in found.values()))
    others = listing(repr(name) for position, name in enumerate(table.columns) if position not in used)
    table.note(f"read {listing(map(repr, found))} from a column per year{f', and left {others}' if others else ''}.")
    long = table.select(rows)
    return replace(
        long,
        headings=[*(table.headings[position] for position in kept), Heading(year), *map(Heading, found)],
        cells=np.column_stack([long.cells[:, kept], np.array([*map(str, years)], object)[steps], stacked[rows, steps]]),
    )


def _yearly(table: Table, name: str) -> dict[int, int]:
    """The position of each year's column."""
    columns = period_columns(table, name)
    return {year: table.position(column) for (year, per_year, _), column in columns.items() if per_year == YEAR}
