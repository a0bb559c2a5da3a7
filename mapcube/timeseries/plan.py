"""Splitting units into independent jobs, and gathering the results."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mapcube.cases.shared_errors import Adjustment, fill_years, scores
from mapcube.messages import InputError, Message, Note, Notes, Problems, counted, listing, noted, routine
from mapcube.quantities.unit_frames import check_sampling
from mapcube.timeseries.covariates import candidates_for
from mapcube.timeseries.group import GroupFit, Job, fit_group
from mapcube.timeseries.observations import HALF_CASE, per_case
from mapcube.timeseries.reports import YearlyCounts
from mapcube.timeseries.series import TimeSeries
from mapcube.timeseries.settings import Settings

# Like the built-in `map`: it returns the results themselves, in order.
Mapper = Callable[[Callable[[Job], GroupFit], list[Job]], Iterable[GroupFit]]

_LEAST_LEVEL_SD = 1.0
_SKEWED = 2  # a mean of draws this many times their median is worth a warning


@dataclass(frozen=True)
class SeriesPlan:
    reports: YearlyCounts
    groups: np.ndarray  # of each unit
    status: np.ndarray  # of each unit: "fitted", "borrowed", "zero" or "no data"
    jobs: list[Job]
    draws: int
    factors: np.ndarray  # (units, years, draws), or 1: what the fitted draws are multiplied by


def make_plan(
    reports: YearlyCounts,
    covariates: Mapping[str, np.ndarray],
    groups: Mapping[str, str] | None,
    settings: Settings | None,
    group_settings: Mapping[str, Settings] | None,
    draws: int,
    seed: int,
    adjustment: Adjustment | None,
    notes: Notes,
    country: str | None = None,
    national_mean: np.ndarray | None = None,
) -> SeriesPlan:
    """A job for each group. Units outside `groups` stand alone; or, given their `country`, form a group of its name."""
    check_sampling(draws, seed)
    names = _group_names(reports.units, groups, country)
    chosen = _settings_by_group(names, settings, group_settings)
    sharing = np.array([chosen[name].shares_errors for name in names])
    reports, factors = _shared(reports, adjustment or _from_bounds(reports, country, seed), sharing, draws)
    level = None if country is None else _typical_level(reports)
    status = _status(reports, np.array([chosen[name].zero_units for name in names]), level, notes)
    stage = "timeseries" if country is None else f"timeseries of {country}"
    problems, jobs = Problems(), []
    for group, of_group in chosen.items():
        if len(rows := np.flatnonzero((names == group) & np.isin(status, ["fitted", "borrowed"]))):
            part, columns = reports.take(rows), {name: column[rows] for name, column in covariates.items()}
            with problems.gathering():
                candidates = candidates_for(group, part, columns, national_mean, of_group, notes)
                jobs.append(Job(stage, group, part, candidates, of_group, level, draws, seed))
    problems.raise_any()
    return SeriesPlan(reports, names, status, jobs, draws, factors)


def _from_bounds(reports: YearlyCounts, country: str | None, seed: int) -> Adjustment:
    sources = np.array([f"bounds of {country or unit}" for unit in reports.units])[:, None]
    cases = np.array([reports.cases, reports.lower, reports.upper])
    return Adjustment.from_bounds(cases, partial(scores, seed, sources))


def _shared(
    reports: YearlyCounts, adjustment: Adjustment, sharing: np.ndarray, draws: int
) -> tuple[YearlyCounts, np.ndarray]:
    """The reports with the offsets of the units that are `sharing`, and the factors.

    A gap has the factor of the nearest count, and a unit without data the mean of the others'.
    """
    has_count = np.isfinite(reports.cases)
    reports = replace(reports, offset=np.where(sharing[:, None] & has_count, adjustment.offset, np.nan))
    if not reports.noisy.any():
        return reports, np.ones((1, 1, 1))
    factors = np.where(reports.noisy[..., None], adjustment.factors(draws), np.float32(1))
    factors[~(reports.cases > 0)] = np.nan
    known = fill_years(factors)
    factors[~known] = np.where(has_count[~known].any(axis=1)[:, None, None], 1, factors[known].mean(axis=0))
    return reports, factors


def run_plan(plan: SeriesPlan, mapper: Mapper, notes: Notes) -> TimeSeries:
    reports = plan.reports
    draws = np.zeros((*reports.cases.shape, plan.draws))
    draws[plan.status == "no data"] = np.nan
    converged, covariates = np.ones(len(draws), dtype=bool), np.full(len(draws), "", dtype=object)
    capped = np.zeros(len(draws), dtype=int)
    for job, fitted in zip(plan.jobs, mapper(fit_group, plan.jobs), strict=True):
        rows = np.searchsorted(reports.units, job.reports.units)
        draws[rows], converged[rows], capped[rows] = fitted.cases, fitted.converged, fitted.capped
        terms = (f"{name} {mean:.3g} (sd {sd:.2g})" for name, (mean, sd) in fitted.coefficients.items())
        covariates[rows] = "; ".join(terms)
        notes.extend(fitted.notes)
    fits = pd.DataFrame(
        {
            "unit_id": reports.units,
            "group": plan.groups,
            "status": plan.status,
            "years_reported": np.isfinite(reports.cases).sum(axis=1),
            "covariates": covariates,
            "converged": converged,
            "capped": capped,
        }
    )
    middle = np.median(draws, axis=2)
    _note_tails(fits, draws.mean(axis=2) > _SKEWED * (middle + 1), notes)
    draws *= plan.factors
    return TimeSeries(reports.units, reports.years, draws, middle, reports.at_risk, reports.cases, fits, notes)


def _note_tails(fits: pd.DataFrame, skewed: np.ndarray, notes: Notes) -> None:
    if len(capped := fits[fits["capped"] > 0].sort_values("capped", ascending=False, kind="stable")):
        values, units = counted(capped["capped"].sum(), "drawn value"), listing(capped["unit_id"])
        notes.append(Note("Time series: lowered {values} to the ceiling ({units}).", values=values, units=units))
    if skewed.any():
        note = Note(
            "Time series: in {years} data are so scant that the mean of the draws is over {times} times their median "
            "({units}); rely on medians there, or keep to years nearer the data.",
            years=counted(skewed.sum(), "unit-year"),
            times=_SKEWED,
            units=listing(fits["unit_id"][skewed.any(axis=1)]),
        )
        notes.append(note)


def _group_names(units: list[str], groups: Mapping[str, str] | None, country: str | None) -> np.ndarray:
    if not isinstance(groups, Mapping | pd.Series | None):
        raise InputError("groups: give a dict from each unit_id to the name of its group")
    pairs = () if groups is None else groups.items()
    given = {str(unit): str(group) for unit, group in pairs if pd.notna(group)}
    if unknown := sorted(set(given) - set(units)):
        raise InputError(f"groups: {listing(unknown)} not found in population; correct or remove them")
    if country is None and (clash := sorted((set(units) - set(given)) & set(given.values()))):
        raise InputError(f"groups: {listing(clash)} names both a group and a unit outside it; rename the group")
    return np.array([given.get(unit, unit if country is None else country) for unit in units], dtype=object)


def _settings_by_group(
    names: np.ndarray, settings: Settings | None, special: Mapping[str, Settings] | None
) -> dict[str, Settings]:
    special = {str(group): of_group for group, of_group in (special or {}).items()}
    if unknown := sorted(set(special) - set(names)):
        raise InputError(f"group_settings: no group is named {listing(unknown)}; use {listing(np.unique(names))}")
    chosen = {group: special.get(group, settings or Settings()) for group in np.unique(names)}
    if wrong := [group for group, of_group in chosen.items() if not isinstance(of_group, Settings)]:
        raise InputError(f"settings of {listing(wrong)}: give a Settings, such as one of the presets")
    return chosen


def _typical_level(reports: YearlyCounts) -> tuple[float, float] | None:
    """The mean and sd, between units, of log incidence."""
    logs = np.log(np.maximum(reports.cases, HALF_CASE) * per_case(reports))
    logs[reports.at_risk == 0] = np.nan
    levels = np.nanmean(logs[np.isfinite(logs).any(axis=1)], axis=1)
    return (levels.mean(), max(levels.std(), _LEAST_LEVEL_SD)) if len(levels) else None


def _status(
    reports: YearlyCounts, zero_units: np.ndarray, level: tuple[float, float] | None, notes: Notes
) -> np.ndarray:
    peopled = reports.at_risk > 0
    zero = zero_units & ~(reports.upper > 0).any(axis=1) | ~peopled.any(axis=1)
    seen = (np.isfinite(reports.cases) & peopled).any(axis=1)
    status = np.select([zero, seen], ["zero", "fitted"], "borrowed" if level else "no data")
    for kind, what in (
        ("zero", Message("set to zero, having no reported case or nobody at risk")),
        ("borrowed", Message("without data, given a level like the other units'")),
        ("no data", Message("without data, left empty")),
    ):
        if len(found := np.array(reports.units)[status == kind]):
            units = counted(len(found), "unit")
            said = Message("Time series: {units} {what} ({ids}).", units=units, what=what, ids=listing(found))
            if kind == "zero":
                notes.append(noted(said, share=0))
            else:
                share = reports.at_risk[status == kind].sum() / max(reports.at_risk.sum(), 1)
                notes.append(noted(said, share=share, remedy=Message("Add counts for them.")))
    if gaps := int(np.isnan(reports.cases[status == "fitted"]).sum()):
        notes.append(routine("Time series: estimated {years} without a count.", years=counted(gaps, "unit-year")))
    return status
