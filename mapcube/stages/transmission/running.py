"""Score the parameter sets, fit the ensemble and run each scenario, all on the workers and through the cache."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mapcube.errors import Notes, listing
from mapcube.io.store import load_arrays, save_arrays
from mapcube.runtime.cache import ARRAYS, digest
from mapcube.stages.stage import Context
from mapcube.stages.transmission.config import Transmission, TransmissionConfig
from mapcube.stages.transmission.given import Earlier, Given
from mapcube.stages.transmission.joining import make_burden, make_setting, within
from mapcube.transmission.calibration import Calibration, Problem, batches, fit_member, member_tasks, score_sets
from mapcube.transmission.interventions import Intervention
from mapcube.transmission.parameters import draw_values, parameter_ranges
from mapcube.transmission.scenarios import BASELINE, Outcome, gather, run_member, tabulate
from mapcube.transmission.simulation import Member
from mapcube.variables import PER_PEOPLE

_SETS_IN_ENTRY = 200  # so that an interrupted calibration keeps most of its work
_MEMBER_ARRAYS = ("start", "mosquitoes", "health_system")


def scenario_tables(
    context: Context, section: Transmission, config: TransmissionConfig, given: Given, earlier: Earlier
) -> dict[str, pd.DataFrame]:
    notes = context.notes
    setting = make_setting(section, config, given, earlier, notes)
    burden, draws = make_burden(section, config, given, setting, earlier, notes)
    problem = Problem(setting, burden, parameter_ranges(section.parameters), config.seed, section.half_life_years)
    scores = _scores(context, problem, section.sets)
    tasks = member_tasks(scores, burden, draws)
    key = digest(_key(problem, setting.months), tasks, section.projection)
    calibration = Calibration.of(problem, scores, _fits(context, key, problem, tasks, section.projection))
    calibration.note_misfits(notes)
    scenarios: dict[str, list[Intervention]] = {BASELINE: []}
    scenarios |= {own.name: within(own.interventions, setting.ids) for own in section.scenarios}
    outcomes = {name: _outcome(context, key, calibration, name, own) for name, own in scenarios.items()}
    costs = section.costs.model_dump(exclude_none=True)
    comparison = tabulate(setting, burden.species, outcomes, costs, section.elimination_incidence)
    baseline = comparison.yearly[comparison.yearly["scenario"] == BASELINE]
    _note_resurgence(baseline, int(setting.years[len(burden.cases) - 1]), notes)
    _note_deaths(baseline, notes)
    return {
        "transmission": comparison.yearly,
        "transmission_months": comparison.monthly,
        "transmission_averted": comparison.averted,
        "transmission_elimination": comparison.elimination,
        "transmission_fit": calibration.fit_table(),
        "transmission_parameters": calibration.parameter_table(),
        "transmission_patches": setting.patches,
    }


def _key(problem: Problem, months: int) -> str:
    """All that the first so many months depend on."""
    setting = problem.setting
    controls = {name: own[:months] for name, own in setting.controls().items()}
    place = setting.patches.drop(columns="name"), controls, setting.enso[:months], setting.coverage_decay
    return digest(place, problem.burden, problem.ranges, problem.seed, problem.half_life_years)


def _scores(context: Context, problem: Problem, sets: int) -> np.ndarray:
    key, scores = _key(problem, 12 * len(problem.burden.cases)), []
    for first in range(0, sets, _SETS_IN_ENTRY):
        last = min(first + _SETS_IN_ENTRY, sets)
        entry = context.cache.entry("scores", key, first, last)
        if not entry.is_complete:
            label = f"Parameter sets {first + 1:,}-{last:,}"
            found = np.concatenate(list(context.workers.map(label, score_sets, batches(last, first), problem=problem)))
            entry.begin()
            save_arrays(entry.path / ARRAYS, {"scores": found})
            entry.finish()
        scores.append(load_arrays(entry.path / ARRAYS)["scores"])
    return np.concatenate(scores)


def _fits(
    context: Context, key: str, problem: Problem, tasks: list[tuple[int, np.ndarray]], projection: str
) -> list[tuple[Member, np.ndarray]]:
    entry = context.cache.entry("ensemble", key)
    if not entry.is_complete:
        shared: dict[str, Any] = {"problem": problem, "projection": projection}
        members, cases = zip(*context.workers.map("Transmission ensemble", fit_member, tasks, **shared), strict=True)
        arrays = {name: np.array([getattr(own, name) for own in members]) for name in _MEMBER_ARRAYS}
        entry.begin()
        save_arrays(entry.path / ARRAYS, arrays | {"cases": np.array(cases)})
        entry.finish()
    stored = load_arrays(entry.path / ARRAYS)
    values = [draw_values(problem.ranges, problem.seed, number) for number, _ in tasks]
    members = tuple(map(Member, values, *(stored[name] for name in _MEMBER_ARRAYS)))
    return list(zip(members, stored["cases"], strict=True))


def _outcome(
    context: Context, key: str, calibration: Calibration, name: str, interventions: Sequence[Intervention]
) -> Outcome:
    entry = context.cache.entry("scenario", key, interventions)
    if not entry.is_complete:
        pairs = list(zip(calibration.members, calibration.drawn, strict=True))
        shared: dict[str, Any] = {"setting": calibration.setting, "interventions": interventions}
        outcome = gather(context.workers.map(f"Scenario {name}", run_member, pairs, **shared))
        entry.begin()
        save_arrays(entry.path / ARRAYS, outcome._asdict())
        entry.finish()
    return Outcome(**load_arrays(entry.path / ARRAYS))


def _note_resurgence(baseline: pd.DataFrame, last: int, notes: Notes) -> None:
    cases = baseline.groupby(["unit_id", "year"])["cases"].sum().unstack().loc[:, last:]
    if len(rising := cases.index[cases.max(axis=1) > 2 * cases[last] + 1]):
        notes.append(
            f"The baseline's cases more than double after {last} in {listing(rising)}. If that is because nets or "
            "spraying end with their records, carry them on in [[transmission.interventions]]."
        )


def _note_deaths(baseline: pd.DataFrame, notes: Notes) -> None:
    totals = baseline.groupby("species")[["deaths", "cases"]].sum().query("cases > 0")
    rates = (f"{PER_PEOPLE * row.deaths / row.cases:.1f} for P. {row.Index}" for row in totals.itertuples())
    notes.append(
        f"The transmission model's deaths are not calibrated. Per 1,000 cases they are {' and '.join(rates)}; "
        "set the parameters of severe illness if you know better."
    )
