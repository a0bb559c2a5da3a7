"""The first pass over the pixels: every member's raking factors."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mapcube.burden.raking import Factors, solve
from mapcube.geo.grid import Tile
from mapcube.io.store import save_arrays
from mapcube.kernels.devices import Device
from mapcube.kernels.sketch import Sketch
from mapcube.pipeline.context import Context
from mapcube.pipeline.stored import ARRAYS, Model, arrays_of

_Solved = dict[int, tuple[np.ndarray, np.ndarray]]


def find_factors(context: Context, model: Model, totals: np.ndarray) -> Model:
    """A unit within one tile is solved there. The others' sketches are added up here as their tiles come in."""
    entry = context.cache.entry("factors", model.entries, model.regions, model.curves, model.years, totals)
    if not entry.is_complete:
        units_in = _units_by_tile(model)
        tiles_left = Counter(unit for units in units_in.values() for unit in units)
        tasks = [
            _TileTask(tile, {unit: totals[unit] for unit in units if tiles_left[unit] == 1})
            for tile, units in units_in.items()
        ]
        factors = Factors.neutral((len(totals), len(model.years), model.members))
        partial: dict[int, Sketch] = {}
        results = context.workers.map("Raking", _rake_tile, tasks, model=model, device=context.device)
        for units, (solved, sketches) in zip(units_in.values(), results, strict=True):
            for unit, sketch in sketches.items():
                partial[unit] = partial[unit] + sketch if unit in partial else sketch
            tiles_left.subtract(units)
            solved |= {u: solve(partial.pop(u), totals[u]) for u in units if u in partial and not tiles_left[u]}
            for unit, (scale, power) in solved.items():
                factors.scale[unit], factors.power[unit] = scale, power
        entry.begin()
        save_arrays(entry.path / ARRAYS, vars(factors))
        entry.finish()
    return replace(model, factors=entry.name)


class _TileTask:
    def __init__(self, tile: Tile, totals: dict[int, np.ndarray]) -> None:
        self.tile, self.totals = tile, totals


def _units_by_tile(model: Model) -> dict[Tile, list[int]]:
    index = arrays_of(model.pixels.zones.root, model.pixels.zones.entry)
    unit = np.where(model.by_leaf["region"] >= 0, model.by_leaf["raking_unit"], -1)[index["leaf"]]
    units_in: dict[Tile, list[int]] = {}
    for row, column, own in np.unique(np.column_stack([index["tile"], unit])[unit >= 0], axis=0).tolist():
        units_in.setdefault((row, column), []).append(own)
    return units_in


def _rake_tile(task: _TileTask, model: Model, device: Device) -> tuple[_Solved, dict[int, Sketch]]:
    solved, sketches = {}, {}
    for unit, sketch in model.surface(model.chunk(task.tile), device).sketches():
        if unit in task.totals:
            solved[unit] = solve(sketch, task.totals[unit])
        else:
            sketches[unit] = sketch
    return solved, sketches
