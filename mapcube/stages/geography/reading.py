"""Open every input that the config names. Each problem is gathered, so that none hides another."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, Problems, counted, listing
from mapcube.geo.grid import Grid
from mapcube.geo.hierarchy import Level
from mapcube.geo.nesting import Outlines
from mapcube.io.boundaries import BoundarySource, read_boundaries
from mapcube.io.files import file_name
from mapcube.io.rasters import Raster, RasterSource, open_raster
from mapcube.io.tables import TableSource
from mapcube.io.tables.kinds.matched_records import read_matched_records
from mapcube.io.tables.kinds.unit_years import read_unit_flags, read_unit_labels, read_unit_years
from mapcube.stages.estimates import Keys
from mapcube.stages.geography.census import Census
from mapcube.stages.geography.dated_covariates import DatedCovariate, open_covariate
from mapcube.stages.geography.official_totals import OfficialTotals, read_totals
from mapcube.stages.geography.population import BuiltPopulation, open_population
from mapcube.stages.maps.surveys.reading import read_survey_tables
from mapcube.stages.sections import UnitTable
from mapcube.stages.sources import matching_of, read_countries, read_sources
from mapcube.workflow.config import COUNTRY, Cases, Config, GridSection

_STAND_IN_GRID = Grid("EPSG:4326", -180.0, 90.0, 1.0, 1.0, 180, 360)  # to check boundaries without a raster
_MOST_PIXELS = 4_000_000_000  # four times the globe at 1 km


@dataclass
class Inputs:
    """What could be read; whatever could not is absent."""

    grid: Grid | None = None
    population: BuiltPopulation | None = None
    official_totals: list[OfficialTotals] = field(default_factory=list)
    limits: Raster | None = None
    covariates: dict[str, Raster | DatedCovariate] = field(default_factory=dict)
    levels: dict[str, Outlines] = field(default_factory=dict)
    cases: dict[str, np.ndarray] = field(default_factory=dict)  # (count, lower, upper) by unit and year
    masked: np.ndarray | None = None  # by unit of the mask's level, and year
    groups: dict[str, list[str | None]] = field(default_factory=dict)  # by top-level unit
    countries: Census | None = None  # the units of a run without a map
    sources: dict[str, pd.DataFrame] = field(default_factory=dict)  # the table stages' inputs, by kind
    surveys: dict[str, pd.DataFrame] = field(default_factory=dict)  # of parasite rate, standardised, by species
    records: pd.DataFrame | None = None  # of matched incidence and prevalence
    later: dict[str, Any] = field(default_factory=dict)  # what each later stage has read, by its section
    files: list[str] = field(default_factory=list)  # those of their files that no table section names


def open_rasters(config: Config, problems: Problems, notes: Notes) -> Inputs:
    """The first inputs: the grid, and rasters of which only the metadata is read."""
    inputs = Inputs()
    if config.has_map:
        _open_rasters(config, inputs, problems, notes)
    return inputs


def read_inputs(config: Config, problems: Problems, notes: Notes, opened: Inputs | None = None) -> Inputs:
    inputs, units = opened or open_rasters(config, problems, notes), dict[str, Level]()
    if config.has_map:
        _read_geography(config, inputs, problems, notes)
        for name, outlines in inputs.levels.items():
            ids, names = (outlines.table[column].to_numpy(str) for column in ("unit_id", "name"))
            units[name] = Level(name, ids, names, np.arange(len(ids)))
    elif config.denominators:
        with problems.gathering():
            inputs.countries = read_countries(config, notes)
            units[COUNTRY] = inputs.countries.hierarchy.levels[0]
    inputs.cases = {name: np.full((3, len(level), len(config.years)), np.nan) for name, level in units.items()}
    _read_tables(config, units, inputs, problems, notes)
    if len(units) == max(len(config.levels), 1):
        inputs.sources = read_sources(config, Keys(tuple(units.values())), problems, notes)
    inputs.surveys = read_survey_tables(config, problems, notes)
    if config.prevalence and (records := config.prevalence.records):
        with problems.gathering():
            inputs.records = read_matched_records(records.as_a(TableSource), notes, records.columns, records.where)
    return inputs


def _read_geography(config: Config, inputs: Inputs, problems: Problems, notes: Notes) -> None:
    for level in config.levels:
        with problems.gathering():
            table = read_boundaries(level.as_a(BoundarySource), inputs.grid or _STAND_IN_GRID, notes)
            inputs.levels[level.name] = Outlines(level.name, level.path, table)
    if inputs.grid and inputs.levels and config.grid.crop:
        boxes = np.array([level.table.total_bounds for level in inputs.levels.values()])
        inputs.grid = _window(inputs.grid, (*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)))
    inputs.official_totals = read_totals(config, inputs.levels, problems, notes)


def _open_rasters(config: Config, inputs: Inputs, problems: Problems, notes: Notes) -> None:
    assert config.population is not None
    with problems.gathering():
        inputs.population = open_population(config.population, config.years, notes)
        like = config.grid.like and open_raster(config.grid.like.as_a(RasterSource), config.years, [])
        inputs.grid = _run_grid((like or inputs.population).grid, config.grid)
    for name, covariate in config.covariates.items():
        with problems.gathering():
            inputs.covariates[name] = open_covariate(covariate, config.years, notes)
    if limits := config.mask.limits:
        with problems.gathering():
            inputs.limits = open_raster(limits.as_a(RasterSource, resampling="nearest"), config.years, notes)


def _read_tables(config: Config, units: dict[str, Level], inputs: Inputs, problems: Problems, notes: Notes) -> None:
    for section in config.cases:
        if level := units.get(section.level):
            with problems.gathering():
                cases = _read_cases(section, level, config, notes)
                _merge(inputs.cases[level.name], cases, section, level, config.years, notes)
    if (mask := config.mask.table) and (level := units.get(mask.level)):
        with problems.gathering():
            inputs.masked = read_unit_flags(
                **_units(mask, level, config), year=mask.year, years=config.years, notes=notes
            )
    if top := units.get(config.levels[0].name if config.levels else COUNTRY):
        for group in config.groups:
            with problems.gathering():
                inputs.groups[group.name] = read_unit_labels(
                    **_units(group, top, config), label=group.label, notes=notes
                )


def _units(section: UnitTable, level: Level, config: Config) -> dict[str, Any]:
    return {
        "source": section.as_a(TableSource),
        "id": section.id,
        "unit_ids": level.ids.tolist(),
        "unit_names": level.names.tolist(),
        "matching": matching_of(section, config),
    }


def _read_cases(section: Cases, level: Level, config: Config, notes: Notes) -> np.ndarray:
    columns = {"count": section.count or section.lower or ""}
    if section.lower and section.upper:
        columns |= {"lower": section.lower, "upper": section.upper}
    found = read_unit_years(
        **_units(section, level, config),
        values=columns,
        year=section.year,
        years=config.years,
        repeated=section.repeated,
        absent=section.absent,
        notes=notes,
    )
    cases = np.array([found.get(key, np.full_like(found["count"], np.nan)) for key in ("count", "lower", "upper")])
    if section.lower and not section.count:
        cases[0] = cases[1:].mean(axis=0)
    if one_sided := int((np.isnan(cases[1]) != np.isnan(cases[2])).sum()):
        notes.append(f"{file_name(section.path)}: ignored the one bound of {counted(one_sided, 'count')}.")
    if uncounted := int((np.isnan(cases[0]) & np.isfinite(cases[1:]).all(axis=0)).sum()):
        notes.append(f"{file_name(section.path)}: took the bounds' midpoint for {counted(uncounted, 'empty count')}.")
        cases[0] = np.where(np.isnan(cases[0]), cases[1:].mean(axis=0), cases[0])
    cases[1:, np.isnan(cases).any(axis=0)] = np.nan
    return cases


def _merge(known: np.ndarray, new: np.ndarray, section: Cases, level: Level, years: list[int], notes: Notes) -> None:
    """Add one table's counts to a level's. A zero, which may only stand for an absent row, gives way."""
    unit, year = np.nonzero((known[0] > 0) & (new[0] > 0))
    if len(unit):
        places = listing(f"{level.label(unit[i])} in {years[year[i]]}" for i in range(len(unit)))
        raise InputError(
            f"{section.path}: an earlier [[cases]] table already has counts for {places}. "
            "Keep one source for each unit and year, for example with `where`."
        )
    if overruled := int(((known[0] + new[0]) > 0).sum()):
        notes.append(
            f"{file_name(section.path)}: for {counted(overruled, 'unit-year')} one [[cases]] table has zero and "
            "another has cases; kept the cases."
        )
    taken = np.isfinite(new[0]) & ~(known[0] > 0)
    known[:, taken] = new[:, taken]


def _run_grid(grid: Grid, section: GridSection) -> Grid:
    if size := section.resolution:
        bounds = grid.bounds
        grid = _window(Grid(grid.crs, grid.west, grid.north, size, size, 1, 1), bounds)
    if section.bounds:
        grid = _window(grid, section.bounds)
    if grid.rows * grid.columns > _MOST_PIXELS:
        raise InputError(
            f"The run's grid would have {grid.rows:,} x {grid.columns:,} pixels, and the limit is {_MOST_PIXELS:,}. "
            "Set a coarser `resolution` or smaller `bounds` in [grid]; both are in the units of the raster's CRS."
        )
    return grid


def _window(grid: Grid, bounds: tuple[float, ...]) -> Grid:
    """The smallest part of the grid's lattice that holds the bounds."""
    west, south, east, north = bounds
    slack = 1e-6  # of a pixel
    left, right = (
        math.floor((west - grid.west) / grid.dx + slack),
        math.ceil((east - grid.west) / grid.dx - slack),
    )
    top, bottom = (
        math.floor((grid.north - north) / grid.dy + slack),
        math.ceil((grid.north - south) / grid.dy - slack),
    )
    return grid.window(top, left, max(bottom - top, 1), max(right - left, 1))
