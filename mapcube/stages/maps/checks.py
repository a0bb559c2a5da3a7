"""The checks that a map must pass to be published. They read what was written, as a user would."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.geo.grid import Tile
from mapcube.io.tiles import has_tile, read_tile
from mapcube.kernels.conversions import FalciparumCurve
from mapcube.messages import Note, counted, listing
from mapcube.quantities.variables import CUBE, PER_PEOPLE, PREVALENCE
from mapcube.runs.faults import rows_named
from mapcube.runs.folder import RunFolder
from mapcube.runs.format import SUMMARY_CUBE
from mapcube.runs.model import Model
from mapcube.stages.maps.planning import Plan
from mapcube.stages.stage import Context

_CLOSE = 1e-3  # of a total; sums of float32 pixels are good to about 1e-5


def map_faults(context: Context, model: Model, plan: Plan, run: RunFolder) -> list[str]:
    tables = {level.name: run.table(level.name) for level in model.hierarchy.levels}
    return [*_cube(context, run, model, tables), *_nesting(model, tables), *_raking(model, plan, tables)]


def note_saturation(context: Context, model: Model, parts: Sequence[Path]) -> None:
    """Note the pixels beyond the peak of the P. falciparum curve, where it is flat. `parts` together make the cube."""
    if not model.curves or model.curves.vivax:
        return
    curve = FalciparumCurve(model.curves.falciparum)
    peak = PER_PEOPLE * float(curve.incidence(np.ones(1))[0])
    counts = context.workers.map(
        "Saturation", _count_above, model.tiles(), parts=list(parts), least=(1 - _CLOSE) * peak
    )
    if pixels := sum(counts):
        context.notes.append(
            Note(
                "The P. falciparum curve saturates in {pixels}, in some year: it gives no more than {incidence:,.0f} "
                "cases per 1,000 from surveys, and no prevalence above {prevalence:.0%} from counts. What it converts "
                "is too low there.",
                pixels=counted(pixels, "pixel"),
                incidence=peak,
                prevalence=curve.peak,
            )
        )


def _count_above(tile: Tile, parts: list[Path], least: float) -> int:
    name = "incidence_median"
    return sum(
        int((read_tile(part, name, tile) >= least).any(axis=0).sum()) for part in parts if has_tile(part, name, tile)
    )


def _cube(context: Context, run: RunFolder, model: Model, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    cases, faults = np.zeros(len(model.years)), set[str]()
    shared = {"cube": run.path / SUMMARY_CUBE, "variables": list(CUBE | (PREVALENCE if model.curves else {}))}
    for of_tile, found in context.workers.map("Checks", _check_tile, model.tiles(), **shared):
        cases += of_tile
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
        parents = np.nan_to_num(_cases(tables[level.name], model))
        children = np.zeros(parents.shape)
        np.add.at(children, parent[parent >= 0], np.nan_to_num(_cases(tables[below.name], model))[parent >= 0])
        has_more = level.total(1.0 * (below.of_leaf < 0))[:, None] > 0
        if (wrong := ~np.isclose(parents, children, rtol=_CLOSE, atol=0.01) & ~(has_more & (parents > children))).any():
            places = rows_named(tables[level.name], wrong.ravel())
            yield f"Totals: the cases of level '{below.name}' do not add up to those of {places}."


def _raking(model: Model, plan: Plan, tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    if plan.totals is None:
        return
    for level in model.hierarchy.levels:
        # The units of this level that are raking units: all their leaves, and no others, share one.
        pairs = np.unique(np.column_stack([level.of_leaf, plan.raking_unit]), axis=0)
        is_shared = np.any([pd.Index(column).duplicated(keep=False) for column in pairs.T], axis=0)
        unit, raked = pairs[~is_shared & (pairs >= 0).all(axis=1)].T
        target = np.full((len(level), len(model.years)), np.nan)
        target[unit] = plan.totals[raked].mean(axis=2)
        met = np.isclose(_cases(tables[level.name], model), target, rtol=_CLOSE, atol=0.01)
        if (wrong := np.isfinite(target) & ~met).any():
            yield f"Totals: raking missed the count of {rows_named(tables[level.name], wrong.ravel())}."
