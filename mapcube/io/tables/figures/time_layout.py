"""Where a table says when: a column of periods, a column per period, or one year for the whole file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mapcube.io.tables.cells import is_missing
from mapcube.io.tables.figures.labels import is_total
from mapcube.io.tables.periods import (
    DAY,
    HALF,
    MONTH,
    PERIOD_NAMES,
    QUARTER,
    WEEK,
    YEAR,
    Period,
    RowPeriods,
    are_financial_years,
    dates_as_periods,
    is_financial,
    month_number,
    parse_period,
    parse_periods,
    part_of_year,
)
from mapcube.io.tables.reader import Table
from mapcube.io.tables.spelling import cell_text, column_key, of_each
from mapcube.messages import InputError, Note, Problems, listing, routine

_YEAR_WORDS = {"year", "years", "yr", "annee", "ano", "anio", "period", "periode", "periodo", "timedim"}
_PART_WORDS = {
    WEEK: {"week", "wk", "epiweek", "semaine", "semana"},
    MONTH: {"month", "mois", "mes"},
    QUARTER: {"quarter", "qtr", "trimestre"},
    HALF: {"semester", "semestre"},
}
_DATE_WORDS = {"date", "fecha", "time"}
_TIME_WORDS = _YEAR_WORDS.union(_DATE_WORDS, {"periodid"}, *_PART_WORDS.values())
_QUALIFIERS = {
    "report",
    "reporting",
    "notif",
    "notification",
    "calendar",
    "epi",
    "of",
    "id",
    "code",
    "name",
    "number",
    "no",
    "num",
}
_PLAUSIBLE_YEARS = range(1980, 2050)
ROW_YEAR = 0
_TIMELESS = 1, YEAR, 1
Term = tuple[str, int]  # a value, and which of the columns that add up to it


@dataclass(frozen=True)
class TimeLayout:
    """The columns that hold each value, one for each of `periods`.

    A period whose year is ROW_YEAR takes it from the row: from `column`, or else it is `year`.
    """

    values: dict[Term, list[str]]  # "" for a period that has no column
    periods: list[Period]
    column: str | None = None
    year: int | None = None
    part: str | None = None  # the column of months, weeks or the like within the row's year


def find_time_layout(
    table: Table,
    id: str,
    values: Mapping[Term, str],
    year: str | int | None,
    month: str | None,
    years: Sequence[int] | None,
    dated: bool,
) -> TimeLayout:
    """With no `values` the table is a list of units, which holds in every year if it names none."""
    if values and dated and (wide := _wide_layout(table, id, values, year)):
        columns, periods = wide
        if periods[0][0] != ROW_YEAR:
            layout = TimeLayout(columns, periods, year=year if isinstance(year, int) else None)
            return _with_part(table, id, layout, month)
    else:
        columns, periods = {key: [name] for key, name in values.items()}, [(ROW_YEAR, YEAR, 1)]
        _require(table, [id, *values.values(), *(name for name in (year, month) if isinstance(name, str))])
    others = _other_columns(table, id, columns)
    if year is None and not dated:
        return TimeLayout(columns, [_TIMELESS])
    if year is None:
        if values and (period := _heading_period(table.columns[table.position(next(iter(columns.values()))[0])])):
            return TimeLayout(columns, [period])
        year = month if month and _row_years(table, month).any() else _evident_year_column(table, others)
    if year is None:
        if not values:
            return TimeLayout(columns, [(wanted, YEAR, 1) for wanted in years or ()])
        if not years or len(years) != 1 or any(map(_heading_period, others)):
            raise InputError(
                f"{table.name}: it is not clear which year the counts are for; set year to a column or a year, "
                'put {year} in path or count, or set count = "" to read a column per year'
            )
        year = years[0]
    if isinstance(year, int):
        _check_single_year(table, year)
        return _with_part(table, id, TimeLayout(columns, periods, year=year), month)
    return _with_part(table, id, TimeLayout(columns, periods, column=year), month)


def row_periods(table: Table, layout: TimeLayout) -> tuple[RowPeriods, dict[str, np.ndarray], np.ndarray]:
    """(rows, period columns) arrays; by column, why each row's is unreadable; and the rows whose period says Total."""
    year, kind, number = (np.tile(part, (len(table), 1)) for part in np.array(layout.periods).T)
    faults, whole = {}, np.zeros(len(table), dtype=bool)
    if layout.column:
        cells = table.cells[:, table.position(layout.column)]
        stated, faults[layout.column] = _periods(cells)
        whole = _totals(cells)
        year += stated.year[:, None]
        if layout.periods[0][1] == YEAR:
            kind[:, 0], number[:, 0] = stated[1:]
    else:
        year[year == ROW_YEAR] = layout.year or 0
    if layout.part:
        parts, faults[layout.part], totals = _parts(table, layout.part)
        known = ((year > 0) & (kind == YEAR)) & (parts.per_year > 0)[:, None]
        year = np.where(known & (parts.year > 0)[:, None], parts.year[:, None], year)
        kind, number = np.where(known, parts.per_year[:, None], kind), np.where(known, parts.number[:, None], number)
        whole |= totals
    return RowPeriods(year, kind, number), faults, whole


