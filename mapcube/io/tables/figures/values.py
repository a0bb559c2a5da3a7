"""The figures that a section wants: which columns hold each, and what their cells come to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Literal

import numpy as np

from mapcube.io.tables.cells import NEGATIVE, is_dash, is_missing
from mapcube.io.tables.figures.labels import is_total
from mapcube.io.tables.figures.stakes import of_gaps
from mapcube.io.tables.figures.time_layout import Term, TimeLayout, period_columns
from mapcube.io.tables.reader import Table
from mapcube.io.tables.spelling import column_key, of_each
from mapcube.messages import InputError, Message, Problems, counted, listing, routine

Columns = str | Sequence[str]  # a name, a pattern such as "conf_*", or several of either, to be added
_NEAR = 0.01


@dataclass(frozen=True)
class Value:
    """Events add up over rows and periods, people over rows only, a rate over neither. A covariate takes the median.

    A value called "count" may have bounds, in its own cells or in the values "lower" and "upper".
    """

    columns: Columns
    kind: Literal["events", "people", "rate", "covariate"] = "events"
    optional: bool = False
    limits: tuple[float, float, str] | None = None  # the least, the most, and the fault of a value beyond them
    is_sparse: bool = False  # a blank that is added to a figure is zero, and only blanks alone are unknown

    @property
    def adds_up(self) -> bool:
        return self.kind in ("events", "people")

    @property
    def names(self) -> list[str]:
        return [self.columns] if isinstance(self.columns, str) else list(self.columns)


def columns_of(table: Table, values: Mapping[str, Value]) -> dict[Term, str]:
    """The name of each column that goes into each value. Beside a column per period, a lone one is of no period."""
    names = [name for value in values.values() for name in value.names if name]
    wide = {name for name in names if not table.has(name) and period_columns(table, name)}
    taken = {column_key(name) for value in values.values() if not value.optional for name in value.names}
    found: dict[Term, str] = {}
    for key, value in values.items():
        first = value.names[0]
        if not value.optional or (column_key(first) not in taken and (first in wide if wide else table.has(first))):
            found |= {(key, term): name for term, name in enumerate(expand_columns(table, value.names))}
    if values and not found:
        raise InputError(
            f"{table.name}: has none of the columns {listing(names, 12)}; its own are "
            f"{listing(map(repr, table.columns), 30)}. Map one with columns"
        )
    return found


def expand_columns(table: Table, columns: Columns) -> list[str]:
    found: dict[str, str] = {}
    for name in [columns] if isinstance(columns, str) else columns:
        fitting = [name]
        if "*" in name and not table.has(name):
            fitting = [column for column in table.columns if fits(column, name)]
            if not fitting:
                raise InputError(f"{table.name}: no column fits {name!r}; its columns are {listing(table.columns, 30)}")
            terms = listing(map(repr, fitting), 20)
            table.note(routine("read {name!r} as the sum of {columns}.", name=name, columns=terms))
        found |= {column_key(column): column for column in fitting}
    return list(found.values())


def fits(column: str, pattern: str) -> bool:
    return fnmatchcase(column_key(column), column_key(pattern).replace("[", "[[]"))


def void_cells(table: Table, layout: TimeLayout) -> np.ndarray:
    """(rows, periods): where no value is given."""
    void = np.ones((len(table), len(layout.periods)), dtype=bool)
    for columns in layout.values.values():
        for step, column in enumerate(columns):
            if column:
                cells = table.cells[void[:, step], table.position(column)]
                void[void[:, step], step] = of_each(
                    cells, lambda cell: isinstance(cell, str) and is_missing(cell), bool
                )
    return void


def read_values(
    table: Table, layout: TimeLayout, values: Mapping[str, Value], needed: np.ndarray, blank: str
) -> dict[str, np.ndarray]:
    """(rows, periods) arrays, NaN where unknown."""
    problems, read, within = Problems(), {}, {}
    for key, value in values.items():
        with problems.gathering():
            if terms := [columns for (of_value, _), columns in layout.values.items() if of_value == key]:
                cells = [_cells(table, columns, value, needed) for columns in terms]
                as_zero = blank == "zero" and value.adds_up and not key.endswith(("lower", "upper"))
                parts = [term[0] for term in cells]
                if value.is_sparse and len(parts) > 1:
                    parts = list(np.where(np.isnan(parts).all(axis=0), np.nan, np.nan_to_num(parts)))
                read[key] = add_columns(table, [columns[0] for columns in terms], parts, as_zero, needed)
                if value.limits:
                    least, most, fault = value.limits
                    given = np.isfinite([term[0] for term in cells]).any(axis=0)
                    _refuse(table, terms[0], needed & given & ((read[key] < least) | (read[key] > most)), fault)
                if key == "count":
                    within = {bound: sum(term[k] for term in cells) for k, bound in ((1, "lower"), (2, "upper"))}
    problems.raise_any()
    for key, bounds in within.items():
        if key in read:
            read[key] = _dashes_as_count(table, layout.values[key, 0], read[key], read["count"], needed)
        elif not np.isnan(bounds[needed]).all():
            read[key] = bounds
    if within:
        count, lower, upper = (read.get(key, np.nan) for key in ("count", "lower", "upper"))
        disordered = needed & ((lower < 0) | (lower > count) | (count > upper) | (lower > upper))
        fault = "has bounds out of order; they must satisfy 0 <= lower <= count <= upper"
        _refuse(table, layout.values["count", 0], disordered, fault)
    return {key: figures.copy() for key, figures in read.items()}  # a view would keep the bounds in memory


def add_columns(
    table: Table, names: Sequence[str], terms: Sequence[np.ndarray], as_zero: bool, needed: np.ndarray
) -> np.ndarray:
    """The sum of the terms, none of which may be the total of the others."""
    if as_zero and (empty := sum(int((np.isnan(term) & needed).sum()) for term in terms)):
        cells = np.array([term[needed] for term in terms])
        blanks, columns = counted(empty, "empty cell"), listing(map(repr, names), 3)
        said = Message("read {cells} of {columns} as zero.", cells=blanks, columns=columns)
        table.note(of_gaps(said, cells, np.isnan(cells)))
        terms = [np.where(needed, np.nan_to_num(term), term) for term in terms]
    if len(terms) == 1:
        return terms[0]
    whole = np.nansum(terms, axis=0)
    for name, term in zip(names, terms, strict=True):
        telling = whole > 20
        is_half = np.abs(2 * term - whole)[telling] <= _NEAR * whole[telling]
        is_named = any(map(is_total, column_key(name).split()[-1:])) and 2.1 * np.nansum(term) > whole.sum()
        if is_named or (len(terms) > 2 and telling.any() and is_half.mean() > 0.8):
            raise InputError(
                f"{table.name}: the column {name!r} is the total of the others among {listing(map(repr, names))}, "
                "so adding them would count twice; name the total or its parts"
            )
    return np.sum(terms, axis=0)


def _cells(table: Table, columns: Sequence[str], value: Value, needed: np.ndarray) -> np.ndarray:
    """(value and bounds, rows, periods). A period that has no column is unknown."""
    given = [step for step, column in enumerate(columns) if column]
    cells = np.full((3, *needed.shape), np.nan)
    cells[:, :, given] = table.interval_block([columns[step] for step in given], needed[:, given])
    if value.adds_up:
        _refuse(table, columns, needed & (cells[0] < 0), NEGATIVE)
    return cells


def _refuse(table: Table, columns: Sequence[str], bad: np.ndarray, fault: str) -> None:
    if bad.any():
        table.refuse(columns, np.where(bad, np.array(fault, dtype=object), ""))


def _dashes_as_count(
    table: Table, columns: list[str], bounds: np.ndarray, count: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """The World Malaria Report writes a dash for a bound that equals the count."""
    dashes = needed & np.isnan(bounds) & ~np.isnan(count)
    cells = table.cells[:, [table.position(column) for column in columns]]
    dashes[dashes] = [is_dash(str(cell)) for cell in cells[dashes]]
    if dashes.any():
        found, names = counted(dashes.sum(), "cell"), listing(map(repr, columns), 3)
        table.note(routine("read a dash as the count itself in {cells} of {columns}.", cells=found, columns=names))
    return np.where(dashes, count, bounds)
