"""Scenarios on a calibrated ensemble: what happens, what is averted, and at what cost."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapcube.messages import InputError, listing
from mapcube.quantities.summaries import interval, interval_columns
from mapcube.quantities.variables import QUANTILES
from mapcube.transmission.calibration import Calibration, Mapper
from mapcube.transmission.interventions import Intervention
from mapcube.transmission.parameters import SPECIES
from mapcube.transmission.setting import Setting
from mapcube.transmission.simulation import (
    ELIMINATION_INCIDENCE,
    ITEMS,
    OUTPUTS,
    Member,
    by_year,
    elimination_year,
    long_table,
    simulate_each,
)

BASELINE = "baseline"
_AT_ONCE = 5  # scenarios
_STEPS = 3  # a month, at least: counts and prevalences need fewer than the fastest compartments do


class Outcome(NamedTuple):
    """One scenario over the ensemble. Arrays end in (species, patch), or for what is used in (ITEMS, patch)."""

    monthly: np.ndarray  # the mean, by month and output
    monthly_bounds: np.ndarray  # of cases, by end and month
    used: np.ndarray  # the mean
    drawn_yearly: np.ndarray  # by member, year and output
    drawn_used: np.ndarray  # by member


class Comparison(NamedTuple):
    """Tables whose first column is the scenario."""

    yearly: pd.DataFrame
    monthly: pd.DataFrame
    averted: pd.DataFrame
    elimination: pd.DataFrame


def run_member(
    pair: tuple[Member, Member], setting: Setting, scenarios: Sequence[Sequence[Intervention]]
) -> list[tuple[np.ndarray, ...]]:
    return [
        (central.outputs, central.used, drawn.outputs[:, 0].copy(), by_year(drawn.outputs), drawn.used)
        for central, drawn in zip(*(simulate_each(setting, member, scenarios, _STEPS) for member in pair), strict=True)
    ]


def in_batches(names: Iterable[str]) -> list[list[str]]:
    """Scenarios that are run together share their first years, and are all in memory."""
    names = list(names)
    return [names[first : first + _AT_ONCE] for first in range(0, len(names), _AT_ONCE)]


def gather(by_member: Iterable[list[tuple[np.ndarray, ...]]]) -> list[Outcome]:
    """Each scenario's outcome. Monthly outputs are summed as they come, since all of them would be large."""
    totals, kept, outcomes = np.zeros(()), [], []
    for results in by_member:
        totals = totals + np.array([result[0] for result in results])
        kept.append([result[1:] for result in results])
    for total, rest in zip(totals, zip(*kept, strict=True), strict=True):
        used, cases, yearly, drawn_used = map(np.array, zip(*rest, strict=True))
        outcomes.append(Outcome(total / len(kept), interval(cases, axis=0), used.mean(axis=0), yearly, drawn_used))
    return outcomes


def compare(
    calibration: Calibration,
    scenarios: Mapping[str, Sequence[Intervention]],
    costs: Mapping[str, float] | None = None,
    *,
    elimination_incidence: float = ELIMINATION_INCIDENCE,
    mapper: Mapper = map,
) -> Comparison:
    """Run the baseline, and each scenario's interventions on top of it. `costs` are per item used."""
    setting, costs = calibration.setting, costs or {}
    if BASELINE in scenarios:
        raise InputError(f'scenarios: "{BASELINE}" is always run; give this one another name')
    if bad := [item for item, cost in costs.items() if item not in ITEMS or not (isinstance(cost, Real) and cost >= 0)]:
        raise InputError(f"costs: {listing(bad)} is unknown or negative; give costs of some of {listing(ITEMS, 20)}")
    for interventions in scenarios.values():
        setting.controls(interventions)
    pairs = list(zip(calibration.members, calibration.drawn, strict=True))
    every, outcomes = {BASELINE: (), **scenarios}, dict[str, Outcome]()
    for names in in_batches(every):
        task = partial(run_member, setting=setting, scenarios=[every[name] for name in names])
        outcomes |= zip(names, gather(mapper(task, pairs)), strict=True)
    return tabulate(setting, calibration.burden.species, outcomes, costs, elimination_incidence)


