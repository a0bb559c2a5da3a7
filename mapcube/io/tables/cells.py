"""Numbers as reports and spreadsheets write them: `4 571 944**`, `1.234,5`, `22 (20, 24)`, a dash."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapcube.io.tables.spelling import DASHES, FOOTNOTE_MARKS, Cell, cell_text

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "null",
    "none",
    "nd",
    "n.d.",
    ".",
    "..",
    "...",
    "…",
}
NEGATIVE = "is negative; correct it, or leave it empty if unknown"
UNCALCULATED = "=…"  # stands for a formula that has no result
_MARKS = re.compile(rf"(?<=[\d)\]])(?:[ ,]?(?:[{re.escape(FOOTNOTE_MARKS)}]|\[[a-z]\]))+$")
_FULL_WIDTH = str.maketrans("\uff0e\uff0c", ".,")
_PLAIN_DECIMAL = re.compile(r"\d+\.(?:\d\d?|\d{4,})")
_INTERVAL = re.compile(r"([^(\[]+?) ?[(\[] ?(.+?) ?[)\]]")
_BETWEEN_BOUNDS = [re.compile(mark) for mark in (" ?; ?", ", ", " to ", rf"(?<=\d) ?[{DASHES}] ?", ",")]


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[ '\u2019{thousands}]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"'?([-+\u2212]?)({grouped}|{lakhs}|\d*)(?:[{decimal}](\d*))?([eE][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}

Reading = tuple[float, float, float]
_UNKNOWN = (math.nan, math.nan, math.nan)


class Intervals(NamedTuple):
    """Float64 arrays, NaN where a cell gives no such number."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Numbers:
    """What was read from each cell. `faults` says why a cell is unreadable, and is "" for the others."""

    intervals: np.ndarray  # (cells, 3): value, lower, upper
    faults: np.ndarray
    marked: np.ndarray  # a footnote mark was ignored
    assumed: np.ndarray  # an ambiguous 1.234 was settled with few other cells to confirm it


def is_dash(text: str) -> bool:
    return bool(text) and not text.strip(DASHES)


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING or is_dash(text)


def is_number(cell: Cell) -> bool:
    return bool(_readings(_MARKS.sub("", cell_text(cell))))


def parse_numbers(cells: np.ndarray, decimal: str | None = None, point_is_usual: bool = False) -> Numbers:
    """Read cells that share one decimal mark: `decimal`, or else the one that their unambiguous cells show.

    `point_is_usual` lets `1.234` be a decimal when no cell shows the mark; it does not settle `1,234`.
    """
    codes, distinct = pd.factorize(cells)
    intervals = np.full((len(distinct), 3), np.nan)
    faults = np.full(len(distinct), "", dtype=object)
    marked, assumed = np.zeros((2, len(distinct)), dtype=bool)
    readings = {}
    for index, cell in enumerate(distinct):
        if not isinstance(cell, str) or cell.isdecimal():
            intervals[index, 0] = float(cell)
        elif _PLAIN_DECIMAL.fullmatch(cell):  # only for speed: modelled counts are all distinct
            readings[index] = {".": (float(cell), math.nan, math.nan)}
        elif not is_missing(text := cell_text(cell)):
            bare = _MARKS.sub("", text)
            marked[index] = bare != text
            readings[index] = _readings(bare)
    witnesses = [mark for found in readings.values() if len(found) == 1 for mark in found]
    ambiguous = [index for index, found in readings.items() if len(set(found.values())) == 2]
    marks = {decimal} if decimal else set(witnesses)
    if point_is_usual and not marks and not any("," in distinct[index] for index in ambiguous):
        marks = {"."}
    assumed[ambiguous] = decimal is None and len(witnesses) < len(ambiguous)
    for index, found in readings.items():
        intervals[index], faults[index] = _settle(found, marks)
    faults[distinct == UNCALCULATED] = "is a formula that was never calculated; open the workbook, and save it again"
    infinite = np.isinf(intervals).any(axis=1)
    intervals[infinite], faults[infinite] = np.nan, "is infinite; correct it, or leave it empty if unknown"
    return Numbers(intervals[codes], faults[codes], marked[codes], assumed[codes])


def _settle(readings: dict[str, Reading], marks: set[str]) -> tuple[Reading, str]:
    """One of a cell's readings by decimal mark, given the marks that its column uses; or the fault."""
    if not readings:
        return _UNKNOWN, "is not a number; correct it, or leave it empty if unknown"
    if len(readings) == 2 and readings["."] == readings[","]:
        return readings["."], ""
    if not marks:
        return _UNKNOWN, 'is ambiguous: it may mark thousands or decimals; set decimal = "." or decimal = ","'
    if len(marks) == 2:
        return _UNKNOWN, "is in a column that mixes decimal points and decimal commas; use one of them"
    (mark,) = marks
    if mark not in readings:
        return _UNKNOWN, f'is not a number with decimal = "{mark}"; correct the cell or the setting'
    return readings[mark], ""


def _readings(text: str) -> dict[str, Reading]:
    """What the text would mean under each decimal mark that it fits."""
    text = text.translate(_FULL_WIDTH)
    return {mark: reading for mark in ".," if (reading := _reading(text, mark))}


def _reading(text: str, decimal: str) -> Reading | None:
    if (value := _number(text, decimal)) is not None:
        return value, math.nan, math.nan
    match = _INTERVAL.fullmatch(text)
    if not match or (value := _number(_MARKS.sub("", match[1]), decimal)) is None:
        return None
    for between in _BETWEEN_BOUNDS:
        if len(bounds := between.split(match[2])) == 2:
            lower, upper = (_number(bound, decimal) for bound in bounds)
            return None if lower is None or upper is None else (value, lower, upper)
    return None


def _number(text: str, decimal: str) -> float | None:
    match = _NUMBER[decimal].fullmatch(text)
    if not match or not (match[2] or match[3]):
        return None
    sign, whole, fraction, exponent = match.groups("")
    magnitude = float(f"{''.join(filter(str.isdecimal, whole))}.{fraction}{exponent}")
    return magnitude if sign in ("", "+") else -magnitude
