"""Calibration: draw parameter sets, impute what each needs to give the burden, and keep the likeliest."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mapcube.errors import WARN, InputError, Notes, counted, listing
from mapcube.ranking import largest_first
from mapcube.stats.streams import stream
from mapcube.transmission.imputation import Imputed, impute, project
from mapcube.transmission.parameters import SPECIES, Changes, Ranges, draw_values, parameter_ranges
from mapcube.transmission.setting import Setting
from mapcube.transmission.simulation import Member, long_table
from mapcube.unit_frames import Z_95, as_array, check_bounds, check_sampling, refuse, require, tidy

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # like the built-in map

_BATCH = 10  # parameter sets in a task
_LEAST_SD = 0.025  # of log cases
_UNBOUNDED_SD = 0.1  # of log cases without bounds, beside their Poisson noise
_DEGREES = 4  # of freedom of Student's t, so that one year that no set can reach does not choose the ensemble
_CONTACT_SD = 0.3  # of a year's transmission about its patch's mean, as a share of that
_MISSED = 0.1  # in log cases


@dataclass(frozen=True)
class Burden:
    """Clinical cases by year, species and patch, from the setting's first year to the last with any. NaN is unknown."""

    species: tuple[str, ...]
    cases: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """Of log(cases + 1)."""
        stated = np.maximum((np.log1p(self.upper) - np.log1p(self.lower)) / (2 * Z_95), _LEAST_SD)
        return np.where(np.isnan(stated), np.sqrt(_UNBOUNDED_SD**2 + 1 / (self.cases + 1)), stated)

    def draws(self, ids: Sequence[str], members: int, seed: int) -> np.ndarray:
        """By member. The bounds are 95% limits either side of a median, and a patch errs alike in every year."""
        even = ndtri((np.arange(members) + 0.5) / members) / Z_95
        z = [[stream(seed, "transmission", "burden", own, unit).permutation(even) for unit in ids] for own in SPECIES]
        by_member: np.ndarray = np.moveaxis(np.array(z), -1, 0)[:, None]
        bound = np.where(by_member > 0, self.upper, self.lower)
        ratio = np.nan_to_num((bound + 1) / (self.cases + 1), nan=1)
        return np.maximum((self.cases + 1) * ratio ** np.abs(by_member) - 1, 0)


def read_burden(setting: Setting, table: pd.DataFrame, notes: Notes, name: str = "burden") -> Burden:
    require(table, name, ["unit_id", "species", "year", "cases"])
    if unknown := sorted(set(table["species"].astype(str)) - set(SPECIES)):
        raise InputError(f"{name}: the species {listing(unknown)} is not modelled; write {' or '.join(SPECIES)}")
    columns, given = (
        ("cases", "cases_lower", "cases_upper"),
        tuple(own for own in SPECIES if own in set(table["species"])),
    )
    arrays = np.full((len(columns), len(setting.years), len(SPECIES), len(setting.ids)), np.nan)
    for species in given:
        label = f"{name} of P. {species}"
        rows = tidy(table[table["species"] == species], label, columns[:1], columns[1:])
        check_bounds(rows, label, "cases")
        refuse(rows, ~rows["unit_id"].isin(setting.ids), label, "is not a patch; correct its id, or remove it")
        refuse(rows, ~rows["year"].isin(setting.years), label, "is outside the years; widen them, or remove it")
        own = arrays[:, :, SPECIES.index(species)]
        own[:] = [as_array(rows, column, setting.ids, setting.years).T for column in columns]
        if lacking := [
            unit for unit, known in zip(setting.ids, np.isfinite(own[0]).any(axis=0), strict=True) if not known
        ]:
            raise InputError(
                f"{label}: has no figure for {listing(lacking)}; give one, zero if there is no such malaria"
            )
    if not np.nansum(arrays[0]):
        raise InputError(f"{name}: has no case to calibrate to; give some")
    arrays = arrays[:, : np.flatnonzero(np.isfinite(arrays[0]).any(axis=(1, 2)))[-1] + 1]
    if gaps := int(np.isnan(arrays[0][:, [SPECIES.index(own) for own in given]]).sum()):
        notes.append(
            f"The transmission model has no burden for {counted(gaps, 'year')} of a patch and species. It follows the "
            "years on either side, and they do not count in the pseudo-likelihood."
        )
    return Burden(given, *arrays)


