"""The routine stage: read the extract, analyse it, and hand the chosen step on."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mapcube.io.files import short_name
from mapcube.messages import InputError, Note, listing, routine
from mapcube.quantities.variables import PER_PEOPLE, QUANTILE_METHOD, QUANTILES
from mapcube.routine.analysis import Analysis, Places, analyse
from mapcube.routine.arrays import ratio
from mapcube.routine.extract import ALL_AGES, Extract
from mapcube.routine.steps import Seeking
from mapcube.routine.tables import DRAWS, tabulate
from mapcube.stages.estimates import Estimates, Units, places_with
from mapcube.stages.geography import Boundaries
from mapcube.stages.routine.config import Routine
from mapcube.stages.routine.rainfall import rain_from_rasters, rain_from_table
from mapcube.stages.routine.source import facility_months
from mapcube.stages.sources import index_of
from mapcube.stages.stage import ConfigPart, Context, Outputs, Reading, Stage
from mapcube.stages.surveillance import SeekingRates, TreatmentSeeking
from mapcube.stats.shared_errors import Adjustment

_YEARS_BEFORE, _YEARS_AFTER = 5, 1  # reports beside the run's years show who was expected, and at what level
_IMPLAUSIBLE = 3000  # cases per 1,000 people a year


@dataclass(frozen=True)
class _Others(ConfigPart):
    years: list[int]
    level_names: list[str]
    treatment_seeking: TreatmentSeeking | None


@dataclass(frozen=True)
class _Inputs:
    extract: Extract
    rainfall: np.ndarray | None


@dataclass(frozen=True)
class CleanedMonths:
    """The cases at each unit's facilities, with missing reports filled."""

    source: str
    level: str
    years: list[int]
    cases: np.ndarray  # (12, units, years); NaN where nobody reported


class RoutineStage(Stage):
    name, in_check = "routine", True

    def contradictions(self, section: Routine, config: _Others) -> list[str]:
        level, outside = section.extract.level, sorted(set(section.plan_years or []) - set(config.years))
        faults = {
            f'extract.level: there is no level "{level}". Use one of {listing(config.level_names)}': (
                config.level_names and level not in config.level_names
            ),
            f'step: "{section.step}" needs [treatment_seeking]. Add it, or choose an earlier step': (
                section.step in ("n3", "n3_filled") and not config.treatment_seeking
            ),
            f"plan_years: {listing(outside)} is not among `years`. Widen `years`": outside,
        }
        return [f"routine.{fault}" for fault, holds in faults.items() if holds]

    def read(self, reading: Reading, section: Routine, units: Units, boundaries: Boundaries) -> _Inputs | None:
        if not (level := units.levels.get(section.extract.level)):
            return None
        outlines, rain, source = boundaries.levels[level.name], None, section.extract
        with reading.problems.gathering():
            if section.rainfall:
                rain = rain_from_rasters(reading, section.rainfall, outlines)
            elif table := section.rainfall_table:
                rain = rain_from_table(reading, table, index_of(table, level, outlines=boundaries.levels), outlines)
        first, last = reading.years[0] - _YEARS_BEFORE, reading.years[-1] + _YEARS_AFTER
        years = reading.years if "{year}" in source.path else list(range(first, last + 1))
        rows = facility_months(source, index_of(source, level, outlines=boundaries.levels), years, reading.notes)
        if not rows["year"].isin(reading.years).any():
            raise InputError(f"{source.path}: has no row for {listing(reading.years)}. Change `years`.")
        unit = pd.Index(level.ids).get_indexer(rows["unit_id"])
        return _Inputs(Extract.of(rows, unit, short_name(source.path)), rain)

    def run(
        self, context: Context, section: Routine, inputs: _Inputs, estimates: Estimates, rates: SeekingRates | None
    ) -> tuple[Estimates, CleanedMonths, Outputs]:
        hierarchy, census = estimates.hierarchy, estimates.census
        depth = hierarchy.index(section.extract.level)
        levels = [replace(hierarchy.levels[k], of_leaf=hierarchy.ancestors(depth, k)) for k in range(depth + 1)]
        people, at_risk = (hierarchy.levels[depth].total(own) for own in (census.population, census.at_risk))
        seeking = _seeking(rates.frame, estimates, depth, context.years) if rates else None
        if not seeking and not section.step:
            text = "routine: without care seeking there is no N3, so the cases are only those seen at facilities."
            context.notes.append(Note(text, remedy='Add [treatment_seeking], or set step = "n2_filled".'))
        places = Places(levels, context.years, people, seeking, inputs.rainfall, at_risk)
        analysis = analyse(inputs.extract, places, section.settings, context.seed, context.notes)
        _hand_on(context, analysis, estimates, depth, at_risk)
        sums = analysis.ages[ALL_AGES].months.sums
        monthly = np.where(sums["reported"] > 0, sums["n2_filled"], np.nan).reshape(len(people), -1, 12)
        months = CleanedMonths(inputs.extract.source, levels[-1].name, context.years, monthly.transpose(2, 0, 1))
        return estimates, months, Outputs({} if context.checking else tabulate(analysis), leading=True)


