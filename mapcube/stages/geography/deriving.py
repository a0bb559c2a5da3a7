"""Summarise a dated covariate on the run's grid, by year and by calendar month.

A task takes one tile, a block at a time and a date at a time, so its memory depends on neither the grid, nor the
source's resolution, nor the number of dates.
"""

import datetime
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from mapcube.covariates.suitability import Cohorts
from mapcube.covariates.summaries import Moments, spatial_moments
from mapcube.geo.grid import Grid, Tile
from mapcube.io.files import short_name
from mapcube.io.rasters import RasterSource, resample
from mapcube.io.rasters.name_dates import CLIMATOLOGY_YEAR
from mapcube.io.store import consolidate, create_cube, read_window
from mapcube.io.tiles import read_tile, write_tile
from mapcube.messages import InputError, Message, Note, counted, joined, noted, routine
from mapcube.runs.model import SUMMARIES, Zones
from mapcube.stages.geography.dated_covariates import DatedCovariate
from mapcube.stages.stage import Context

_BLOCK = 640  # source cells a side
_MONTHS = range(1, 13)
_OVER_DATES = {"mean": "mean over the dates", "sd": "standard deviation over the dates"}
_ANNUAL = _OVER_DATES | {"spatial_sd": "standard deviation within the pixel, averaged over the dates"}
# In the order of their gap_filling.Flag, from 1.
_FILLED = {
    "filled_from_other_years": Message("from other years and their neighbours' change"),
    "filled_from_neighbours": Message("from their long-term mean and their neighbours' departure"),
    "filled_from_usual": Message("with their usual value, for want of neighbours"),
}


@dataclass(frozen=True)
class Summaries:
    """The stored cubes of a derived covariate. As a raster, it is the annual `statistic`."""

    source: RasterSource
    zones: Zones
    entry: str
    statistic: str
    layer_of_year: tuple[int, ...]
    paths: tuple[str, ...] = ()  # the entry's name is a hash of them already

    @property
    def recipe(self) -> object:
        return self.entry, self.statistic

    @property
    def layers(self) -> int:
        return max(self.layer_of_year) + 1

    def cube(self, by: str) -> Path:
        return self.zones.root / self.entry / SUMMARIES[by]

    def read(self, grid: Grid) -> tuple[np.ndarray, int]:
        """The annual statistic in a window of the run's grid, and no sentinels."""
        whole = self.zones.grid
        row, column = round((whole.north - grid.north) / whole.dy), round((grid.west - whole.west) / whole.dx)
        return read_window(self.cube("year"), self.statistic, row, column, grid.shape), 0

    def monthly(self, tile: Tile, statistic: str = "mean") -> np.ndarray:
        """(12, rows, columns): the "mean" or "sd" of each calendar month's dates in the summarised years."""
        return read_tile(self.cube("month"), statistic, tile)


def derive(context: Context, zones: Zones, covariate: DatedCovariate, name: str) -> Summaries:
    """Store a covariate's summaries. Those that differ only in their `summary` share one pass over the files."""
    section, schedule = covariate.section, covariate.schedule
    if section.summary == "spatial_sd" and not resample.is_finer(covariate.grid, zones.grid):
        raise InputError(
            f"{section.path}: is no finer than the run's grid, so it has no spread within a pixel. Use a finer "
            "raster or another `summary`."
        )
    read = [(raster.recipe, context.cache.hash_inputs(raster.paths)) for raster in covariate.rasters]
    settings = section.model_dump(exclude={"path", "summary"})
    dates = [(date, schedule.duration(date)) for date in (schedule.dates if section.fill_gaps else covariate.dates)]
    entry = context.cache.entry("derived", zones.entry, settings, _years(context, covariate), dates, read)
    source = section.as_a(RasterSource)
    summaries = Summaries(source, zones, entry.name, section.summary or "mean", covariate.layer_of_year)
    if not entry.is_complete:
        entry.begin()
        for by, variables in _variables(covariate, zones.grid).items():
            labels = _years(context, covariate) if by == "year" else _MONTHS
            described = {variable: {"long_name": text} for variable, text in variables.items()}
            create_cube(summaries.cube(by), zones.grid, labels, (len(labels), zones.chunk_size), described, None, by)
            consolidate(summaries.cube(by))
        tally: Counter[str] = Counter()
        shared = {"covariate": covariate, "summaries": summaries}
        for counts in context.workers.map(f"Deriving {name}", _derive_tile, zones.tiles(), **shared):
            tally.update(counts)
        entry.finish(**tally)
    context.notes += _gap_notes(Counter(entry.facts), short_name(section.path), section.fill_gaps)
    return summaries


def _years(context: Context, covariate: DatedCovariate) -> list[int]:
    """The labels of the annual cube. A raster with no date goes under the run's first year."""
    return [context.years[0] if year <= CLIMATOLOGY_YEAR else year for year in covariate.years]


def _variables(covariate: DatedCovariate, grid: Grid) -> dict[str, dict[str, str]]:
    annual = dict(_ANNUAL)
    is_averaged = covariate.section.resampling in ("auto", "average") and resample.is_finer(covariate.grid, grid)
    if covariate.section.sporogony or not is_averaged:
        del annual["spatial_sd"]
    if covariate.section.fill_gaps:
        annual |= {name: f"share of the source's cells and dates filled {how}" for name, how in _FILLED.items()}
    return {"year": annual} if covariate.schedule.is_yearly else {"year": annual, "month": _OVER_DATES}


