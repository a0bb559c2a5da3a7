"""Open the stage's inputs, and settle which sites can be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from mapcube.errors import InputError, Notes, Problems, counted, listing
from mapcube.geo.grid import Grid
from mapcube.geo.nesting import Outlines
from mapcube.io.files import short_name
from mapcube.io.rasters import Raster, RasterSource, open_raster
from mapcube.io.rasters.monthly import MONTH_NAMES, MonthlyRaster, open_monthly
from mapcube.io.tables import TableSource
from mapcube.io.tables.figures.entries import Rules
from mapcube.io.tables.ids import UnitIndex
from mapcube.io.tables.kinds.monthly_counts import MonthlyColumns, MonthlyCounts, read_monthly_dhis2, read_monthly_table
from mapcube.io.tables.kinds.sites import SiteColumns, read_sites, sites_of_polygons
from mapcube.seasonality.proportions import (
    FEWEST_SITES,
    log_proportions,
    monthly_medians,
    proportions_of,
    why_unusable,
)
from mapcube.stages.geography import Covariate, DatedCovariate, open_dated_covariate
from mapcube.stages.seasonality.config import MonthlyCovariate, Seasonality
from mapcube.stages.sources import parents_of
from mapcube.stages.stage import Reading

_REACH = 3  # pixels: a site so near to an admin unit is in it, as far as coordinates and outlines can tell


@dataclass(frozen=True)
class Observations:
    """Arrays are (12, sites), for the sites that are `placed`, which are the ones that get estimates."""

    section: Seasonality
    sites: pd.DataFrame  # all of them: unit_id, name, longitude, latitude, reports, cases, left_out and placed
    shares: np.ndarray
    log_shares: np.ndarray
    columns: dict[str, np.ndarray]  # the table's covariates
    rasters: dict[str, MonthlyRaster | DatedCovariate]
    incidence: Raster | None

    @property
    def placed(self) -> pd.DataFrame:
        return self.sites[self.sites["placed"]]

    @property
    def used(self) -> np.ndarray:
        """The placed sites that are fitted."""
        return np.flatnonzero(self.placed["left_out"] == "")


def read_observations(
    reading: Reading, section: Seasonality, grid: Grid | None, levels: Mapping[str, Outlines]
) -> Observations | None:
    notes, own_problems, incidence = reading.notes, Problems(), None
    years, rasters = section.years or reading.years, dict[str, MonthlyRaster | DatedCovariate]()
    for name, covariate in section.covariates.items():
        with own_problems.gathering():
            rasters[name] = raster = _open_covariate(covariate, years, notes)
            parts = raster.rasters if isinstance(raster, DatedCovariate) else [raster]
            reading.files += [path for part in parts for path in part.paths]
    if section.incidence:
        with own_problems.gathering():
            incidence = open_raster(section.incidence.as_a(RasterSource), reading.years[-1:], notes)
            reading.files += incidence.paths
    observations = None
    if not section.cases.level or section.cases.level in levels:  # or else the level's problem is known
        with own_problems.gathering():
            counts = _read_counts(section, years, levels, notes)
            observations = _observe(section, counts, grid, levels, rasters, incidence, notes)
            for each in [*rasters.values(), *filter(None, [incidence])]:
                with own_problems.gathering():
                    _require_overlap(each, observations.placed)
    own_problems.raise_any()
    return observations


def _open_covariate(section: MonthlyCovariate, years: list[int], notes: Notes) -> MonthlyRaster | DatedCovariate:
    if not section.is_derived:
        return open_monthly(section.as_a(RasterSource), years, notes)
    covariate = open_dated_covariate(Covariate.model_construct(**dict(section)), years, notes)
    held = {month for year in covariate.years for month in covariate.schedule.months[year]}
    if lacking := [name for month, name in enumerate(MONTH_NAMES, 1) if month not in held]:
        raise InputError(
            f"{section.path}: has no date in {listing(lacking, 12)}, and seasons need every month. Add it."
        )
    return covariate


def _read_counts(section: Seasonality, years: list[int], levels: Mapping[str, Outlines], notes: Notes) -> MonthlyCounts:
    cases, sites, parents = section.cases, None, []
    if file := section.sites:
        sites = read_sites(file.as_a(TableSource), file.as_a(SiteColumns), file.where, file.layer, file.crs, notes)
    elif cases.level:
        sites = sites_of_polygons(table := levels[cases.level].table, table.crs)
        by_id = dict(zip(table["unit_id"], parents_of(cases.level, levels), strict=True))
        parents = [by_id[unit] for unit in sites["unit_id"]]
    known = None
    if sites is not None:
        known = sites, UnitIndex(sites["unit_id"].tolist(), sites["name"].tolist(), cases.matching(), parents)
    source = cases.as_a(TableSource)
    if known and cases.format == "dhis2":
        rules = cases.as_a(Rules, id=cases.id if "id" in cases.model_fields_set else "")
        return read_monthly_dhis2(source, rules, cases.elements, years, notes, known)
    return read_monthly_table(source, cases.as_a(Rules), cases.as_a(MonthlyColumns), years, notes, known)


def _observe(
    section: Seasonality,
    counts: MonthlyCounts,
    grid: Grid | None,
    levels: Mapping[str, Outlines],
    rasters: dict[str, MonthlyRaster | DatedCovariate],
    incidence: Raster | None,
    notes: Notes,
) -> Observations:
    medians, misplaced = monthly_medians(counts.counts), _why_misplaced(counts.sites, grid, levels)
    placed = misplaced == ""
    sites = counts.sites.assign(
        reports=np.isfinite(counts.counts).sum(axis=(0, 2)),
        cases=medians.sum(axis=0),
        left_out=np.where(placed, why_unusable(medians, section.least_cases), misplaced),
        placed=placed,
    )
    _report_left_out(sites, section.cases.path, notes)
    shares = proportions_of(medians[:, placed])
    columns = {name: monthly_medians(values[:, placed]) for name, values in counts.covariates.items()}
    log_shares = log_proportions(shares, section.offset, section.outlier_cut)
    observations = Observations(section, sites, shares, log_shares, columns, rasters, incidence)
    for name, values in columns.items():
        require_every_month(values[:, observations.used], f"{section.cases.path}, column {name!r}")
    outliers = np.isnan(log_shares[:, observations.used])
    if outliers.any():
        notes.append(
            f"{short_name(section.cases.path)}: left {outliers.sum():,} of {outliers.size:,} monthly proportions out "
            f"of the fit as outliers, with a log at or below {section.outlier_cut:g}. Where those are true zeros, the "
            "low season's share is overstated; a larger seasonality.offset keeps them."
        )
    return observations


def require_every_month(values: np.ndarray, what: str) -> None:
    """`values` is a covariate at the sites that are fitted."""
    if lacking := [name for name, own in zip(MONTH_NAMES, values, strict=True) if not np.isfinite(own).any()]:
        raise InputError(
            f"{what}: has no value for {listing(lacking, 12)} at any site that is fitted. Check that it covers the "
            "sites and seasonality.years, or remove this covariate."
        )


def _why_misplaced(sites: pd.DataFrame, grid: Grid | None, levels: Mapping[str, Outlines]) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(sites["longitude"] + sites["latitude"]))
    causes = np.full(len(sites), "no position", dtype=object)
    causes[known] = ""
    if grid and levels:
        x, y = grid.xy(*(sites[axis].to_numpy()[known] for axis in ("longitude", "latitude")))
        reach, (west, south, east, north) = _REACH * max(grid.dx, grid.dy), grid.bounds
        if grid.is_geographic:
            x = np.where((x > east + reach) & (x - 360 > west - reach), x - 360, x)
        on_grid = np.flatnonzero((west - reach < x) & (x < east + reach) & (south - reach < y) & (y < north + reach))
        polygons = shapely.STRtree(np.concatenate([level.geometry for level in levels.values()]))
        near = on_grid[polygons.query(shapely.points(x[on_grid], y[on_grid]), "dwithin", reach)[0]]
        causes[np.delete(known, near)] = "a position outside the mapped admin units"
    return causes


def _report_left_out(sites: pd.DataFrame, path: str, notes: Notes) -> None:
    causes = [
        f"{counted(len(own), 'site')} with {cause} ({listing(own, 4)})"
        for cause, own in sites.groupby("left_out")["unit_id"]
        if cause
    ]
    if (usable := int((sites["left_out"] == "").sum())) < FEWEST_SITES:
        raise InputError(
            f"{path}: seasons need {FEWEST_SITES} sites with a place, every calendar month and some cases, and it has "
            f"{usable}{''.join(f'; {cause}' for cause in causes)}. Check that longitude and latitude are not "
            "swapped, widen seasonality.years, or lower seasonality.least_cases."
        )
    notes += [f"{short_name(path)}: left out of the seasonal fit {cause}." for cause in causes]


def _require_overlap(raster: MonthlyRaster | DatedCovariate | Raster, sites: pd.DataFrame) -> None:
    grid: Grid = raster.grid
    x, y = grid.xy(sites["longitude"].to_numpy(), sites["latitude"].to_numpy())
    west, south, east, north = grid.bounds
    if not ((west <= x) & (x <= east) & (south <= y) & (y <= north)).any():
        path = raster.section.path if isinstance(raster, DatedCovariate) else raster.source.path
        raise InputError(
            f"{path}: covers none of the sites; it spans {np.round(grid.bounds, 2).tolist()}. Check its `crs`, and "
            "that the sites' longitude and latitude are not swapped."
        )
