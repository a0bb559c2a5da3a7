"""The checks that a finished run must pass to be published. They read what was written, as a user would."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.errors import counted, listing
from mapcube.geo.grid import Tile
from mapcube.io.store import has_tile, read_tile
from mapcube.runs.changes import moved_units
from mapcube.runs.format import SUMMARY_CUBE
from mapcube.runs.model import Model
from mapcube.runs.stored_run import StoredRun
from mapcube.stages.maps.stage import MapPlan
from mapcube.stages.stage import Context
from mapcube.variables import CUBE, PREVALENCE
from mapcube.workflow.publish_config import Publish

_CLOSE = 1e-3  # of a total; sums of float32 pixels are good to about 1e-5
_MOST_UNCONVERGED = 0.1  # of a fit's members
_COUNTS = ("population", "cases", "incidence", "prevalence", "deaths")  # columns that begin so are never negative


def failed_checks(
    context: Context, run: StoredRun, model: Model | None, planned: MapPlan | None, previous: StoredRun | None
) -> list[str]:
    """A sentence for each failure."""
    settings, tables = context.config.publish, {name: run.table(name) for name in run.tables}
    found = [fault for name, table in tables.items() for fault in _ranges(name, table)]
    if model and planned:
        found += [*_cube(context, run, model, tables), *_nesting(model, tables), *_raking(model, planned, tables)]
    found += _convergence(settings, tables, context.config.members)
    if previous and settings.max_change is not None:
        found += _change(settings, previous, run)
    return found


def _places(table: pd.DataFrame, where: "pd.Series[bool] | np.ndarray") -> str:
    columns = [column for column in ("unit_id", "region", "year") if column in table]
    rows = table.loc[where, columns].astype(object)
    return listing((" in ".join(str(own) for own in row if pd.notna(own)) for row in rows.to_numpy()), 4)


def _ranges(name: str, table: pd.DataFrame) -> Iterator[str]:
    numbers = table.select_dtypes("floating").astype(float)
    for column, values in numbers.items():
        if column.startswith(_COUNTS) and "averted" not in column:
            highest = 1 + 1e-6 if column.startswith("prevalence") else np.finfo(float).max
            if (wrong := (values < 0) | (values > highest)).any():
                yield f"Range: table '{name}' has an impossible `{column}` for {_places(table, wrong)}."
            upper = column.removesuffix("_lower") + "_upper"
            if upper != column and upper in numbers and (wrong := values > numbers[upper] * (1 + 1e-6)).any():
                yield f"Range: in table '{name}' `{column}` is above `{upper}` for {_places(table, wrong)}."


def _cube(context: Context, run: StoredRun, model: Model, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    cases, faults = np.zeros(len(model.years)), set[str]()
    shared = {"cube": run.path / SUMMARY_CUBE, "variables": list(CUBE | (PREVALENCE if model.curves else {}))}
    for own, found in context.workers.map("Checks", _check_tile, model.tiles(), **shared):
        cases += own
        faults.update(found)
    yield from sorted(faults)
    top = model.hierarchy.levels[0].name
    tabled = tables[top].groupby("year")["cases"].sum().to_numpy()
    if len(off := np.flatnonzero(~np.isclose(cases, tabled, rtol=_CLOSE, atol=0.01))):
        years = listing(f"{model.years[t]} ({cases[t]:,.0f} against {tabled[t]:,.0f})" for t in off)
        yield f"Totals: the cube's cases are not those of table '{top}' in {years}."


def _check_tile(tile: Tile, cube: Path, variables: list[str]) -> tuple[np.ndarray | float, list[str]]:
    if missing := [name for name in variables if not has_tile(cube, name, tile)]:
        return 0.0, [f"Totals: the cube lacks a chunk of {listing(missing)}."]
    cases, lower, upper = (read_tile(cube, name, tile) for name in ("cases", "incidence_lower", "incidence_upper"))
    modelled = ~np.isnan(read_tile(cube, "population", tile))
    possible = (cases >= 0) & (lower >= 0) & (upper >= lower) & np.isfinite(upper + cases)
    faults = ["Range: the cube has cases or incidence that are missing, negative or out of order."]
    return np.sum(cases, axis=(1, 2), dtype=float, where=modelled), faults if (modelled & ~possible).any() else []


def _cases(table: pd.DataFrame, model: Model) -> np.ndarray:
    return table["cases"].to_numpy().reshape(-1, len(model.years))


def _nesting(model: Model, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    """A unit has its children's cases, and more only if some of its people live in none of them."""
    hierarchy = model.hierarchy
    for k, level in enumerate(hierarchy.levels[:-1]):
        below, parent = hierarchy.levels[k + 1], hierarchy.ancestors(k + 1, k)
        own = np.nan_to_num(_cases(tables[level.name], model))
        children = np.zeros(own.shape)
        np.add.at(children, parent[parent >= 0], np.nan_to_num(_cases(tables[below.name], model))[parent >= 0])
        has_more = level.total(1.0 * (below.of_leaf < 0))[:, None] > 0
        if (wrong := ~np.isclose(own, children, rtol=_CLOSE, atol=0.01) & ~(has_more & (own > children))).any():
            places = _places(tables[level.name], wrong.ravel())
            yield f"Totals: the cases of level '{below.name}' do not add up to those of {places}."


def _raking(model: Model, planned: MapPlan, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    plan = planned.plan
    if plan.totals is None:
        return
    for level in model.hierarchy.levels:
        # The units of this level that are raking units: all their leaves, and no others, share one.
        pairs = np.unique(np.column_stack([level.of_leaf, plan.raking_unit]), axis=0)
        alone = [np.isin(own, values[counts == 1]) for own in pairs.T for values, counts in [np.unique_counts(own)]]
        unit, raked = pairs[alone[0] & alone[1] & (pairs >= 0).all(axis=1)].T
        target = np.full((len(level), len(model.years)), np.nan)
        target[unit] = plan.totals[raked].mean(axis=2)
        met = np.isclose(_cases(tables[level.name], model), target, rtol=_CLOSE, atol=0.01)
        if (wrong := np.isfinite(target) & ~met).any():
            yield f"Totals: raking missed the count of {_places(tables[level.name], wrong.ravel())}."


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
            yield f"Convergence: {fits} in table '{name}' did not converge: {_places(table, failed)}. {remedy}"


def _change(settings: Publish, previous: StoredRun, run: StoredRun) -> Iterator[str]:
    assert settings.max_change is not None
    moved = moved_units(previous, run)
    if moved.empty:
        return
    config = run.manifest["config"]
    level = settings.change_level or (config["levels"][0]["name"] if config["levels"] else "country")
    moved = moved[(moved["level"] == level) & moved["year"].isin(config["years"])]
    change = (moved["after"].fillna(0) - moved["before"]).abs()  # an estimate that is gone has changed; a new one not
    over = moved[(change > settings.max_change * moved["before"]) & (change > settings.ignore_change_below)]
    if len(over):
        places = listing((f"{u.name} in {u.year} ({u.before:,.0f} to {u.after:,.0f})" for u in over.itertuples()), 4)
        yield f"Change: cases moved by more than {100 * settings.max_change:g}% since the published run in {places}."
