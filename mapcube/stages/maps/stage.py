"""The stages of a run's map, in order: count the people, plan, fit, and summarise."""

import math
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.errors import Problems
from mapcube.runs.model import Model, Pixels
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography.census import Census, take_census
from mapcube.stages.geography.ingest import Wanted, ingest_all
from mapcube.stages.geography.official_totals import scale_to_totals
from mapcube.stages.geography.reading import Inputs
from mapcube.stages.geography.zoning import build_zones
from mapcube.stages.maps.fitting import fit_regions
from mapcube.stages.maps.planning import Plan, Surveyed, check_people, make_plan
from mapcube.stages.maps.raking import find_factors
from mapcube.stages.maps.summarising import burden_tables, groupings, summarise
from mapcube.stages.maps.surveys.converting import Conversions, settle_conversions
from mapcube.stages.maps.surveys.sampling import Sampled, sample_surveys, survey_table
from mapcube.stages.stage import Context


@dataclass(frozen=True)
class MapPlan:
    """All that is settled before the fits."""

    pixels: Pixels
    census: Census
    plan: Plan
    conversions: Conversions | None
    surveys: Sampled | None  # of P. falciparum, for the cartographic route
    training: str | None  # the entry that the learners are trained on


@dataclass(frozen=True)
class MapSummary:
    tables: dict[str, pd.DataFrame]
    cube_parts: list[Path]
    member_cases: np.ndarray  # (leaves, years, members)


def count_people(context: Context, inputs: Inputs, problems: Problems) -> tuple[Pixels, Census]:
    """Zones, rasters and the census. `problems` holds those found in reading, which do not stop the checks here."""
    assert inputs.grid is not None
    assert inputs.population is not None
    with context.timed("zones"):
        zones, hierarchy = build_zones(context, inputs.grid, list(inputs.levels.values()))
    with context.timed("rasters"):
        wanted = [Wanted(raster, "covariate", name) for name, raster in inputs.covariates.items()]
        wanted += [Wanted(inputs.limits, "limits", "limits")] if inputs.limits else []
        found = ingest_all(context, zones, [*wanted, Wanted(inputs.population, "population", "population")], problems)
        covariates = {name: own[0] for (role, name), own in found.items() if role == "covariate"}
        signatures = {name: found["covariate", name][1] for name in covariates}
        if ("population", "population") not in found:
            problems.raise_any()
        with problems.gathering():
            population, limits = (found.get((role, role), (None,))[0] for role in ("population", "limits"))
            assert population is not None
            pixels = Pixels(zones, population, limits, covariates)
            census = take_census(context, pixels, inputs.population, hierarchy, inputs.masked)
            pixels, census = scale_to_totals(context, pixels, census, inputs.official_totals)
            check_people(context.config, census, list(inputs.cases.values()), problems)
    problems.raise_any()
    for (one, first), (other, second) in combinations(signatures.items(), 2):
        if first and math.isclose(first, second, rel_tol=1e-5):
            context.notes.append(
                f"Covariates '{one}' and '{other}' are the same, so they share one effect. Remove one."
            )
    return pixels, census


def plan_map(context: Context, inputs: Inputs, pixels: Pixels, estimates: Estimates) -> MapPlan:
    config, census = context.config, estimates.masked_census
    conversions = surveys = surveyed = training = None
    if config.prevalence:
        with context.timed("surveys and curves"):
            conversions = settle_conversions(context, inputs, estimates)
            samples = {
                species: sample_surveys(context, pixels, census.hierarchy, table, species)
                for species, table in inputs.surveys.items()
            }
        if samples:
            estimates.tables["surveys"] = survey_table(samples, census.hierarchy)
        if surveys := samples.get("falciparum"):
            surveyed = Surveyed(surveys.leaf, np.broadcast_to(conversions.highest_incidence, census.at_risk.shape))
        if config.prevalence.learners:
            from mapcube.stages.maps.surveys.learning import save_training  # scikit-learn is slow to import

            training = save_training(context, samples[config.prevalence.species], conversions)
    plan = make_plan(config, census, estimates.cases, estimates.totals, surveyed, context.notes)
    return MapPlan(pixels, census, plan, conversions, surveys, training)


def fit_map(context: Context, planned: MapPlan) -> tuple[Model, dict[str, pd.DataFrame]]:
    config, pixels, plan, conversions, learners = context.config, planned.pixels, planned.plan, planned.conversions, {}
    if planned.training:
        from mapcube.stages.maps.surveys.learning import learn

        leaves = np.any([own.informing for own in plan.regions if not own.cartographic], axis=0)
        with context.timed("learners"):
            pixels, learners["learners"] = learn(context, pixels, planned.training, leaves)
    with context.timed("fits and members"):
        regions, tables = fit_regions(context, pixels, planned.census, plan, planned.surveys)
    units, curves = _save_units(context, planned), conversions.curves if conversions else None
    model = Model(pixels, units, regions, tuple(config.years), config.members, bool(config.rake), curves=curves)
    if plan.totals is not None:
        with context.timed("raking"):
            model = find_factors(context, model, plan.totals)
    return model, tables | learners


def summarise_map(context: Context, inputs: Inputs, model: Model, census: Census) -> MapSummary:
    with context.timed("cube"):
        parts, sums = summarise(context, model, census)
    with context.timed("tables"):
        groups, cases = groupings(census.hierarchy.levels[0], inputs.groups, context.notes), sums.cases.copy()
        return MapSummary(burden_tables(model, census, groups, sums), parts, cases)


def _save_units(context: Context, planned: MapPlan) -> str:
    census, plan = planned.census, planned.plan
    by_leaf = {"region": plan.region, "raking_unit": plan.raking_unit, "masked": census.masked}
    by_leaf |= planned.conversions.by_leaf if planned.conversions else {}
    return context.cache.arrays("units", census.hierarchy.to_arrays() | by_leaf)
