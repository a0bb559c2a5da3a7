"""Time series of the top level and of the levels tied to it. Their draws become the map's data and totals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mapcube.cases import Adjustment, Cases, LevelCases
from mapcube.io.store import load_arrays
from mapcube.messages import InputError, Message, Note, Notes, counted, listing, routine
from mapcube.quantities.unit_frames import as_frame
from mapcube.runs.model import Pixels
from mapcube.runtime.cache import ARRAYS, Entry
from mapcube.stages.geography import Boundaries, Groups, LevelSection, regions_of
from mapcube.stages.maps import ModelSection, Rake
from mapcube.stages.sections import COUNTRY
from mapcube.stages.series.config import SeriesGroup, SeriesModel, Subnational, Timeseries
from mapcube.stages.series.outputs import Family, UrbanRuralParts, hand_to_map, series_cases, series_tables
from mapcube.stages.sources import Reader, latest
from mapcube.stages.stage import Context, Outlook, Outputs, Reading, Stage
from mapcube.stages.surveillance import IndicatorValues, TreatmentSeeking, indicators_of
from mapcube.stages.units import Census, Keys
from mapcube.surveillance import fill_indicators
from mapcube.timeseries import (
    NATIONAL_PRESETS,
    SUBNATIONAL_PRESETS,
    AddingUp,
    Settings,
    TimeSeries,
    fit_subnational,
    fit_time_series,
)
from mapcube.timeseries.group import GroupFit, Job

_URBAN_RURAL = [f"{part}_{what}" for what in ("population", "density") for part in ("rural", "urban")]


class SeriesStage(Stage):
    name, sections, in_check = "timeseries", {"timeseries": Timeseries}, True
    tables = ("timeseries", "timeseries_fits", "timeseries_urban_rural")

    def contradictions(self, section: Timeseries, levels: Sequence[LevelSection], outlook: Outlook) -> Iterator[str]:
        if "reports" in outlook.sections and "surveillance" not in outlook.sections:
            yield "surveillance: this key is required for [timeseries] to use the [[reports]]. Add it"
        top = levels[0].name if levels else COUNTRY
        if any(finer.level == top for finer in section.subnational):
            yield f'timeseries.subnational.level: "{top}" is the top level. Name a finer one'

    def read(
        self, reading: Reading, section: Timeseries, keys: Keys, boundaries: Boundaries | None
    ) -> UrbanRuralParts | None:
        if not (table := section.urban_rural):
            return None
        reader = Reader(keys, reading.notes, boundaries.levels if boundaries else None)
        frame = latest([reader.keyed(reader.table(table, _URBAN_RURAL), table)], "urban_rural", reading.notes)
        return UrbanRuralParts(frame, table.curve)

    def run(
        self,
        context: Context,
        section: Timeseries,
        groups: Groups,
        census: Census,
        cases: Cases,
        indicators: IndicatorValues | None,
        parts: UrbanRuralParts | None,
        seeking: TreatmentSeeking | None,
        rake: Rake | None,
        model: ModelSection,
        pixels: Pixels | None,
    ) -> tuple[Cases, Outputs]:
        grouping = section.regions or (seeking.regions if seeking else None)
        counts = _counts(cases, census.with_malaria.at_risk)
        regions = regions_of(grouping, groups, census)
        families = _fit_families(_Fitter(context, census, counts, section, indicators, regions))
        tables = series_tables(section, census, families, parts, has_map=bool(pixels))
        series = series_cases(census, cases, families).resting_on(cases, census.with_malaria.at_risk)
        if pixels:
            cases = hand_to_map(context, rake, model.shares_errors, census, cases, series, families)
        return cases, Outputs(tables, leading=True, cases=series)


def _counts(cases: Cases, at_risk: np.ndarray) -> list[LevelCases]:
    """What the series are fitted to. A unit with no count has its children's sum, or zero if nobody is at risk."""
    found = []
    for units, level in zip(cases.hierarchy.levels, cases.summed(at_risk).levels, strict=True):
        figures = np.where(np.isnan(level.figures), level.estimate, level.figures)  # a plain count is its own bounds
        figures[:, ~level.known & (units.total(at_risk) == 0)] = 0
        shared = level.adjustment or Adjustment.unknown(level.estimate.shape)
        found.append(replace(level, figures=figures, adjustment=replace(shared, factors=cache(shared.factors))))
    return found


