"""A raster's twelve calendar months: from twelve bands, a file for each month, or a dated series."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mapcube.geo.grid import Grid
from mapcube.io.files import matches, short_name
from mapcube.io.rasters.dates import UNDATED, open_dated
from mapcube.io.rasters.file import RasterFile
from mapcube.io.rasters.mosaic import Mosaic, assemble
from mapcube.io.rasters.reader import Raster, RasterSource, held_years, native_grid, open_files
from mapcube.io.tables.periods import month_number
from mapcube.messages import InputError, Note, Notes, listing, routine

MONTH_NAMES = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
_SPELLINGS = [
    [f"{month:02d}" for month in range(1, 13)],
    [str(month) for month in range(1, 13)],
    *([case(name[:length]) for name in MONTH_NAMES] for length in (3, None) for case in (str.lower, str, str.upper)),
]

_Layers = dict[tuple[int, int], list[Mosaic]]  # by month and year


@dataclass(frozen=True)
class MonthlyRaster:
    """For each calendar month, a raster for each year, whose layers are that month's dates."""

    source: RasterSource
    grid: Grid
    months: tuple[tuple[Raster, ...], ...]

    @property
    def paths(self) -> list[str]:
        return list(dict.fromkeys(path for years in self.months for raster in years for path in raster.paths))

    @property
    def recipe(self) -> object:
        return [[raster.recipe for raster in years] for years in self.months]

    def read(self, grid: Grid) -> tuple[np.ndarray, int]:
        """(12, rows, columns) of the median over years of each month's mean, and the number of sentinels masked."""
        values, sentinels = np.empty((12, *grid.shape), np.float32), 0
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice|Mean of empty slice")
            for month, years in enumerate(self.months):
                layers, masked = zip(*(raster.read(grid) for raster in years), strict=True)
                means = [np.nanmean(of_year, axis=0) for of_year in layers]
                values[month] = np.nanmedian(means, axis=0) if len(means) > 1 else means[0]
                sentinels += sum(masked)
        return values, sentinels


def open_monthly(source: RasterSource, years: Sequence[int], notes: Notes) -> MonthlyRaster:
    """Reads metadata only. A month that the raster has in none of `years` comes from all the years that it has."""
    what, found = short_name(source.path), Notes()
    if "{month}" in source.path:
        layers = _file_per_month(source, found)
    else:
        layers = _twelve_bands(source, years, found) or _dated(source, found)
    held = [sorted(year for its_month, year in layers if its_month == month) for month in range(1, 13)]
    if lacking := [name for name, of_month in zip(MONTH_NAMES, held, strict=True) if not of_month]:
        cause = "has one layer a year or none with a date" if len(lacking) > 10 else f"lacks {listing(lacking, 12)}"
        raise InputError(
            f"{source.path}: {cause}, and seasons need every month. Give a raster of 12 bands, one with a time "
            "dimension, or files with {month} or {date} in `path`."
        )
    used = [[year for year in of_month if year in years] or of_month for of_month in held]
    if others := sorted({year for of_month in used for year in of_month} - {*years, UNDATED.year}):
        found.append(
            Note(
                "{file}: lacks months of the years of the counts, so those of {years} were used.",
                file=what,
                years=listing(others),
            )
        )
    grid = native_grid([mosaic for mosaics in layers.values() for mosaic in mosaics], what, found)
    notes.extend(dict.fromkeys(found))
    months = [
        tuple(Raster(source, grid, (), tuple(layers[k + 1, year])) for year in of_month)
        for k, of_month in enumerate(used)
    ]
    return MonthlyRaster(source, grid, tuple(months))


def _file_per_month(source: RasterSource, notes: Notes) -> _Layers:
    def files(text: str) -> list[str]:
        return matches(re.sub(r"\*?\{year\}\*?", "*", source.path.replace("{month}", text)))

    spelling = max(_SPELLINGS, key=lambda texts: sum(bool(files(text)) for text in texts))
    if lacking := [text for text in spelling if not files(text)]:
        raise InputError(
            f"{source.path}: no file has {listing(lacking, 12)} in place of {{month}}. Add them, or correct `path`; "
            "{month} reads 01, 1, jan and january."
        )
    layers: _Layers = defaultdict(list)
    paths = defaultdict[int, set[str]](set)
    for month, text in enumerate(spelling, 1):
        dated = open_dated(replace(source, path=source.path.replace("{month}", text)), notes)
        for date, mosaic in dated.mosaics.items():
            layers[month, date.year].append(mosaic)
            paths[month] |= {piece.file.path for piece in mosaic.pieces}
    if shared := paths[1] & paths[11]:  # a pattern such as {month}* finds November for 1 too
        raise InputError(f"{min(shared)}: {source.path} finds it for two months. Write what follows {{month}} in full.")
    return layers


def _twelve_bands(source: RasterSource, years: Sequence[int], notes: Notes) -> _Layers:
    """Empty unless the raster, or each year's, has twelve bands with no dates."""
    if source.band or "{date}" in source.path:
        return {}
    layers = {}
    for year in held_years(source, years) if "{year}" in source.path else [UNDATED.year]:
        files = open_files(source.path.replace("{year}", str(year)), source, notes)
        if not all(map(_has_months, files)):
            return {}
        bands = [_bands_in_order(file, short_name(source.path), notes) for file in files]
        for month in range(12):
            chosen = [(order[month],) for order in bands]
            layers[month + 1, year] = [assemble(files, chosen, short_name(source.path), notes)]
    return layers


def _has_months(file: RasterFile) -> bool:
    bands = file.bands
    return len(bands) == 12 and not all(band.date for band in bands) and len({band.year for band in bands}) == 1


def _bands_in_order(file: RasterFile, what: str, notes: Notes) -> list[int]:
    """By their names if those tell, since a stack of files in alphabetical order has April or October early."""
    words = [re.findall(r"[^\W\d_]+|\d+", band.name) or [""] for band in file.bands]
    by_name = [next(filter(None, map(month_number, of_band)), 0) for of_band in words]
    by_number = [int(of_band[-1]) if of_band[-1].isdecimal() else 0 for of_band in words]
    for months in (by_name, by_number):
        if sorted(months) == list(range(1, 13)):
            return np.argsort(months).tolist()
    notes.append(routine("{file}: took its 12 bands to be January to December.", file=what))
    return list(range(12))


def _dated(source: RasterSource, notes: Notes) -> _Layers:
    layers: _Layers = defaultdict(list)
    for date, mosaic in open_dated(source, notes).mosaics.items():
        layers[date.month, date.year].append(mosaic)
    return layers