def _without_gaps(cases: np.ndarray) -> np.ndarray:
    logs = pd.DataFrame(np.log1p(cases).reshape(len(cases), -1)).interpolate(limit_direction="both").fillna(0)
    return np.expm1(logs.to_numpy()).reshape(cases.shape)


@dataclass(frozen=True)
class Problem:
    """All that a worker needs to try parameter sets."""

    setting: Setting
    burden: Burden
    ranges: Ranges
    seed: int
    half_life_years: float

    @property
    def weights(self) -> np.ndarray:
        return 0.5 ** (np.arange(len(self.burden.cases))[::-1] / self.half_life_years)

    def log_likelihood(self, imputed: Imputed) -> float:
        """The misfit that is left, and the change in mosquitoes that it took, with most weight on recent years."""
        misfit = (np.log1p(imputed.cases) - np.log1p(self.burden.cases)) / self.burden.sd
        heavy_tailed = (_DEGREES + 1) * np.log1p(misfit**2 / _DEGREES)
        mean = np.average(imputed.contact, axis=0, weights=self.weights)
        forcing = np.divide(imputed.contact - mean, mean * _CONTACT_SD, out=np.zeros(misfit.shape), where=mean > 0)
        return -float(self.weights @ np.nansum(heavy_tailed + forcing**2, axis=(1, 2))) / 2


def score_sets(numbers: Sequence[int], problem: Problem) -> list[float]:
    cases = _without_gaps(problem.burden.cases)
    drawn = (draw_values(problem.ranges, problem.seed, number) for number in numbers)
    return [problem.log_likelihood(impute(problem.setting, values, cases)) for values in drawn]


def fit_member(task: tuple[int, np.ndarray], problem: Problem, projection: str) -> tuple[Member, np.ndarray]:
    """From the number of a parameter set and cases to fit it to: the member, and its own cases."""
    values = draw_values(problem.ranges, problem.seed, task[0])
    imputed = impute(problem.setting, values, _without_gaps(task[1]))
    return project(imputed, values, problem.weights, projection), imputed.cases


def batches(stop: int, start: int = 0) -> list[range]:
    return [range(first, min(first + _BATCH, stop)) for first in range(start, stop, _BATCH)]


