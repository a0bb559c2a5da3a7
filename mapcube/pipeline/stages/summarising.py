"""The second pass over the pixels: the summary cube, and every table's sums."""

from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.burden.ensemble import sum_by
from mapcube.burden.tables import Sums, risk_table, unit_table
from mapcube.errors import Notes, listing
from mapcube.geo.grid import Tile
from mapcube.geo.hierarchy import Level
from mapcube.io.store import consolidate, create_cube, write_tile
from mapcube.kernels.devices import Device
from mapcube.pipeline.context import Context
from mapcube.pipeline.stages.census import Census
from mapcube.pipeline.stored import Model
from mapcube.variables import CUBE, PER_PEOPLE, PREVALENCE, QUANTILE_METHOD, QUANTILES

_SUMMARIES = ["incidence", "incidence_sd", *(f"incidence_{name}" for name in QUANTILES)]  # the kernels' order


def write_cube(context: Context, model: Model, census: Census, path: Path) -> Sums:
    zones, years = model.pixels.zones, len(model.years)
    described = {name: variable._asdict() for name, variable in (CUBE | (PREVALENCE if model.curves else {})).items()}
    attributes = {"members": model.members, "quantile_method": QUANTILE_METHOD}
    create_cube(path, zones.grid, model.years, (years, zones.chunk_size), described, attributes)
    cases, stable = np.zeros((census.hierarchy.leaves, years, model.members)), np.zeros(census.at_risk.shape)
    infected = np.zeros(cases.shape) if model.curves else None
    shared = {"model": model, "device": context.device, "path": path}
    results = context.workers.map("Cube", _summarise_tile, model.tiles(), **shared)
    for leaves, own_cases, own_stable, own_infected in results:
        cases[leaves] += own_cases
        stable[leaves] += own_stable
        if infected is not None:
            infected[leaves] += own_infected
    consolidate(path)
    sums = Sums(census.population, census.at_risk.copy(), stable, cases, infected)
    _fill_unmodelled(sums, model, np.nan)
    return sums


def _fill_unmodelled(sums: Sums, model: Model, value: float) -> None:
    for own in (sums.at_risk, sums.stable, sums.cases, sums.infected):
        if own is not None:
            own[model.by_leaf["region"] < 0] = value


def _summarise_tile(
    tile: Tile, model: Model, device: Device, path: Path
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
    chunk, grid = model.chunk(tile), model.pixels.zones.tile_grid(tile)
    summary = model.surface(chunk, device).summarise(model.raking_factors())
    size = grid.rows * grid.columns
    blank = np.full((len(model.years), size), np.nan, np.float32)
    blank[:, chunk.pixel] = 0

    def write(name: str, values: np.ndarray) -> np.ndarray:
        write_tile(path, name, tile, values.reshape(-1, *grid.shape))
        return values

    def by_pixel(people: np.ndarray) -> np.ndarray:
        return blank + sum_by(chunk.pixel, people, size).astype(np.float32)

    write("population", by_pixel(chunk.population))
    at_risk = write("population_at_risk", by_pixel(chunk.at_risk))
    summaries = dict(zip(_SUMMARIES, summary.incidence, strict=True))
    if summary.prevalence is not None:
        summaries |= zip(PREVALENCE, summary.prevalence, strict=True)
    for name, values in summaries.items():
        for of_year, own in zip(blank, values, strict=True):
            of_year[summary.pixel] = own
        write(name, blank)
        if name == "incidence":
            write("cases", blank * at_risk / np.float32(PER_PEOPLE))
    return summary.zone, summary.cases, summary.stable, summary.infected


def groupings(top: Level, labels: dict[str, list[str | None]], notes: Notes) -> list[Level]:
    """Each grouping of top-level units as a level of its own."""
    levels = []
    for name, own in labels.items():
        group, ids = pd.factorize(pd.Series(own, dtype=object), sort=True)
        levels.append(Level(name, np.array(ids, str), np.array(ids, str), top.spread(group, -1)))
        if len(ungrouped := np.flatnonzero(group < 0)):
            notes.append(f"In no group of '{name}', and so only in the total: {listing(map(top.label, ungrouped))}.")
    return levels


def burden_tables(model: Model, census: Census, groups: list[Level], sums: Sums) -> dict[str, pd.DataFrame]:
    """A group and the total have the cases of their modelled units, and the population of all of them."""
    tables = {level.name: unit_table(level, sums, model.years) for level in census.hierarchy.levels}
    _fill_unmodelled(sums, model, 0)
    everywhere = np.minimum(census.hierarchy.levels[0].of_leaf, 0)
    total = Level("total", np.array(["total"]), np.array(["total"]), everywhere)
    grouped = {level.name: unit_table(level, sums, model.years) for level in groups}
    at_risk = risk_table(grouped | {"total": unit_table(total, sums, model.years)})
    return tables | grouped | {"populations_at_risk": at_risk}
