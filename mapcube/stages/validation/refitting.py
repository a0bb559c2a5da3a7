"""Plan and fit each fold as a run that was never given the fold's data."""

import math
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mapcube.messages import Message, Notes
from mapcube.runs.model import Model
from mapcube.stages.maps import Plan, Sampled, fit_regions, make_plan
from mapcube.stages.stage import Context
from mapcube.stages.validation.config import IN_TIME
from mapcube.stages.validation.points import TestedMap


@dataclass(frozen=True)
class FoldFit:
    model: Model  # the run's own, unraked, with the fold's fits in the regions that are validated
    leaves: np.ndarray  # marks those whose counts were held out
    overdispersion: dict[tuple[int, int], float]  # by region's number and year, in a negative binomial model
    converged: dict[int, bool]  # by region's number
    notes: Notes


def refit(context: Context, tested: TestedMap, points: pd.DataFrame, scheme: str) -> dict[int, FoldFit]:
    """Fit each fold. So many are under way as it takes to fill the workers; each thread only waits for its tasks."""
    folds, quiet = sorted(set(points["fold"].tolist()) - {0}), copy(context.workers)
    quiet.progress = lambda label, done, total: None
    years = points["year"].where((points["data"] == "counts") & (not tested.config.is_joint), 0)
    fits_in_each = len(set(zip(points["number"], years, strict=True)))
    label, fits = f"Fits of the {scheme} folds", dict[int, FoldFit]()
    waiting = ThreadPoolExecutor(math.ceil(context.workers.threads / fits_in_each))
    try:
        contexts = {fold: replace(context, workers=quiet, notes=[], timings={}) for fold in folds}
        futures = {k: waiting.submit(_fit, contexts[k], tested, points, scheme, k) for k in folds}
        for fold, future in futures.items():
            context.workers.progress(label, len(fits), len(folds))
            fits[fold] = future.result()
            context.notes += fits[fold].notes
    finally:
        waiting.shutdown(wait=False, cancel_futures=True)  # an interruption must not wait for the other folds
    context.workers.progress(label, len(folds), len(folds))
    return fits


def _fit(context: Context, tested: TestedMap, points: pd.DataFrame, scheme: str, fold: int) -> FoldFit:
    planned, model = tested.planned, tested.model
    numbers, held = sorted(set(points["number"].tolist())), points[points["fold"] == fold]
    hidden = _hidden(tested, held[held["data"] == "counts"], scheme)
    surveys = None
    if tested.sampled:
        surveys = _other_surveys(context, tested.sampled, held["row"][held["data"] == "surveys"])
    plan = _plan(tested, numbers, hidden, surveys, scheme)
    for k, region in enumerate(plan.regions):  # the English name seeds the fold's members
        name = Message("{region}, {scheme} fold {fold}", region=region.name, scheme=scheme, fold=fold)
        plan.regions[k] = replace(region, name=name)
    fitted, tables = fit_regions(context, tested.config, model.pixels, planned.census, plan, surveys)

    refitted = dict(zip(numbers, fitted, strict=True))
    number = {region.name: k for k, region in refitted.items()}
    regions = tuple(refitted.get(k, region) for k, region in enumerate(model.regions))
    overdispersion = tables["coefficients"].query("term == 'overdispersion'")
    settled = tables["fits"]["converged"].groupby(tables["fits"]["region"]).all()
    return FoldFit(
        replace(model, regions=regions, raked=False, factors=None, curves=None),
        hidden.any(axis=1) & np.isin(planned.plan.region, numbers),
        {(number[row.region], row.year): row.estimate for row in overdispersion.itertuples()},
        {number[region]: bool(converged) for region, converged in settled.items()},
        context.notes,
    )


def _hidden(tested: TestedMap, held: pd.DataFrame, scheme: str) -> np.ndarray:
    """Marks what is hidden, by leaf and year. A forecast sees nothing of its year or later, not even next door."""
    years, planned = np.array(tested.config.years), tested.planned
    hidden = np.zeros((len(planned.plan.region), len(years)), bool)
    if scheme == "last_year":
        for number, year in set(zip(held["number"], held["year"], strict=True)):
            hidden[np.ix_(planned.plan.regions[number].informing, years >= year)] = True
        return hidden
    for depth, level in enumerate(planned.census.hierarchy.levels):
        at_depth, units = held[held["depth"] == depth], np.zeros((len(level), len(years)), bool)
        units[at_depth["row"], np.searchsorted(years, at_depth["year"]) if scheme in IN_TIME else slice(None)] = True
        hidden |= level.spread(units, False)
    return hidden


def _other_surveys(context: Context, sampled: Sampled, held: pd.Series) -> Sampled:
    kept = {name: np.delete(values, held.to_numpy(int), axis=0) for name, values in sampled.arrays.items()}
    return replace(sampled, entry=context.cache.arrays("surveys", kept))


def _plan(tested: TestedMap, numbers: list[int], held: np.ndarray, surveys: Sampled | None, scheme: str) -> Plan:
    """Everything that is settled from the data, Imax too, is settled again. Nothing is raked."""
    planned, config = tested.planned, tested.config
    census = planned.census
    sections = config.regions_of(census.hierarchy.levels[0].ids.tolist())
    model = config.model
    if not (config.is_joint or scheme in IN_TIME):  # other years then say nothing of those that are scored
        model = model.model_copy(update={"anchor_years": tested.scored_years, "time": "apart"})
    config = replace(config, rake=None, regions=[sections[k] for k in numbers], model=model)
    informing = np.any([planned.plan.regions[k].informing for k in numbers], axis=0)
    surveyed = replace(tested.surveys, falciparum=surveys).surveyed(census) if tested.surveys else None
    hidden = held | ~informing[:, None]
    return make_plan(config, census, planned.cases.without(hidden), surveyed, [])