def _seeking(rates: pd.DataFrame, estimates: Estimates, depth: int, years: list[int]) -> Seeking:
    """Each unit takes its own rates, or else those of the nearest unit above it that has any."""
    known, row = (
        pd.MultiIndex.from_frame(rates[["unit_id", "year"]]),
        np.full((len(estimates.keys.levels[depth]), 1), -1),
    )
    for above in range(depth + 1):
        keys = estimates.keys.by_level[above]
        own = known.get_indexer(pd.MultiIndex.from_product([keys, years])).reshape(len(keys), -1)
        ancestor = estimates.hierarchy.ancestors(depth, above)
        row = np.where((own[ancestor] >= 0) & (ancestor >= 0)[:, None], own[ancestor], row)
    return Seeking(rates, row)


def _hand_on(context: Context, analysis: Analysis, estimates: Estimates, depth: int, at_risk: np.ndarray) -> None:
    level, source = estimates.hierarchy.levels[depth], analysis.cleaned.extract.source
    cases, drawn = analysis.chosen(DRAWS)
    if (where := (cases > 0) & (at_risk == 0)).any():
        raise InputError(
            f"{source}: nobody is at risk in {places_with(level, where, cases, context.years)}, so the cases cannot be "
            "placed. Correct the population or the mask."
        )
    if (where := np.isfinite(cases) & (estimates.cases[depth][0] > 0)).any():
        raise InputError(
            f"{source}: another table has counts too, for {places_with(level, where, cases, context.years)}. Keep one "
            "source for each unit and year, for example with `where`."
        )
    if (where := PER_PEOPLE * cases > _IMPLAUSIBLE * at_risk).any():
        units = listing(map(level.label, np.flatnonzero(where.any(axis=1))))
        text = f"{source}: some years have over {_IMPLAUSIBLE:,} cases per 1,000 people in {units}."
        remedy = "Check their populations and names. A hospital may also draw patients from other units."
        context.notes.append(Note(text, share=cases[where].sum() / np.nansum(cases), of="cases", remedy=remedy))
    context.notes.append(routine(f"routine: the run's cases are {analysis.step}, where the facilities are."))
    bounds = np.quantile(drawn, [QUANTILES["lower"], QUANTILES["upper"]], axis=2, method=QUANTILE_METHOD)
    confirmed = analysis.ages[ALL_AGES].years.sums["n0"]
    usual = max(np.nansum(cases), 1) / max(confirmed[np.isfinite(cases)].sum(), 1)
    offset = np.where(np.isnan(cases), np.nan, np.nan_to_num(ratio(cases, confirmed), nan=usual))
    counts = np.array([cases, np.minimum(bounds[0], cases), np.maximum(bounds[1], cases)])
    estimates.put(depth, counts, Adjustment(offset, partial(_factors, analysis)))


def _factors(analysis: Analysis, draws: int) -> np.ndarray:
    cases, drawn = analysis.chosen(draws)
    return np.where(cases[..., None] == 0, 1, ratio(drawn, cases[..., None]))
