"""Time series of countries, or of any units that need not add up to a total."""

from collections.abc import Mapping

import pandas as pd

from mapcube.cases.shared_errors import Adjustment
from mapcube.messages import WARN, Notes
from mapcube.timeseries.plan import Mapper, make_plan, run_plan
from mapcube.timeseries.reports import read_covariates, read_reports
from mapcube.timeseries.series import TimeSeries
from mapcube.timeseries.settings import Settings


def fit_time_series(
    cases: pd.DataFrame,
    population: pd.DataFrame,
    *,
    covariates: pd.DataFrame | None = None,
    groups: Mapping[str, str] | None = None,
    settings: Settings | None = None,
    group_settings: Mapping[str, Settings] | None = None,
    draws: int = 1000,
    seed: int = 0,
    adjustment: Adjustment | None = None,
    mapper: Mapper = map,
    notes: Notes = WARN,
) -> TimeSeries:
    """Draws of cases for every unit and year of `population`.

    Frames have `unit_id` and `year`. `cases` has `cases`, and perhaps `cases_lower` and `cases_upper`;
    `population` has `population_at_risk`; `covariates` has a column for each. `groups` maps units to the
    group whose trend and coefficients they share; any other unit is a group of its own name. `mapper` runs
    the groups' independent jobs, as `map` does. What was filled or capped is added to `notes`, or else is a warning.

    The error between a unit's bounds is the same in all its years, unless `settings` say otherwise. A run gives the
    `adjustment`, by sorted unit and year, which knows the errors' sources.

    >>> people = pd.DataFrame({"unit_id": "X", "year": range(2010, 2015), "population_at_risk": 1e6})
    >>> cases = people.assign(cases=[900, 800, None, 500, 400])
    >>> gap = fit_time_series(cases, people, notes=[]).table.iloc[2]
    >>> bool(gap.cases_lower < 500 < gap.cases < 800 < gap.cases_upper)
    True
    """
    found: Notes = []
    reports = read_reports(cases, population, found)
    columns = read_covariates(covariates, reports)
    plan = make_plan(reports, columns, groups, settings, group_settings, draws, seed, adjustment, found)
    series = run_plan(plan, mapper, found)
    notes.extend(found)
    return series
