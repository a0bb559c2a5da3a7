"""What can be held out, as a table with a row for each count or survey, and its folds."""

from collections.abc import Iterator
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from mapcube.disaggregation.holdout import finest_units
from mapcube.disaggregation.model import log_normal
from mapcube.geo.grid import on_sphere
from mapcube.messages import InputError, Message, Note, counted, listing
from mapcube.prevalence.geostatistics import FEWEST_SURVEYS
from mapcube.quantities.variables import PER_PEOPLE
from mapcube.runs.model import Model
from mapcube.stages.geography import Boundaries
from mapcube.stages.maps import MapConfig, MapPlan, PlacedSurveys, Sampled
from mapcube.stages.stage import Context
from mapcube.stages.validation.config import IN_TIME, Validation
from mapcube.stats.holdout.folds import interleaved_folds, random_folds, site_year_folds, sites_of, spatial_folds


@dataclass(frozen=True)
class TestedMap:
    """The run's own map, and what it was made from."""

    section: Validation
    config: MapConfig
    planned: MapPlan
    model: Model
    surveys: PlacedSurveys | None

    @property
    def sampled(self) -> Sampled | None:
        return self.surveys.falciparum if self.surveys else None

    @property
    def fitted_years(self) -> list[int]:
        return self.config.model.anchor_years or self.config.years

    @property
    def scored_years(self) -> list[int]:
        return self.section.years or self.fitted_years


def held_out_points(context: Context, boundaries: Boundaries, tested: TestedMap) -> pd.DataFrame:
    """The counts and surveys of the regions that have enough for every fold.

    `row` numbers a count's unit in the level at `depth`, or a survey among the run's. `observed` is incidence or
    prevalence, and times `exposure` it is cases or positives. Counts that are not `scored` serve the baselines.
    """
    section = tested.section
    found, regions = [_counts(boundaries, tested), _surveys(tested)], tested.planned.plan.regions
    points = pd.concat([of_kind for of_kind in found if of_kind is not None], ignore_index=True)
    lacking = {}
    for number, region in enumerate(regions):
        of_region = points[(points["number"] == number) & points["scored"]]
        sites = len(sites_of(places(of_region))[0])
        if sites < section.folds:
            few = counted(sites, "survey site") if region.cartographic else counted(sites, "unit")
            lacking[number] = Message("'{region}' has {sites}", region=region.name, sites=few)
        elif region.cartographic and _fewest_left(of_region, section, context.seed) < FEWEST_SURVEYS:
            lacking[number] = Message(
                "'{region}' would keep under {fewest} of its {surveys} surveys",
                region=region.name,
                fewest=FEWEST_SURVEYS,
                surveys=len(of_region),
            )
    reason = Message(
        "too few data for {folds} folds: region {regions}", folds=section.folds, regions=listing(lacking.values())
    )
    if len(lacking) == len(regions):
        raise InputError(f"[validation]: there are {reason}. Change `folds`, or add data.")
    if lacking:
        context.notes.append(Note("Validation leaves out the regions with {reason}.", reason=reason))
    points["region"] = np.array([region.name for region in regions])[points["number"]]
    return points[~points["number"].isin(lacking)].reset_index(drop=True)


def dealt_points(points: pd.DataFrame, tested: TestedMap, seed: int) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each scheme, and its points with their `fold`. Those of fold 0 are never hidden."""
    section = tested.section
    usual = [*section.in_space, *IN_TIME] if tested.config.is_joint else section.in_space
    for scheme in map(str, section.schemes or usual):
        dealt = (_with_a_past(points, scheme) if scheme in IN_TIME else points[points["scored"]]).reset_index(drop=True)
        if dealt["scored"].any():
            fold = np.zeros(len(dealt), int)
            fold[dealt["scored"]] = deal(dealt[dealt["scored"]], scheme, section, seed)
            yield scheme, dealt.assign(scheme=scheme, fold=fold)
        elif section.schemes:
            raise InputError(
                f'validation.schemes: "{scheme}" needs units with counts in two years or more, and no region has any. '
                "Remove it, or add years."
            )


def _with_a_past(points: pd.DataFrame, scheme: str) -> pd.DataFrame:
    """The counts of regions that have several years of them. For "last_year", they end in the one that is scored."""
    counts = points[points["data"] == "counts"]
    if scheme == "last_year":
        last = counts["year"].where(counts["scored"]).groupby(counts["number"]).transform("max")
        counts = counts.assign(scored=counts["year"] == last)[counts["year"] <= last]
    return counts[counts.groupby("number")["year"].transform("nunique") > 1]


def deal(points: pd.DataFrame, scheme: str, section: Validation, seed: int) -> np.ndarray:
    """Each row's fold, from 1. Every region has a share of every fold."""
    fold, located = np.zeros(len(points), int), places(points)
    for rows in points.groupby("number").indices.values():
        if scheme == "random":
            fold[rows] = random_folds(located[rows], section.folds, seed)
        elif scheme == "spatial":
            fold[rows] = spatial_folds(located[rows], section.folds, section.blocks or section.folds, seed)
        elif scheme == "unit_years":
            fold[rows] = site_year_folds(located[rows], points["year"].to_numpy()[rows], section.folds, seed)
        elif scheme == "interleaved":
            fold[rows] = interleaved_folds(located[rows], section.folds)
    return fold + 1


