"""Open the rasters and read the boundaries. Each problem is gathered, so that none hides another."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mapcube.errors import InputError
from mapcube.geo.earlier import EarlierOutlines
from mapcube.geo.grid import Grid
from mapcube.geo.nesting import Outlines
from mapcube.io.boundaries import BoundarySource, read_boundaries
from mapcube.io.rasters import Raster, RasterSource, open_raster
from mapcube.runs.format import BOUNDARIES
from mapcube.stages.geography.config import Covariate, GridSection, LevelSection, Mask, Population
from mapcube.stages.geography.dated_covariates import DatedCovariate, open_covariate
from mapcube.stages.geography.population import BuiltPopulation, open_population
from mapcube.stages.stage import ConfigPart, Reading

_STAND_IN_GRID = Grid("EPSG:4326", -180.0, 90.0, 1.0, 1.0, 180, 360)  # to check boundaries without a raster
_MOST_PIXELS = 4_000_000_000  # four times the globe at 1 km


@dataclass(frozen=True)
class GeographyConfig(ConfigPart):
    population: Population
    grid: GridSection
    covariates: dict[str, Covariate]
    levels: list[LevelSection]
    mask: Mask


@dataclass(frozen=True)
class Rasters:
    """Of these only the metadata has been read. A covariate that could not be opened is absent."""

    population: BuiltPopulation
    limits: Raster | None
    covariates: dict[str, Raster | DatedCovariate]


@dataclass(frozen=True)
class Boundaries:
    """The levels that could be read, by name, in the grid's CRS."""

    levels: dict[str, Outlines]
    earlier: tuple[EarlierOutlines, ...] = ()  # each level's oldest first


def open_rasters(reading: Reading, config: GeographyConfig) -> tuple[Grid | None, Rasters | None]:
    years, notes, gathering = reading.years, reading.notes, reading.problems.gathering
    grid, population, limits, covariates = None, None, None, dict[str, Raster | DatedCovariate]()
    with gathering():
        population = open_population(config.population, years, notes)
        like = config.grid.like and open_raster(config.grid.like.as_a(RasterSource), years, [])
        grid = _run_grid((like or population).grid, config.grid)
    for name, covariate in config.covariates.items():
        with gathering():
            covariates[name] = opened = open_covariate(covariate, years, notes)
            parts = opened.rasters if isinstance(opened, DatedCovariate) else [opened]
            reading.files += [path for part in parts for path in part.paths]
    if section := config.mask.limits:
        with gathering():
            limits = open_raster(section.as_a(RasterSource, resampling="nearest"), years, notes)
    reading.files += [path for whole in (population, limits) if whole for path in whole.paths]
    return grid, Rasters(population, limits, covariates) if population else None


def read_levels(reading: Reading, config: GeographyConfig, grid: Grid | None) -> Boundaries:
    levels, earlier = {}, []
    for level in config.levels:
        with reading.problems.gathering():
            table = read_boundaries(level.as_a(BoundarySource), grid or _STAND_IN_GRID, reading.notes)
            levels[level.name] = Outlines(level.name, level.path, table)
        for own in sorted(level.earlier, key=lambda own: own.until):
            if own.until >= reading.years[0]:
                with reading.problems.gathering():
                    table = read_boundaries(own.as_a(BoundarySource), grid or _STAND_IN_GRID, reading.notes)
                    earlier.append(EarlierOutlines(Outlines(level.name, own.path, table), own.until))
    return Boundaries(levels, tuple(earlier))


def write_boundaries(boundaries: Boundaries, run: Path) -> None:
    (run / BOUNDARIES).mkdir()
    for name, level in boundaries.levels.items():
        level.table[["unit_id", "name", "geometry"]].to_parquet(run / BOUNDARIES / f"{name}.parquet", index=False)


def cropped(grid: Grid, boundaries: Boundaries) -> Grid:
    boxes = np.array([level.table.total_bounds for level in boundaries.levels.values()])
    return grid.around((*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0)))


def _run_grid(grid: Grid, section: GridSection) -> Grid:
    if size := section.resolution:
        grid = Grid(grid.crs, grid.west, grid.north, size, size, 1, 1).around(grid.bounds)
    if section.bounds:
        grid = grid.around(section.bounds)
    if grid.rows * grid.columns > _MOST_PIXELS:
        raise InputError(
            f"The run's grid would have {grid.rows:,} x {grid.columns:,} pixels, and the limit is {_MOST_PIXELS:,}. "
            "Set a coarser `resolution` or smaller `bounds` in [grid]; both are in the units of the raster's CRS."
        )
    return grid
