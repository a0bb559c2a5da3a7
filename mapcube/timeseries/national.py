"""Time series of countries, or of any units that need not add up to a total."""

from collections.abc import Mapping

import pandas as pd

from mapcube.errors import Notes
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
    mapper: Mapper = map,
) -> TimeSeries:
    """Draws of cases for every unit and year of `population`.

    Frames have `unit_id` and `year`. `cases` has `cases`, and perhaps `cases_lower` and `cases_upper`;
    `population` has `population_at_risk`; `covariates` has a column for each. `groups` maps units to the
    group whose trend and coefficients they share; any other unit is a group of its own name. `mapper` runs
    the groups' independent jobs, as `map` does.
    """
    notes: Notes = []
    reports = read_reports(cases, population, notes)
    columns = read_covariates(covariates, reports)
    plan = make_plan(reports, columns, groups, settings, group_settings, draws, seed, notes)
    return run_plan(plan, mapper, notes)
