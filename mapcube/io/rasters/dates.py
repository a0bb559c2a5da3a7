"""A raster as a series of dates, which are in the names of its files, or on its time dimension or bands."""

import datetime
import re
from collections import defaultdict
from dataclasses import dataclass

from mapcube.geo.grid import Grid
from mapcube.io.files import file_name, short_name
from mapcube.io.rasters.file import RasterFile
from mapcube.io.rasters.mosaic import Mosaic, assemble
from mapcube.io.rasters.name_dates import DATE, FORMS, PART_OF_MONTH, date_in
from mapcube.io.rasters.reader import Raster, RasterSource, band_of, native_grid, open_file, raster_paths
from mapcube.messages import InputError, Message, Note, Notes, counted, listing, routine

UNDATED = datetime.date.min  # the one date of a raster that never changes

_YEAR = r"(?<!\d)(?:19|20)\d\d(?!\d)"
_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*?", "?": "[^/]", "{date}": f"(?:{DATE}|{PART_OF_MONTH})", "{year}": _YEAR}


@dataclass(frozen=True)
class DatedRaster:
    source: RasterSource
    grid: Grid
    mosaics: dict[datetime.date, Mosaic]  # in order of date, with one layer each

    def on(self, *dates: datetime.date) -> Raster:
        return Raster(self.source, self.grid, (), tuple(self.mosaics[date] for date in dates))


def open_dated(source: RasterSource, notes: Notes) -> DatedRaster:
    """Finds every date. A year stands for its first day. Reads metadata only."""
    what, found = short_name(source.path), Notes()
    layers: dict[datetime.date, list[tuple[RasterFile, int]]] = defaultdict(list)
    for path, named in _named_dates(source.path, found).items():
        file = open_file(path, source, found)
        for date, band in _bands_by_date(file, source, named).items():
            layers[date].append((file, band))
    if UNDATED in layers and len(layers) > 1:
        raise InputError(
            f"{layers[UNDATED][0][0].path}: has no date, though other files of {what} have. Narrow the pattern in "
            "`path`, or write {date} where the names hold one."
        )
    mosaics = {}
    for date, of_date in sorted(layers.items()):
        mosaics[date] = assemble([file for file, _ in of_date], [(band,) for _, band in of_date], what, found)
    grid = native_grid(list(mosaics.values()), what, found)
    notes.extend(dict.fromkeys(found))
    return DatedRaster(source, grid, mosaics)


def _named_dates(pattern: str, notes: Notes) -> dict[str, datetime.date]:
    paths = raster_paths(re.sub(r"\*?(\{(date|year)\}\*?)+", "*", pattern))
    mark = next((mark for mark in ("{date}", "{year}") if mark in pattern), None)
    if mark is None:
        return dict.fromkeys(paths, UNDATED)
    expression = _expression(pattern, mark)
    texts = {path: found[1] for path in paths if (found := expression.search(path.replace("\\", "/")))}
    others = [file_name(path) for path in paths if path not in texts]
    if not texts:
        raise InputError(
            f"{pattern}: no file has a {mark[1:-1]} in place of {mark}; found {listing(others, 3)}. Correct `path`; "
            f"{{date}} reads {FORMS}."
        )
    if others:
        notes.append(
            Note(
                "{file}: left out {files} with no {kind} in place of {mark}: {names}.",
                file=short_name(pattern),
                files=counted(len(others), "file"),
                kind=Message("date") if mark == "{date}" else Message("year"),
                mark=mark,
                names=listing(others, 3),
                remedy=Message("Rename those that belong to the series."),
            )
        )
    dates = {}
    for path, text in _with_days(texts, short_name(pattern), notes).items():
        if (date := date_in(text if mark == "{date}" else f"{text}-01")) is None:
            raise InputError(f"{path}: {text} is no date of the calendar. Rename the file; {{date}} reads {FORMS}.")
        dates[path] = date
    return dates


def _with_days(texts: dict[str, str], what: str, notes: Notes) -> dict[str, str]:
    """Spell out 2020.01.2, the second dekad of a month, or its second pentad if any month has over three parts."""
    parts = {path: int(text[-1]) for path, text in texts.items() if re.fullmatch(PART_OF_MONTH, text)}
    if not parts:
        return texts
    last = max(parts.values())
    are_days = last > 6 or len(parts) < len(texts)
    are_pentads = last > 3 or "p" in texts[min(parts)]
    days = 1 if are_days else 5 if are_pentads else 10
    notes.append(
        routine(
            "{file}: took the last digit of each date to number periods of {days}.",
            file=what,
            days=counted(days, "day"),
        )
    )
    return texts | {path: f"{texts[path][:7]}-{1 + days * (part - 1):02}" for path, part in parts.items()}


def _expression(pattern: str, mark: str) -> re.Pattern[str]:
    """Matches the end of a path that the pattern finds, and captures what stands for the first mark."""
    parts = re.split(r"(\*\*/|\*|\?|\{date\}|\{year\})", pattern.replace("\\", "/"))
    parts[0] = parts[0].rpartition("/")[2]  # a URL's start can be spelt in several ways
    pieces = [_WILDCARDS.get(part, re.escape(part)) for part in parts]
    pieces[parts.index(mark)] = f"({_WILDCARDS[mark]})"
    return re.compile(f"(?:^|/){''.join(pieces)}/?$")


def _bands_by_date(file: RasterFile, source: RasterSource, named: datetime.date) -> dict[datetime.date, int]:
    """The dates of a file's bands, if they have any; else the date in its name."""
    dates = [date for band in file.bands if (date := band.date or date_in(f"{band.year}-01"))]
    name_decides = len(dates) == 1 and ("{date}" in source.path or named.year not in (UNDATED.year, dates[0].year))
    if source.band is not None or len(dates) < len(file.bands) or name_decides:
        return {named: band_of(named.year, file, source.band)}
    if len(set(dates)) < len(dates):
        raise InputError(
            f"{file.path}: has several layers on {max(dates, key=dates.count)}. Reduce them to one a day, "
            "or set `band` to one of them."
        )
    return {date: index for index, date in enumerate(dates)}