def _fit_families(fitter: "_Fitter") -> list[Family]:
    context, section, keys = fitter.context, fitter.section, fitter.census.keys
    families = [fitter.top()]
    depths = sorted({keys.depth(finer.level) for finer in section.subnational})
    for above, depth in zip([0, *depths], depths, strict=False):
        families += fitter.below([family for family in families if family.depth == above], depth)
    families[0] = _aggregated(families[0], [family for family in families if family.total == "aggregate"])
    if not context.checking:
        context.notes += [note for family in families for note in family.series.notes]
    return families


@dataclass(frozen=True)
class _Fitter:
    context: Context
    census: Census
    counts: list[LevelCases]  # by level
    section: Timeseries
    indicators: IndicatorValues | None
    regions: Mapping[str, str]  # by key

    def top(self) -> Family:
        section, units = self.section, self.census.keys.by_level[0]
        if np.isnan(self.counts[0].estimate).all():
            raise InputError(
                f"[timeseries]: no unit of level '{self.census.keys.levels[0].name}' has a count, of its own or "
                'from all of its children. Add some, or set absent = "zero" if absent rows mean no cases.'
            )
        model = self._model(section, section.groups, NATIONAL_PRESETS, 0, np.arange(len(units)))
        if section.regions:
            model["groups"] = {unit: self.regions[unit] for unit in units} | model["groups"]
        frame, draws = self._frame(0, np.arange(len(units))), max(section.draws, self.context.members)
        return Family(0, fit_time_series(frame, frame, draws=draws, mapper=partial(self._run, shown=True), **model))

    def below(self, parents: Sequence[Family], depth: int) -> list[Family]:
        """A family for each unit of `parents` that has a series, and a count in any of its children."""
        keys, countries = self.census.keys, self.census.countries
        fits, bare, families = [], [], []
        sections = {
            country: finer
            for finer in self.section.subnational
            if keys.depth(finer.level) == depth
            for country in keys.named(finer.within, "timeseries.subnational.within", 0) or [""]
        }
        for family in parents:
            parent_of = np.append(keys.by_level[family.depth], "")[self.census.hierarchy.ancestors(depth, family.depth)]
            for parent, cases in zip(family.series.units, family.series.cases, strict=True):
                if section := sections.get(countries[parent], sections.get("")):
                    rows = np.flatnonzero(parent_of == parent)
                    if np.isnan(cases).any() or np.isnan(self.counts[depth].estimate[rows]).all():
                        bare.append(parent)
                    else:
                        fits.append(self._family(section, family, parent, depth, rows))
        name, workers = keys.levels[depth].name, self.context.workers
        if bare:
            note = routine(
                "No time series at level '{level}' in {units}, for want of counts there or in the unit as a "
                "whole: {ids}.",
                level=name,
                units=counted(len(bare), "unit"),
                ids=listing(bare),
            )
            self.context.notes.append(note)
        with ThreadPoolExecutor(workers.threads) as waiting:  # each thread only waits for its family's tasks
            for future in [waiting.submit(fit) for fit in fits]:
                families.append(future.result())
                workers.progress(f"Time series by {name}", len(families), len(fits))
        return families

    def _family(
        self, section: Subnational, above: Family, parent: str, depth: int, rows: np.ndarray
    ) -> Callable[[], Family]:
        census, frame = self.census, self._frame(depth, rows)
        if section.total == "aggregate" and above.depth:
            raise InputError(
                f'timeseries.subnational: total = "aggregate" suits only the coarsest, not {section.level}.'
            )
        people = census.keys.levels[above.depth].total(census.at_risk)
        whole = people[census.keys.by_level[above.depth] == parent].sum()
        if (outside := 1 - frame["population_at_risk"].sum() / whole if whole else 0) > 1e-6:
            note = Note(
                "{part:.1%} of its people at risk are in no unit of level '{level}', so the units that add up to it "
                "take their cases too.",
                part=outside,
                level=section.level,
                share=outside * whole / people.sum(),
            )
            self.context.notes.append(note.about(Message("Time series of {group}", group=parent)))
        model = self._model(section, section.clusters, SUBNATIONAL_PRESETS, depth, rows)
        model |= {"adding_up": section.as_a(AddingUp), "mapper": self._run}
        return lambda: Family(
            depth, fit_subnational(frame, frame, above.series, parent, **model), parent, section.total
        )

    def _model(
        self,
        section: SeriesModel,
        groups: Sequence[SeriesGroup],
        presets: Mapping[str, Settings],
        depth: int,
        rows: np.ndarray,
    ) -> dict[str, Any]:
        """The keywords that both kinds of fit take."""
        keys, settings = self.census.keys, section.settings(presets)
        units = keys.by_level[depth][rows]
        here = set(units)
        named = {
            unit: group.name for group in groups for unit in keys.named(group.units, f"timeseries: {group.name}", depth)
        }
        named = {unit: name for unit, name in named.items() if unit in here}
        special = {group.name: group.settings(presets, settings) for group in groups if group.name in named.values()}
        names = sorted({name for model in (settings, *special.values()) for name in model.covariates or ()})
        return {
            "covariates": self._covariates(names, units.tolist()) if names else None,
            "groups": named,
            "settings": settings,
            "group_settings": special,
            "seed": self.context.seed,
            "adjustment": shared.of(rows[np.argsort(units)]) if (shared := self.counts[depth].adjustment) else None,
            "notes": Notes(),
        }

    def _covariates(self, names: list[str], units: list[str]) -> pd.DataFrame:
        context, regions = self.context, self.regions
        indicators = indicators_of(names, units, self.indicators, self.census)
        fill = partial(fill_indicators, seed=context.seed)
        return context.cached_table("indicators", fill, indicators, {u: regions[u] for u in units}, context.years)

    def _frame(self, depth: int, rows: np.ndarray) -> pd.DataFrame:
        keys, (count, lower, upper) = self.census.keys, self.counts[depth].figures[:, rows]
        at_risk, years = keys.levels[depth].total(self.census.at_risk)[rows], self.context.years
        columns = {"cases": count, "cases_lower": lower, "cases_upper": upper, "population_at_risk": at_risk}
        return as_frame(keys.by_level[depth][rows].tolist(), np.array(years), **columns)

    def _run(self, task: Callable[[Job], GroupFit], jobs: list[Job], shown: bool = False) -> list[GroupFit]:
        context = self.context
        if context.checking:
            return [_unfitted(job) for job in jobs]
        entries = [context.cache.entry("series", job) for job in jobs]
        missing = [(job, entry) for job, entry in zip(jobs, entries, strict=True) if not entry.is_complete]
        futures = [context.workers.submit(task, job) for job, _ in missing][::-1]
        for done, (_, entry) in enumerate(missing, 1):
            _save(futures.pop().result(), entry)
            if shown:
                context.workers.progress("Time series", done, len(missing))
        return [GroupFit(**load_arrays(entry.path / ARRAYS), **entry.facts) for entry in entries]  # type: ignore[arg-type]


def _save(fit: GroupFit, entry: Entry) -> None:
    entry.save(
        {"cases": fit.cases, "capped": fit.capped},
        coefficients=fit.coefficients,
        converged=bool(fit.converged),
        notes=fit.notes,
    )


def _unfitted(job: Job) -> GroupFit:
    """Straight lines between the counts, which let `mapcube check` go on to the later stages."""
    counts = pd.DataFrame(job.reports.cases).interpolate(axis=1, limit_direction="both").fillna(0).to_numpy()
    draws = np.repeat((counts * (job.reports.at_risk > 0))[..., None], job.draws, axis=2)
    return GroupFit(draws, {}, True, np.zeros(len(counts), int), [])


def _aggregated(top: Family, parts: Sequence[Family]) -> Family:
    series: TimeSeries = top.series
    draws, cases = series.draws, series.cases
    for part in parts:
        row = series.units.index(part.parent)
        draws[row], cases[row] = part.series.draws.sum(axis=0), part.series.cases.sum(axis=0)
    return replace(top, series=replace(series, draws=draws, cases=cases))
