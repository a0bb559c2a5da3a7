"""Where a table says when: a column of periods, a column per period, or one year for the whole file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mapcube.errors import InputError, Problems, listing
from mapcube.io.tables.periods import MONTH, YEAR, Period, month_number, parse_period, parse_periods
from mapcube.io.tables.reader import Table
from mapcube.io.tables.spelling import cell_text, column_key

_YEAR_WORDS = {"year", "years", "yr", "annee", "ano", "anio", "period", "periode", "periodo", "timedim"}
_TIME_WORDS = _YEAR_WORDS | {"date", "fecha", "time", "month", "mois", "mes", "week", "quarter", "periodid"}
_QUALIFIERS = {"report", "reporting", "notif", "notification", "calendar", "epi", "of", "id", "code", "name"}
_PLAUSIBLE_YEARS = range(1980, 2050)
ROW_YEAR = 0


@dataclass(frozen=True)
class TimeLayout:
    """The columns that hold each value, one for each of `periods`.

    A period whose year is ROW_YEAR takes it from the row: from `column`, or else it is `year`.
    """

    values: dict[str, list[str]]
    periods: list[Period]
    column: str | None = None
    year: int | None = None


def find_time_layout(
    table: Table, id: str, values: Mapping[str, str], year: str | int | None, years: Sequence[int]
) -> TimeLayout:
    """With no `values` the table is a list of units, which holds in every year if it names none."""
    if values and (wide := _wide_layout(table, id, values, year)):
        columns, periods = wide
        if periods[0][0] != ROW_YEAR:
            return TimeLayout(columns, periods, year=year if isinstance(year, int) else None)
    else:
        columns, periods = {key: [name] for key, name in values.items()}, [(ROW_YEAR, YEAR, 1)]
        _require(table, [id, *values.values(), *([year] if isinstance(year, str) else [])])
    if isinstance(year, str):
        return TimeLayout(columns, periods, column=year)
    used = {table.position(name) for name in (id, *(name for names in columns.values() for name in names))}
    others = [name for name in _unique_columns(table) if table.position(name) not in used]
    if year is not None:
        return TimeLayout(columns, periods, year=year)
    if values and (own := _heading_period(table.columns[table.position(columns["count"][0])])):
        return TimeLayout(columns, [own])
    if column := _evident_year_column(table, others):
        table.note(f"took the years from the column {column!r}.")
        return TimeLayout(columns, periods, column=column)
    if not values:
        return TimeLayout(columns, [(each, YEAR, 1) for each in years])
    if len(years) != 1 or any(map(_heading_period, others)):
        raise InputError(
            f"{table.name}: it is not clear which year the counts are for; set year to a column or a year, "
            'put {year} in path or count, or set count = "" to read a column per year'
        )
    return TimeLayout(columns, periods, year=years[0])


def check_single_year(table: Table, year: int) -> None:
    """Rows of several years must not pass for one year."""
    for column in filter(_is_named_for_time, _unique_columns(table)):
        held = _years_held(table, column)
        if len(held) > 1:
            raise InputError(
                f"{table.name}: is read as the year {year}, but its column {column!r} holds "
                f'{listing(held)}; set year = "{column}", or choose rows with where'
            )
        if held and held != [year]:
            table.note(f"read as the year {year}, though {column!r} says {held[0]}.")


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
    table: Table, id: str, values: Mapping[str, str], year: str | int | None
) -> tuple[dict[str, list[str]], list[Period]] | None:
    count = values["count"]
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
    periods = [period for period in found if period[1] == YEAR or (period[0], YEAR, 1) not in found]
    if len(periods) < len(found):
        table.note("read the columns of whole years, and not those of their parts.")
    if count and "{year}" not in count:
        table.note(f"read {count!r} from the columns {listing(found[p] for p in periods)}.")
    columns = {}
    for key, name in values.items():
        own = found if key == "count" else period_columns(table, name)
        if missing := [found[period] for period in periods if period not in own]:
            raise InputError(
                f'{table.name}: {key} = "{name}" gives no column to go with {listing(missing)}; '
                f'add the columns, or write it like "{key}_{{year}}"'
            )
        columns[key] = [own[period] for period in periods]
    table.position(id)
    return columns, periods


def period_columns(table: Table, name: str) -> dict[Period, str]:
    """The columns that fit a name with {year} in it, or that join the name and a period."""
    key = column_key(name)
    templates = [key] if "{year}" in key else [f"{key} {{year}}", f"{{year}} {key}"] if key else []
    patterns = [re.escape(template).replace(re.escape("{year}"), "(.+)") for template in templates]
    found: dict[Period, str] = {}
    for column in table.columns:
        matches = (re.fullmatch(pattern, column_key(column)) for pattern in patterns)
        if period := next((_heading_period(match[1]) for match in matches if match), None):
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
    named = {name: _row_years(table, name) for name in columns if _is_named_for_time(name)}
    dated = [name for name, years in named.items() if years.any()]
    if dated and all(np.array_equal(named[name], named[dated[0]]) for name in dated):
        return dated[0]
    if suspects := dated or [name for name in columns if _may_hold_years(table, name)]:
        raise InputError(
            f"{table.name}: the column {' or '.join(map(repr, suspects))} may hold the rows' years; "
            "set year to the column that does, or to the one year that all rows are for"
        )
    return None


def _is_named_for_time(column: str) -> bool:
    """`Reporting year` is; `year_founded` is not."""
    words = set(re.findall("[a-z]+", column_key(column))) - _QUALIFIERS
    return bool(words) and words <= _TIME_WORDS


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
