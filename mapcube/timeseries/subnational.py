"""Time series of one country's units, tied to its national series."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mapcube.cases.shared_errors import Adjustment
from mapcube.messages import WARN, InputError, Note, Notes, listing
from mapcube.timeseries.adding_up import adjust_reports, central_estimates, condition, scale_to
from mapcube.timeseries.observations import HALF_CASE
from mapcube.timeseries.plan import Mapper, SeriesPlan, make_plan, run_plan
from mapcube.timeseries.reports import read_covariates, read_reports
from mapcube.timeseries.series import TimeSeries
from mapcube.timeseries.settings import AddingUp, Settings

_TINY = 1e-9  # the least factor that draws are divided by


@dataclass(frozen=True)
class _Nation:
    name: str
    draws: np.ndarray  # (years, draws)
    cases: np.ndarray
    reported: np.ndarray
    log_incidence: np.ndarray  # less its mean through time


def fit_subnational(
    cases: pd.DataFrame,
    population: pd.DataFrame,
    national: TimeSeries,
    country: str,
    *,
    covariates: pd.DataFrame | None = None,
    groups: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    group_settings: Mapping[str, Settings] | None = None,
    adding_up: AddingUp | None = None,
    seed: int = 0,
    adjustment: Adjustment | None = None,
    mapper: Mapper = map,
    notes: Notes = WARN,
) -> TimeSeries:
    """Draws of cases for all the units of `country`, which is a unit of `national`; draw k goes with its k.

    Arguments are those of `fit_time_series`. `groups` names clusters that are fitted apart; the other units
    form one group, named after the country. The result's `total(country)` is their aggregate. The errors between
    their bounds are shared with each other and with the country's.

    >>> from mapcube.timeseries import fit_time_series
    >>> whole = pd.DataFrame({"unit_id": "X", "year": [2010, 2011, 2012], "cases": 100, "population_at_risk": 1e4})
    >>> parts = pd.concat([whole, whole]).assign(unit_id=list("aaabbb"), cases=[70, 60, 50, 30, None, 50])
    >>> states = fit_subnational(parts, parts, fit_time_series(whole, whole), "X", notes=[])
    >>> states.cases.round().tolist()
    [[70.0, 60.0, 50.0], [30.0, 40.0, 50.0]]
    """
    found: Notes = []
    adding_up = adding_up or AddingUp()
    reports = read_reports(cases, population, found)
    nation = _nation(national, str(country), reports.years)
    columns, draws = read_covariates(covariates, reports), nation.draws.shape[1]
    model = columns, groups, settings, group_settings, draws, seed, adjustment
    if adding_up.proportional:
        zero = make_plan(reports, *model, [], nation.name, nation.log_incidence).status == "zero"
        reports = adjust_reports(reports, nation.reported, zero, found)
    plan = make_plan(reports, *model, found, nation.name, nation.log_incidence)
    if (plan.status == "no data").any():
        raise InputError(f"cases: no unit of {country} has a count; give some, or keep to the national series")
    series = run_plan(plan, mapper, found)
    tied = (np.isfinite(nation.reported) | (adding_up.total == "modelled")) & (adding_up.total != "aggregate")
    _add_up(series.draws, plan, nation, tied, found)
    notes.extend(found)
    aggregate = np.median((series.draws / np.maximum(plan.factors, _TINY)).sum(axis=0), axis=1)
    return replace(series, cases=central_estimates(series.draws, np.where(tied, nation.cases, aggregate)))


def _nation(national: TimeSeries, country: str, years: np.ndarray) -> _Nation:
    if not isinstance(national, TimeSeries):
        raise InputError("national: give the result of fit_time_series for the country")
    if country not in national.units:
        raise InputError(f"national: has no unit {country}; name one of {listing(national.units)}")
    if len(lacking := np.setdiff1d(years, national.years)):
        raise InputError(f"national: {country} lacks {listing(lacking)}; fit it for the years of its units")
    cells = national.units.index(country), np.searchsorted(national.years, years)
    if np.isnan(national.draws[cells]).any():
        raise InputError(f"national: {country} has no data; give it some, or use fit_time_series on its units")
    logs = np.log((national.cases[cells] + HALF_CASE) / np.maximum(national.population_at_risk[cells], 1))
    return _Nation(country, national.draws[cells], national.cases[cells], national.reported[cells], logs - logs.mean())


def _add_up(draws: np.ndarray, plan: SeriesPlan, nation: _Nation, tied: np.ndarray, notes: Notes) -> None:
    reports, overruled = plan.reports, []
    at_risk = reports.at_risk * (plan.status != "zero")[:, None]
    for year in np.flatnonzero(tied):
        total, of_year, fixed = nation.draws[year], draws[:, year], reports.fixed[:, year]
        if total.any() and not at_risk[:, year].any():
            raise InputError(
                f"{nation.name} {reports.years[year]}: has national cases, but every unit is set to zero or "
                "has nobody at risk; correct the data, or turn off zero_units"
            )
        free = ~fixed & (at_risk[:, year] > 0)
        if np.isfinite(nation.reported[year]):
            factors = np.broadcast_to(plan.factors, draws.shape)[:, year]
            shared = np.average(factors, axis=0, weights=of_year.mean(axis=1) + HALF_CASE)
            of_year = condition(of_year, total, free, np.maximum(shared, _TINY))
        draws[:, year] = scale_to(of_year, total, at_risk[:, year] * (free if free.any() else 1))
        if not np.allclose(draws[fixed, year], reports.cases[fixed, year, None], rtol=1e-6):
            overruled.append(reports.years[year])
    if overruled:
        note = Note(
            "Time series of {country}: in {years} the units' fixed counts could not add up to the national draws, and "
            "were moved in proportion to do so.",
            country=nation.name,
            years=listing(overruled),
        )
        notes.append(note)