def _periods(cells: np.ndarray) -> tuple[RowPeriods, np.ndarray]:
    """Dates such as 01/02/2020 and 01/03/2020 open their months. Others must show which part is the day."""
    periods, faults = parse_periods(cells, order_matters=False)
    return parse_periods(cells) if (dates_as_periods(periods).per_year == DAY).any() else (periods, faults)


def _totals(cells: np.ndarray) -> np.ndarray:
    return of_each(cells, lambda cell: is_total(cell_text(cell)), bool)


def _parts(table: Table, column: str) -> tuple[RowPeriods, np.ndarray, np.ndarray]:
    """Periods with or without their year, their faults, and the totals. An empty cell stands for the whole year."""
    codes, distinct = pd.factorize(table.cells[:, table.position(column)])
    kind = next((kind for kind, words in _PART_WORDS.items() if words & _words(column)), MONTH)
    full, faults = _periods(distinct)
    periods, totals = np.array(full).T, _totals(distinct)
    for index, text in enumerate(map(cell_text, distinct)):
        if totals[index] or is_missing(text):
            faults[index] = ""
        elif faults[index] and (part := part_of_year(text, kind)):
            periods[index, 1:], faults[index] = part, ""
        elif faults[index] and len(text) < 6:
            period = PERIOD_NAMES[kind].removesuffix("s")
            faults[index] = f"is no {period}; write its number in the year, or a month's name"
    return RowPeriods(*periods[codes].T), faults[codes], totals[codes]


def _with_part(table: Table, id: str, layout: TimeLayout, month: str | None) -> TimeLayout:
    """Rows that give a year may give its months or weeks in another column. The finest such column counts."""
    if layout.periods[0][1] != YEAR or (month is not None and month == layout.column):
        return layout
    if month:
        return replace(layout, part=month)
    found = {}
    for name in filter(is_named_for_time, _other_columns(table, id, layout.values)):
        if layout.column and table.position(name) == table.position(layout.column):
            continue
        parts = _parts(table, name)[0]
        if (parts.per_year > YEAR).any() and (
            not _words(name) & _DATE_WORDS or _divides_years(table, id, layout, name)
        ):
            found[name] = len(pd.unique(parts.number))
    return replace(layout, part=max(found, key=found.__getitem__, default=None))


def _divides_years(table: Table, id: str, layout: TimeLayout, column: str) -> bool:
    """Unlike the date on which a year's figure was reported."""
    keys = [table.text(name) for name in (id, layout.column) if name]
    if layout.column and (_row_years(table, column) == _row_years(table, layout.column)).mean() < 0.9:
        return False
    return bool(pd.Series(table.text(column), dtype=object).groupby(keys).nunique().max() > 1)


def _other_columns(table: Table, id: str, columns: Mapping[Term, list[str]]) -> list[str]:
    used = {table.position(name) for name in (id, *(name for names in columns.values() for name in names)) if name}
    return [name for name in _unique_columns(table) if table.position(name) not in used]


def _check_single_year(table: Table, year: int) -> None:
    """Rows of several years must not pass for one year."""
    for column in filter(is_named_for_time, _unique_columns(table)):
        held = _years_held(table, column)
        if len(held) > 1:
            raise InputError(
                f"{table.name}: is read as the year {year}, but its column {column!r} holds "
                f'{listing(held)}; set year = "{column}", or choose rows with where'
            )
        if held and held != [year]:
            table.note(
                Note("read as the year {year}, though {column!r} says {held}.", year=year, column=column, held=held[0])
            )


def _require(table: Table, columns: Sequence[str]) -> None:
    problems = Problems()
    for column in columns:
        with problems.gathering():
            if not column:
                raise InputError(
                    f"{table.name}: has no column per year; set count to one of {listing(table.columns, 30)}"
                )
            table.position(column)
    problems.raise_any()


def _wide_layout(
    table: Table, id: str, values: Mapping[Term, str], year: str | int | None
) -> tuple[dict[Term, list[str]], list[Period]] | None:
    lead, count = next(iter(values.items()))
    if count in table.columns or column_key(count) in map(column_key, table.columns):
        return None
    found = period_columns(table, count)
    if not found and "{year}" not in count and not table.has(count):
        found = period_columns(table, "{year}") or _month_columns(table)
    if not found and not count and len(groups := _period_groups(table)) == 1:
        found = period_columns(table, groups.pop())
    has_own_years = any(period[0] != ROW_YEAR for period in found)
    if not found or (has_own_years and isinstance(year, str) and table.has(year)):
        return None
    by_term = {term: found if term == lead else period_columns(table, name) for term, name in values.items()}
    held = dict.fromkeys(period for by_period in by_term.values() for period in by_period)
    periods = [period for period in held if period[1] == YEAR or (period[0], YEAR, 1) not in held]
    if len(periods) < len(held):
        table.note(routine("read the columns of whole years, and not those of their parts."))
    if count and "{year}" not in count:
        read = listing(found[period] for period in periods if period in found)
        table.note(routine("read {name!r} from the columns {columns}.", name=count, columns=read))
    for (key, term), by_period in by_term.items():
        missing = [found[period] for period in found if period in periods and period not in by_period]
        if not by_period or (missing and key in ("lower", "upper")):
            raise InputError(
                f'{table.name}: {key} = "{values[key, term]}" gives no column to go with {listing(missing)}; '
                f'add the columns, or write it like "{key}_{{year}}"'
            )
    columns = {term: [by_period.get(period, "") for period in periods] for term, by_period in by_term.items()}
    table.position(id)
    return columns, periods


