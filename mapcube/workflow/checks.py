"""The checks that a finished run must pass to be published. They read what was written, as a user would."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mapcube.messages import counted, listing
from mapcube.runs.changes import moved_units
from mapcube.runs.faults import rows_named
from mapcube.runs.stored_run import StoredRun
from mapcube.stages.stage import Outputs
from mapcube.surveillance.exclusions import LISTED, NO_ANCHOR, TOO_HIGH
from mapcube.workflow.config import Publish

_MOST_UNCONVERGED = 0.1  # of a fit's members
_MOST_EXCLUDED = 0.05  # of a level's reported cases
_LEAST_MAPPED, _CHANCE = 0.8, 4  # of a unit's confirmed cases, if it is also so many Poisson sds below them
_ALLOW_LOST = "To publish all the same, set [publish] allow_lost_cases = true."
_COUNTS = ("population", "cases", "incidence", "prevalence", "deaths")  # columns that begin so are never negative


def failed_checks(settings: Publish, outputs: Outputs, run: StoredRun, previous: StoredRun | None) -> list[str]:
    """A sentence for each failure."""
    tables = {name: run.table(name) for name in run.tables}
    found = [fault for name, table in tables.items() for fault in _ranges(name, table)]
    found += [fault for check in outputs.checks for fault in check(run)]
    found += _convergence(settings, tables, run.manifest["config"]["members"])
    if run.manifest["config"]["surveillance"] and not settings.allow_lost_cases:
        audit = tables["surveillance"][~tables["surveillance"]["exclusion"].isin([LISTED, NO_ANCHOR])]
        found += [*_excluded(audit), *(_unmapped(audit, tables) if run.has_map else ())]
    if previous:
        found += _change(settings, previous, run)
    return found


def _ranges(name: str, table: pd.DataFrame) -> Iterator[str]:
    numbers = table.select_dtypes("floating").astype(float)
    for column, values in numbers.items():
        if column.startswith(_COUNTS) and "averted" not in column:
            highest = 1 + 1e-6 if column.startswith("prevalence") else np.finfo(float).max
            if (wrong := (values < 0) | (values > highest)).any():
                yield f"Range: table '{name}' has an impossible `{column}` for {rows_named(table, wrong)}."
            upper = column.removesuffix("_lower") + "_upper"
            if upper != column and upper in numbers and (wrong := values > numbers[upper] * (1 + 1e-6)).any():
                yield f"Range: in table '{name}' `{column}` is above `{upper}` for {rows_named(table, wrong)}."


def _convergence(settings: Publish, tables: dict[str, pd.DataFrame], members: int) -> Iterator[str]:
    remedy = 'Look for data that contradict each other, or set [publish] converged = "none".'
    for name, table in tables.items():
        if "converged" not in table or settings.converged == "none" or (settings.converged == "map" and name != "fits"):
            continue
        failed = table["converged"].isin([False])
        if "members_not_converged" in table:
            failed |= table["members_not_converged"] > _MOST_UNCONVERGED * members
        if failed.any():
            fits = counted(int(failed.sum()), "fit")
            yield f"Convergence: {fits} in table '{name}' did not converge: {rows_named(table, failed)}. {remedy}"


def _excluded(audit: pd.DataFrame) -> Iterator[str]:
    audit = audit.assign(cases=audit["reported_cases"].fillna(audit["confirmed"]))
    for level, rows in audit.groupby("level", sort=False):
        lost = rows[~rows["usable"] & (rows["cases"] > 0)].sort_values("cases", ascending=False, kind="stable")
        if lost["cases"].sum() > _MOST_EXCLUDED * rows["cases"].sum():
            remedy = "Supply what these reports lack"
            if lost["exclusion"].str.startswith(TOO_HIGH).any():
                remedy = "Check their populations, or raise [surveillance.outliers] incidence or sparse_incidence"
            yield (
                f"Lost cases: exclusions remove {lost['cases'].sum() / rows['cases'].sum():.0%} of the reported cases "
                f"of level '{level}' ({listing(lost['exclusion'].unique(), 3)}): "
                f"{rows_named(lost, lost['cases'] > 0)}. {remedy}. {_ALLOW_LOST}"
            )


def _unmapped(audit: pd.DataFrame, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    for level, rows in audit.groupby("level", sort=False):
        if level in tables:
            both = rows[["unit_id", "year", "confirmed"]].merge(tables[level])
            confirmed = both["confirmed"]
            least = np.minimum(_LEAST_MAPPED * confirmed, confirmed - _CHANCE * confirmed**0.5)
            if len(low := both[both["cases"] < least]):
                places = (f"{u.name} in {u.year} ({u.cases:,.0f} of {u.confirmed:,.0f})" for u in low.itertuples())
                yield (
                    f"Lost cases: the map has far fewer cases than were confirmed in {listing(places, 4)}. Look at "
                    f"their exclusions, at `imax` and `anchor_years`, or rake to level '{level}'. {_ALLOW_LOST}"
                )


def _change(settings: Publish, previous: StoredRun, run: StoredRun) -> Iterator[str]:
    if settings.max_change is None or (moved := moved_units(previous, run)).empty:
        return
    level = settings.change_level or (run.levels[0] if run.levels else "country")
    moved = moved[(moved["level"] == level) & moved["year"].isin(run.manifest["config"]["years"])]
    change = (moved["after"].fillna(0) - moved["before"]).abs()  # an estimate that is gone has changed; a new one not
    over = moved[(change > settings.max_change * moved["before"]) & (change > settings.ignore_change_below)]
    if len(over):
        places = listing((f"{u.name} in {u.year} ({u.before:,.0f} to {u.after:,.0f})" for u in over.itertuples()), 4)
        yield f"Change: cases moved by more than {100 * settings.max_change:g}% since the published run in {places}."
