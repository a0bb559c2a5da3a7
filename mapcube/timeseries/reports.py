"""The input of a time series, checked and laid out as (units, years) arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapcube.messages import InputError, Note, Notes, counted, listing
from mapcube.quantities.unit_frames import KEYS, as_array, as_frame, check_bounds, refuse, require, tidy


@dataclass(frozen=True)
class YearlyCounts:
    """`cases` is NaN in gaps. A count that came without bounds has itself as both."""

    units: list[str]
    years: np.ndarray
    cases: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    at_risk: np.ndarray
    offset: np.ndarray  # cases for each one that was counted; NaN where the error is the year's own

    @property
    def noisy(self) -> np.ndarray:
        """Counts that stand for more cases than were counted, or for an uncertain number."""
        return (self.cases > 0) & np.isfinite(self.offset) & ((self.upper > self.lower) | (self.offset > 1 + 1e-9))

    @property
    def fixed(self) -> np.ndarray:
        return (self.upper <= self.lower) & ~self.noisy

    def take(self, rows: np.ndarray) -> "YearlyCounts":
        arrays = (cells[rows] for cells in (self.cases, self.lower, self.upper, self.at_risk, self.offset))
        return YearlyCounts([self.units[row] for row in rows], self.years, *arrays)

    def refuse(self, bad: np.ndarray, name: str, fault: str) -> None:
        if bad.any():
            refuse(as_frame(self.units, self.years), bad.ravel(), name, fault)


def read_reports(cases: pd.DataFrame, population: pd.DataFrame, notes: Notes) -> YearlyCounts:
    people = tidy(population, "population", ["population_at_risk"])
    if people.empty:
        raise InputError("population: has no rows; give population_at_risk for each unit and year wanted")
    counts = tidy(cases, "cases", ["cases"], ["cases_lower", "cases_upper"])
    check_bounds(counts, "cases", "cases")
    counts = counts.dropna(subset="cases")
    units, years = sorted(set(people["unit_id"])), np.unique(people["year"])
    if unknown := sorted(set(counts["unit_id"]) - set(units)):
        raise InputError(f"cases: {listing(unknown)} not found in population; add them or drop their rows")
    if len(outside := counts["year"][~counts["year"].isin(years)]):
        rows, when = counted(len(outside), "count"), listing(np.unique(outside))
        note = Note("Time series: left out {rows} in years with no population ({years}).", rows=rows, years=when)
        notes.append(note)
    count, lower, upper = (as_array(counts, f"cases{end}", units, years) for end in ("", "_lower", "_upper"))
    at_risk = as_array(people, "population_at_risk", units, years)
    reports = YearlyCounts(
        units, years, count, np.fmin(lower, count), np.fmax(upper, count), at_risk, np.full(count.shape, np.nan)
    )
    reports.refuse(~(at_risk >= 0), "population", "population_at_risk is missing or negative; give it")
    reports.refuse((at_risk == 0) & (count > 0), "cases", "has cases but nobody at risk; correct either")
    return reports


def read_covariates(covariates: pd.DataFrame | None, reports: YearlyCounts) -> dict[str, np.ndarray]:
    if covariates is None:
        return {}
    require(covariates, "covariates", KEYS)
    names = [column for column in covariates if column not in KEYS]
    table = tidy(covariates, "covariates", names)
    return {str(name): as_array(table, name, reports.units, reports.years) for name in names}