def places(points: pd.DataFrame) -> np.ndarray:
    return on_sphere(points["longitude"].to_numpy(float), points["latitude"].to_numpy(float))


def _fewest_left(points: pd.DataFrame, section: Validation, seed: int) -> int:
    largest = [int(np.bincount(deal(points, scheme, section, seed)).max()) for scheme in section.in_space]
    return len(points) - max(largest, default=0)


def _counts(boundaries: Boundaries, tested: TestedMap) -> pd.DataFrame | None:
    config = tested.config
    census, plan, cases = tested.planned.census, tested.planned.plan, tested.planned.cases.figures
    if not (numbers := [k for k, region in enumerate(plan.regions) if not region.cartographic]):
        return None
    hierarchy, years, frames = census.hierarchy, np.array(config.years), []
    fitted = np.isin(plan.region, numbers)[:, None] & np.isin(years, tested.fitted_years)
    people = [level.total(census.at_risk * fitted) for level in hierarchy.levels]
    usable = [np.isfinite(figures[0]) & (at_risk > 0) for figures, at_risk in zip(cases, people, strict=True)]
    scored = np.isin(years, tested.scored_years)
    finest = finest_units(hierarchy, [of_level[:, scored].any(axis=1) for of_level in usable])
    for depth, level in enumerate(hierarchy.levels):
        unit, year = np.nonzero(usable[depth] & finest[depth][:, None])
        region = np.full(len(level), -1)
        region[level.of_leaf[level.of_leaf >= 0]] = plan.region[level.of_leaf >= 0]
        inside = shapely.point_on_surface(boundaries.levels[level.name].geometry)
        located = gpd.GeoSeries(inside, crs=tested.model.pixels.zones.grid.crs).to_crs(4326)
        (count, lower, upper), exposure = cases[depth][:, unit, year], people[depth][unit, year] / PER_PEOPLE
        adjustment = tested.planned.cases.levels[depth].adjustment
        offset = adjustment.offset[unit, year] if adjustment else np.full(len(unit), np.nan)
        columns = {
            "data": "counts",
            "number": region[unit],
            "depth": depth,
            "row": unit,
            "level": level.name,
            "unit_id": level.ids[unit],
            "name": level.names[unit],
            "year": years[year],
            "scored": scored[year],
            "longitude": located.x.to_numpy()[unit],
            "latitude": located.y.to_numpy()[unit],
            "observed": count / exposure,
            "exposure": exposure,
            "log_sd": _log_sd(count, np.where(np.isnan(offset), lower, np.nan), upper, config.model.settings.floor),
            "offset": np.nan_to_num(offset, nan=1),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _log_sd(count: np.ndarray, lower: np.ndarray, upper: np.ndarray, floor: float) -> np.ndarray:
    """The sd of the log of each count that has bounds, and NaN for a raw one."""
    sd, bounded = np.full(len(count), np.nan), np.isfinite(lower)
    sd[bounded] = log_normal(count[bounded], lower[bounded], upper[bounded], floor).sd
    return sd


def _surveys(tested: TestedMap) -> pd.DataFrame | None:
    plan, sampled, top = tested.planned.plan, tested.sampled, tested.planned.census.hierarchy.levels[0]
    if sampled is None or not (numbers := [k for k, region in enumerate(plan.regions) if region.cartographic]):
        return None
    table, unit = sampled.table, top.of_leaf[sampled.leaf]
    columns = {
        "data": "surveys",
        "number": plan.region[sampled.leaf],
        "depth": 0,
        "row": np.arange(len(table)),
        "level": top.name,
        "unit_id": top.ids[unit],
        "name": top.names[unit],
        "year": table["year"].astype(int),
        "scored": True,
        "longitude": table["longitude"],
        "latitude": table["latitude"],
        "observed": table["positive"] / table["examined"],
        "exposure": table["examined"].astype(float),
    }
    return pd.DataFrame(columns)[np.isin(columns["number"], numbers)]