def member_tasks(scores: np.ndarray, burden: Burden, draws: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """The likeliest sets, as many as `draws`: each with the burden, and then each with its draw."""
    kept = np.argsort(-scores, kind="stable")[: len(draws)].tolist()
    return [(number, burden.cases) for number in kept] + list(zip(kept, draws, strict=True))


@dataclass(frozen=True)
class Calibration:
    """The ensemble, likeliest first. Estimates come from `members`, and intervals from `drawn`: the same parameter
    sets, each fitted to its own draw of the burden."""

    setting: Setting
    burden: Burden
    scores: np.ndarray  # the log pseudo-likelihood of every set that was tried
    members: list[Member]
    drawn: list[Member]
    fitted: np.ndarray  # cases by member, year, species and patch

    @classmethod
    def of(cls, problem: Problem, scores: np.ndarray, fits: Sequence[tuple[Member, np.ndarray]]) -> "Calibration":
        members, half = [member for member, _ in fits], len(fits) // 2
        fitted = np.array([cases for _, cases in fits[:half]])
        return cls(problem.setting, problem.burden, scores, members[:half], members[half:], fitted)

    def fit_table(self) -> pd.DataFrame:
        """By patch, species and year of the burden: the data, the fit, and what was imputed."""
        setting, burden = self.setting, self.burden
        later = ((0, len(setting.years) - len(burden.cases)), (0, 0), (0, 0))
        given = {"observed": burden.cases, "observed_lower": burden.lower, "observed_upper": burden.upper}
        columns = {name: np.pad(own, later) for name, own in (given | {"cases": self.fitted.mean(axis=0)}).items()}
        columns["mosquitoes"] = np.median([own.mosquitoes for own in self.members], axis=0)
        stated = setting.controls()["health_system"]
        imputed = np.mean([own.health_system for own in self.members], axis=0).repeat(12, axis=0)
        reach = np.where(np.isnan(stated), imputed, stated).reshape(len(setting.years), 12, 1, -1).mean(axis=1)
        columns["health_system"] = reach.repeat(len(SPECIES), axis=1)
        table = long_table(setting, columns, burden.species)
        return table[table["year"] < setting.years[0] + len(burden.cases)].reset_index(drop=True)

    def parameter_table(self) -> pd.DataFrame:
        """A row for each member."""
        table = pd.DataFrame([own.parameters for own in self.members])
        table.insert(0, "log_likelihood", np.sort(self.scores)[::-1][: len(table)])
        return table.rename_axis("member").reset_index()

    def note_misfits(self, notes: Notes) -> None:
        table = self.fit_table()
        error = np.abs(np.log1p(table["cases"]) - np.log1p(table["observed"]))
        inside = table["cases"].between(table["observed_lower"], table["observed_upper"])
        missed = table[(error > _MISSED) & ~inside & ((table["cases"] - table["observed"]).abs() >= 1)]
        if len(missed):
            worst = missed.iloc[largest_first(error[missed.index])]
            places = (
                f"{row.unit_id} {row.species} {row.year} ({row.cases:,.0f} for {row.observed:,.0f})"
                for row in worst.itertuples()
            )
            notes.append(
                f"The transmission model did not reach the burden in {len(missed):,} of "
                f"{counted(int(table['observed'].count()), 'year')} of a patch and species: {listing(places, 5)}. "
                "Relapses and other patches set a floor to cases, and the biting rate a ceiling."
            )


def calibrate(
    setting: Setting,
    burden: pd.DataFrame,
    parameters: Changes | None = None,
    *,
    sets: int = 1000,
    ensemble: int = 50,
    half_life_years: float = 5.0,
    projection: str = "trend",
    seed: int = 1,
    mapper: Mapper = map,
    notes: Notes = WARN,
) -> Calibration:
    """Keep the `ensemble` likeliest of so many parameter `sets`.

    `burden` has unit_id, species, year and cases, and optionally cases_lower and cases_upper. `parameters` fixes some,
    or changes their ranges. A year's weight halves every `half_life_years` before the last. After it, `projection`
    "trend" lets a decline go on and "steady" does not; neither lets cases rise unless the interventions change.
    On Dask, `mapper=lambda function, items: client.gather(client.map(function, items))`.
    """
    check_sampling(1, seed)
    if not (isinstance(sets, Integral) and isinstance(ensemble, Integral) and 1 <= ensemble <= sets):
        raise InputError(f"sets is {sets!r} and ensemble {ensemble!r}; give whole numbers, the second no greater")
    if not (isinstance(half_life_years, Real) and half_life_years > 0):
        raise InputError(f"half_life_years is {half_life_years!r}; give a positive number")
    if projection not in ("trend", "steady"):
        raise InputError(f'projection is {projection!r}; give "trend" or "steady"')
    known = read_burden(setting, burden, notes)
    problem = Problem(setting, known, parameter_ranges(parameters), seed, half_life_years)
    scores = np.concatenate(list(mapper(partial(score_sets, problem=problem), batches(sets))))
    tasks = member_tasks(scores, known, known.draws(setting.ids, ensemble, seed))
    fits = list(mapper(partial(fit_member, problem=problem, projection=projection), tasks))
    calibration = Calibration.of(problem, scores, fits)
    calibration.note_misfits(notes)
    return calibration
