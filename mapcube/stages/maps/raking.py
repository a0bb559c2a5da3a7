"""The first pass over the pixels: every member's raking factors, kept in the cache region by region."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mapcube.burden.raking import Factors, solve
from mapcube.geo.grid import Tile
from mapcube.io.store import load_arrays
from mapcube.kernels.devices import Device
from mapcube.kernels.sketch import Sketch
from mapcube.runs.model import Model
from mapcube.runtime.cache import ARRAYS, arrays_of
from mapcube.stages.stage import Context

_Solved = dict[int, tuple[np.ndarray, np.ndarray]]
_Found = tuple[_Solved, dict[int, Sketch]]


@dataclass(frozen=True)
class _RakingTask:
    tile: Tile
    region: int
    totals: dict[int, np.ndarray]  # of the units that lie in no other tile


def find_factors(context: Context, model: Model, totals: np.ndarray) -> Model:
    regions = range(len(model.regions))
    units = [model.raking_units([k]) for k in regions]
    entries = [context.cache.entry("raking", model.of_regions([k]), totals[units[k]]) for k in regions]
    stale = {k: _units_by_tile(model, k) for k in regions if not entries[k].is_complete}
    context.will_compute(f"raking of region '{model.regions[k].name}'" for k in stale)
    tasks = [task for k, units_in in stale.items() for task in _tasks(k, units_in, totals)]
    results = context.workers.map("Raking", _rake_tile, tasks, model=model, device=context.device)
    factors = Factors.neutral((len(totals), len(model.years), model.members))
    for k, entry in enumerate(entries):
        if k in stale:
            for unit, (scale, power) in _solved(stale[k], results, totals):
                factors.scale[unit], factors.power[unit] = scale, power
            entry.save({name: factor[units[k]] for name, factor in vars(factors).items()})
        else:
            stored = load_arrays(entry.path / ARRAYS)
            factors.scale[units[k]], factors.power[units[k]] = stored["scale"], stored["power"]
    return replace(model, factors=context.cache.arrays("factors", vars(factors)))


def _units_by_tile(model: Model, region: int) -> dict[Tile, list[int]]:
    index = arrays_of(model.pixels.zones.root, model.pixels.zones.entry)
    unit = np.where(model.by_leaf["region"] == region, model.by_leaf["raking_unit"], -1)[index["leaf"]]
    units_in: dict[Tile, list[int]] = {}
    for row, column, number in np.unique(np.column_stack([index["tile"], unit])[unit >= 0], axis=0).tolist():
        units_in.setdefault((row, column), []).append(number)
    return units_in


def _tasks(region: int, units_in: dict[Tile, list[int]], totals: np.ndarray) -> list[_RakingTask]:
    tiles = Counter(unit for units in units_in.values() for unit in units)
    return [
        _RakingTask(tile, region, {unit: totals[unit] for unit in units if tiles[unit] == 1})
        for tile, units in units_in.items()
    ]


def _solved(
    units_in: dict[Tile, list[int]], results: Iterator[_Found], totals: np.ndarray
) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray]]]:
    """A unit within one tile was solved there. The others' sketches are added up here as their tiles come in."""
    tiles_left = Counter(unit for units in units_in.values() for unit in units)
    partial: dict[int, Sketch] = {}
    for units in units_in.values():
        solved, sketches = next(results)
        for unit, sketch in sketches.items():
            partial[unit] = partial[unit] + sketch if unit in partial else sketch
        tiles_left.subtract(units)
        yield from solved.items()
        yield from ((u, solve(partial.pop(u), totals[u])) for u in units if u in partial and not tiles_left[u])


def _rake_tile(task: _RakingTask, model: Model, device: Device) -> _Found:
    solved, sketches = {}, {}
    for unit, sketch in model.surface(model.chunk(task.tile, region=task.region), device).sketches():
        if unit in task.totals:
            solved[unit] = solve(sketch, task.totals[unit])
        else:
            sketches[unit] = sketch
    return solved, sketches