def tabulate(
    setting: Setting,
    species: Sequence[str],
    outcomes: Mapping[str, Outcome],
    costs: Mapping[str, float],
    elimination_incidence: float,
) -> Comparison:
    def stacked(table_of: Callable[[Outcome], pd.DataFrame]) -> pd.DataFrame:
        tables = {name: table_of(outcome) for name, outcome in outcomes.items()}
        return pd.concat(tables, names=["scenario"]).reset_index("scenario").reset_index(drop=True)

    averted = stacked(partial(_averted, setting, species, outcomes[BASELINE], costs=costs))
    return Comparison(
        stacked(partial(_yearly, setting, species)),
        stacked(partial(_monthly, setting, species)),
        averted[averted["scenario"] != BASELINE].reset_index(drop=True),
        stacked(partial(_elimination, setting, species, incidence=elimination_incidence)),
    )


def _yearly(setting: Setting, species: Sequence[str], outcome: Outcome) -> pd.DataFrame:
    mean, bounds = by_year(outcome.monthly), interval(outcome.drawn_yearly, axis=0)
    columns: dict[str, np.ndarray] = {}
    for k, name in enumerate(OUTPUTS):
        columns |= interval_columns(name, mean[:, k], bounds[:, :, k])
    return long_table(setting, columns, species)


def _monthly(setting: Setting, species: Sequence[str], outcome: Outcome) -> pd.DataFrame:
    means = dict(zip(OUTPUTS, outcome.monthly.swapaxes(0, 1), strict=True))
    return long_table(setting, interval_columns("cases", means["cases"], outcome.monthly_bounds) | means, species)


def _with_total(values: np.ndarray, axis: int) -> np.ndarray:
    return np.concatenate([values, values.sum(axis=axis, keepdims=True)], axis=axis)


def _totals_table(setting: Setting, species: Sequence[str], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """From arrays by (species and both, patches and their total)."""
    labels = [*SPECIES, "both"]
    units, kinds = len(setting.ids) + 1, [labels.index(kind) for kind in (*species, "both")]
    keys = {key: np.repeat([*setting.patches[key], "total"], len(kinds)) for key in ("unit_id", "name")}
    keys["species"] = np.tile(np.array(labels)[kinds], units)
    return pd.DataFrame(keys | {name: values[kinds].T.ravel() for name, values in columns.items()})


def _averted(
    setting: Setting, species: Sequence[str], baseline: Outcome, outcome: Outcome, costs: Mapping[str, float]
) -> pd.DataFrame:
    """What is averted over all the years. Each member is compared with itself, so that what they share cancels."""
    mean = _with_total(_with_total((baseline.monthly - outcome.monthly).sum(axis=0), -1), -2)
    drawn = _with_total(_with_total((baseline.drawn_yearly - outcome.drawn_yearly).sum(axis=1), -1), -2)
    columns: dict[str, np.ndarray] = {}
    for name in ("cases", "deaths"):
        output = OUTPUTS.index(name)
        columns |= interval_columns(f"{name}_averted", mean[output], interval(drawn[:, output], axis=0))
    if costs:
        prices = np.array([costs.get(item, 0) for item in ITEMS])
        cost = _with_total(prices @ (outcome.used - baseline.used), -1)
        drawn_cost = _with_total(prices @ (outcome.drawn_used - baseline.drawn_used), -1)
        cases, drawn_cases = (np.where(averted > 0, averted, np.nan) for averted in (mean[0, -1], drawn[:, 0, -1]))
        both = interval_columns("cost", cost, interval(drawn_cost, axis=0))
        both |= interval_columns("cost_per_case_averted", cost / cases, interval(drawn_cost / drawn_cases, axis=0))
        blank = np.full((len(SPECIES), len(cost)), np.nan)  # nets and the like serve both species
        columns |= {name: np.vstack([blank, by_patch]) for name, by_patch in both.items()}
    return _totals_table(setting, species, columns)


def _elimination(setting: Setting, species: Sequence[str], outcome: Outcome, incidence: float) -> pd.DataFrame:
    """Both species, or all the patches, are rid of malaria when the last of them is."""
    years = elimination_year(setting, outcome.drawn_yearly[:, :, 0].swapaxes(0, 1), incidence)
    for axis in (1, 2):
        years = np.concatenate([years, years.max(axis=axis, keepdims=True)], axis=axis)
    levels = [QUANTILES[name] for name in ("median", "lower", "upper")]
    ranked = np.quantile(years, levels, axis=0, method="inverted_cdf")
    columns = dict(zip(("year", "year_lower", "year_upper"), np.where(np.isinf(ranked), np.nan, ranked), strict=True))
    return _totals_table(setting, species, columns | {"share_eliminated": np.isfinite(years).mean(axis=0)})
