"""Splitting each unit's series between its urban and rural parts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mapcube.messages import InputError
from mapcube.quantities.unit_frames import as_array, as_frame, refuse, tidy
from mapcube.timeseries.series import TimeSeries

_PARTS = ("rural", "urban")
_TOLERANCE = 0.01  # between the parts' people and the unit's


def split_urban_rural(series: TimeSeries, parts: pd.DataFrame, curve: Sequence[tuple[float, float]]) -> TimeSeries:
    """Series of units named `<unit_id>/rural` and `<unit_id>/urban`, which add up to the unit in every draw.

    `parts` has `unit_id`, `year`, `rural_population`, `urban_population` (at risk), `rural_density` and
    `urban_density`. `curve` lists (density, relative incidence): it is interpolated between the logs of
    both, and is level beyond its ends.

    >>> from mapcube.timeseries import fit_time_series
    >>> unit = pd.DataFrame({"unit_id": "X", "year": [2010, 2011], "cases": 100, "population_at_risk": 2000})
    >>> parts = unit.assign(rural_population=1000, urban_population=1000, rural_density=10, urban_density=1000)
    >>> split_urban_rural(fit_time_series(unit, unit), parts, [(10, 1), (1000, 0.25)]).cases.round().tolist()
    [[80.0, 80.0], [20.0, 20.0]]
    """
    log_density, log_incidence = _read_curve(curve)
    names = [f"{part}_{what}" for what in ("population", "density") for part in _PARTS]
    table, places = tidy(parts, "parts", names), as_frame(series.units, series.years)
    people, density = np.split(np.stack([as_array(table, n, series.units, series.years) for n in names], 1), 2, 1)
    unusable = ~(people >= 0) | (people > 0) & ~(density > 0)
    refuse(places, unusable.any(axis=1).ravel(), "parts", "give both populations, and a positive density")
    apart = ~np.isclose(people.sum(axis=1), series.population_at_risk, rtol=_TOLERANCE)
    refuse(places, apart.ravel(), "parts", "the populations must add up to the unit's population_at_risk")
    relative = np.exp(np.interp(np.log(np.where(people > 0, density, 1)), log_density, log_incidence))
    expected = people * relative
    share = expected / np.maximum(expected.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    units = [f"{unit}/{part}" for unit in series.units for part in _PARTS]
    draws = np.concatenate(share[..., None] * series.draws[:, None])
    cases, at_risk = np.concatenate(share * series.cases[:, None]), np.concatenate(people)
    unreported = np.full(cases.shape, np.nan)
    return TimeSeries(units, series.years, draws, cases, at_risk, unreported, series.fits, series.notes)


def _read_curve(curve: Sequence[tuple[float, float]]) -> np.ndarray:
    try:
        points = np.array(sorted((float(density), float(incidence)) for density, incidence in curve))
    except (TypeError, ValueError):
        points = np.empty(0)
    if not len(points) or not (np.isfinite(points) & (points > 0)).all() or 0 in np.diff(points[:, 0]):
        raise InputError("curve: give pairs of (density, relative incidence), all positive, each density once")
    return np.log(points.T)