def period_columns(table: Table, name: str) -> dict[Period, str]:
    """The columns that fit a name with {year} in it, or that join the name and a period."""
    key = column_key(name)
    templates = [key] if "{year}" in key else [f"{key} {{year}}", f"{{year}} {key}"] if key else []
    patterns = [re.escape(template).replace(re.escape("{year}"), "(.+)") for template in templates]
    fitting = {
        column: match[1]
        for column in table.columns
        for pattern in patterns
        if (match := re.fullmatch(pattern, column_key(column)))
        and (_heading_period(match[1]) or is_financial(match[1]))
    }
    financial = [column for column, text in fitting.items() if is_financial(text)]
    if financial and (are_financial_years(list(fitting.values())) or not all(map(_heading_period, fitting.values()))):
        raise InputError(
            f"{table.name}: the columns {listing(map(repr, financial))} seem to be financial years, which span two "
            "years; give calendar years, or write months as 201112"
        )
    found: dict[Period, str] = {}
    for column, text in fitting.items():
        if period := _heading_period(text):
            if period in found:
                raise InputError(
                    f"{table.name}: the columns {found[period]!r} and {column!r} are for the same period; keep one"
                )
            found[period] = column
    return found


def _period_groups(table: Table) -> set[str]:
    """The headings that span columns of periods, as Cases does over 2019 and 2020."""
    spanned = (heading.parts for heading in table.headings if len(heading.parts) > 1)
    return {parts[0] for parts in spanned if _heading_period(parts[1])}


def _month_columns(table: Table) -> dict[Period, str]:
    months = [(month_number(column), column) for column in table.columns]
    found = {(ROW_YEAR, MONTH, month): column for month, column in months if month}
    if len(found) < sum(month is not None for month, _ in months):
        raise InputError(f"{table.name}: has several columns for one month; add the year to their names")
    return found if len(found) > 1 else {}


def _heading_period(name: str) -> Period | None:
    """R writes the heading 2020 as X2020, and the World Bank's DataBank as 2020 [YR2020]."""
    text = re.sub(r"^(x|y|yr)(?=\d{4})| \[yr\d{4}\]$", "", column_key(name))
    return parse_period(text) or parse_period(text, day_first=False)


def _evident_year_column(table: Table, columns: Sequence[str]) -> str | None:
    """The column that is named for time and holds periods. What only might be one is refused."""
    if plain := [name for name in columns if column_key(name) == "year"]:
        return plain[0]
    named = {name: _row_years(table, name) for name in columns if is_named_for_time(name)}
    dated = [name for name, years in named.items() if years.any()]
    if dated and all(np.array_equal(named[name], named[dated[0]]) for name in dated):
        table.note(routine("took the years from the column {column!r}.", column=dated[0]))
        return dated[0]
    if suspects := dated or [name for name in columns if _may_hold_years(table, name)]:
        raise InputError(
            f"{table.name}: the column {' or '.join(map(repr, suspects))} may hold the rows' years; "
            "set year to the column that does, or to the one year that all rows are for"
        )
    return None


def is_named_for_time(column: str) -> bool:
    """`Reporting year` is; `year_founded` is not."""
    return bool(words := _words(column)) and words <= _TIME_WORDS


def _words(column: str) -> set[str]:
    return set(re.findall("[a-z]+", column_key(column))) - _QUALIFIERS


def _may_hold_years(table: Table, column: str) -> bool:
    first = set(map(cell_text, table.cells[:50, table.position(column)])) - {""}
    if column_key(column) in _YEAR_WORDS:
        return bool(first)
    if any(len(text) == 5 for text in first):  # five digits are more often people than Excel's days
        return False
    periods = (parse_period(text) for text in first)
    plausible = all(period and period[0] in _PLAUSIBLE_YEARS for period in periods)
    return plausible and len(_years_held(table, column)) > 1


def _unique_columns(table: Table) -> list[str]:
    return [column for column in table.columns if table.columns.count(column) == 1]


def _years_held(table: Table, column: str) -> list[int]:
    return [year for year in np.unique(_row_years(table, column)).tolist() if year]


def _row_years(table: Table, column: str) -> np.ndarray:
    return parse_periods(table.cells[:, table.position(column)], order_matters=False)[0].year