def _derive_tile(tile: Tile, covariate: DatedCovariate, summaries: Summaries) -> Counter[str]:
    zones, tally = summaries.zones, Counter[str]()
    grid = zones.tile_grid(tile)
    inside = np.zeros(grid.shape, bool)
    inside.flat[zones.coverage(tile).pixel] = True
    lengths = {"year": len(covariate.years), "month": len(_MONTHS)}
    cubes = {
        (by, name): np.full((lengths[by], *grid.shape), np.nan, np.float32)
        for by, names in _variables(covariate, zones.grid).items()
        for name in names
    }
    side = max(int(_BLOCK / resample.fineness(covariate.grid, grid)), 1)
    for block in grid.tiles(side):
        part = grid.tile_slices(block, side)
        if not (in_units := inside[part]).any():
            continue
        series = _series(covariate, grid.tile_grid(block, side), in_units, tally)
        for by, name, layer, values in _summarise(covariate, series, int(in_units.sum())):
            if (by, name) in cubes:
                # Only pixels in admin units are kept, since which others are reached depends on the tiling.
                cubes[by, name][layer, *part][in_units] = values
    for (by, name), values in cubes.items():
        write_tile(summaries.cube(by), name, tile, values)
    return tally


_Series = Iterator[tuple[datetime.date, dict[str, np.ndarray]]]


def _summarise(covariate: DatedCovariate, series: _Series, pixels: int) -> Iterator[tuple[str, str, int, np.ndarray]]:
    """The cube, variable, layer and values of each summary."""
    months = [Moments((pixels,)) for _ in _MONTHS]
    for year, dates in groupby(series, lambda step: step[0].year):
        annual = {name: Moments((pixels,)) for name in ("mean", "spatial_sd", *_FILLED)}
        for date, layers in dates:
            months[date.month - 1].add(layers["mean"])
            for name, values in layers.items():
                annual[name].add(values)
        layer = covariate.years.index(year)
        yield "year", "sd", layer, annual["mean"].sd
        yield from (("year", name, layer, moments.mean) for name, moments in annual.items())
    for layer, moments in enumerate(months):
        yield "month", "mean", layer, moments.mean
        yield "month", "sd", layer, moments.sd


def _series(covariate: DatedCovariate, block: Grid, inside: np.ndarray, tally: Counter[str]) -> _Series:
    """For each date of the summarised years, the mean, spatial sd and filled shares of the pixels `inside`."""
    section, schedule = covariate.section, covariate.schedule
    plan = resample.plan(covariate.grid, block, "average" if section.classes else section.resampling)
    if plan is None:
        return

    def average(fine: np.ndarray) -> np.ndarray:
        return (plan.apply(fine) if plan.apply else fine)[:, inside]

    observed, cohorts = np.zeros(int(inside.sum()), int), None
    for date, fine, flags in _images(covariate, covariate.grid.window(*plan.window), tally):
        mean, sd = spatial_moments(fine, average)
        if section.sporogony:
            if cohorts is None or schedule.is_yearly:
                cohorts = Cohorts(mean.shape, section.sporogony)
            mean = cohorts.advance(mean, 1 if schedule.is_yearly else schedule.duration(date))
        if date.year not in covariate.years:
            continue
        layers, known = {"mean": mean, "spatial_sd": sd}, ~np.isnan(mean)
        observed += known
        if flags is not None:
            shares = average(np.stack([np.where(np.isnan(fine), np.nan, flags == flag) for flag in (1, 2, 3)]))
            layers |= dict(zip(_FILLED, shares, strict=True))
            tally.update({name: float(np.nansum(layers[name])) for name in _FILLED})
            tally["touched"] += int((shares.sum(axis=0) > 1e-9).sum())
        yield date, layers
    dates = sum(len(schedule.in_year(year)) for year in covariate.years)
    tally["known"] += int(observed.sum())
    tally["unknown"] += 0 if schedule.is_yearly else int((dates - observed)[observed > 0].sum())


def _images(
    covariate: DatedCovariate, grid: Grid, tally: Counter[str]
) -> Iterator[tuple[datetime.date, np.ndarray, np.ndarray | None]]:
    """Each date's fine cells, with their flags if gaps are filled."""

    def read(date: datetime.date, grid: Grid) -> np.ndarray:
        image, sentinels = covariate.read(date, grid)
        tally["sentinels"] |= sentinels > 0
        return image

    if not covariate.section.fill_gaps:
        yield from ((date, read(date, grid), None) for date in covariate.dates)
        return
    from mapcube.covariates.gap_filling import HALO, fill_gaps  # imports Numba, which is slow

    padded = grid.padded(HALO)
    long_term = Moments(padded.shape)
    for date in covariate.schedule.dates:
        long_term.add(read(date, padded))
    mean = long_term.mean
    for date in covariate.dates:
        others = ((apart, read(other, padded)) for apart, other in covariate.schedule.in_other_years(date))
        yield date, *fill_gaps(read(date, padded), others, mean)


def _gap_notes(facts: Counter[str], file: str, filling: bool) -> Iterator[Note]:
    known, unknown = facts["known"], facts["unknown"]
    if facts["sentinels"]:
        yield routine("{file}: took values such as -9999 as undeclared nodata, and so as gaps.", file=file)
    if facts["touched"]:
        ways = {how: facts[name] / known for name, how in _FILLED.items() if facts[name]}
        yield routine(
            "filled gaps in {filled:,} of {pixels} in admin units. Of the source's cells there: {ways}.",
            filled=facts["touched"],
            pixels=counted(known, "pixel-date"),
            ways=joined((Message("{part:.2%} {how}", part=part, how=how) for how, part in ways.items()), "; "),
        ).about(file)
    if unknown and not filling:
        share = unknown / (unknown + known)
        said = Message(
            "no value at {pixels} in admin units ({part:.2%}), which the summaries leave out. If cloud comes with a "
            "season, that biases them: set fill_gaps = true.",
            pixels=counted(unknown, "pixel-date"),
            part=share,
        )
        yield noted(said, share=share, of="pixel-dates").about(file)
