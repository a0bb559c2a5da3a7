"""The cube pass (predict, blend, mask, rake, summarise, tabulate) against the plain way and against one `exp`.

The pass is the pipeline's own two stages, with their reading and writing. All are timed on one thread.
"""

import sys
import time
import timeit
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import mapcube
from benchmarks import plain_cube
from benchmarks.measure import SCRATCH, fresh_output, inputs, report
from mapcube.burden.tables import unit_table
from mapcube.kernels import devices
from mapcube.runs.format import load_model
from mapcube.runtime.cache import Cache, arrays_of
from mapcube.runtime.tasks import keep_freed_memory
from mapcube.stages.maps.raking import find_factors
from mapcube.stages.maps.summarising import summarise
from mapcube.stages.stage import Context
from mapcube.stages.units import Census
from mapcube.synthetic import SIZES, World

# The plain way holds whole member cubes, so it gets a tenth of the region.
TENTH = replace(SIZES["region"], pixels=31_500, units=(2, 25, 230), field_range_km=400.0)


class Here:
    """Stands in for the cluster, and runs each task in this thread."""

    def map(self, label: str, function: Callable[..., Any], items: Sequence[Any], **shared: Any) -> Iterator[Any]:
        return (function(item, **shared) for item in items)


class Pass:
    """The two passes over a published run's model, to the totals by country that its members have."""

    def __init__(self, run: mapcube.Run) -> None:
        self.model = model = load_model(run.path)
        self.values = int(run.cube.incidence.notnull().sum()) * model.members
        leaves = model.hierarchy.levels[-1].of_leaf
        people = run.table("district")[["population", "population_at_risk"]].to_numpy().T
        self._census = Census(model.hierarchy, *people.reshape(2, -1, len(model.years))[:, leaves], np.empty(0))
        with fresh_output() as folder:
            _, sums = summarise(self._context(folder, "cpu"), model, self._census, None)
        self.totals = model.hierarchy.levels[0].total(sums.cases)

    def __call__(self, folder: Path, device: devices.Device = "cpu") -> list[pd.DataFrame]:
        """The factors are found again, and checked to be those that the second pass reads from the run."""
        model, context = self.model, self._context(folder, device)
        found = arrays_of(context.cache.root, find_factors(context, model, self.totals).factors)
        np.testing.assert_allclose(found["scale"], model.raking_factors().scale, rtol=1e-4)
        _, sums = summarise(context, model, self._census, None)
        return [unit_table(level, sums, model.years) for level in model.hierarchy.levels]

    def _context(self, folder: Path, device: devices.Device) -> Context:
        return Context(
            list(self.model.years),
            self.model.members,
            0,
            self.model.pixels.zones.chunk_size,
            Cache(folder / "cache"),
            Here(),
            device,
        )


def published(name: str, world: World) -> mapcube.Run:
    return mapcube.run(inputs(name, world), output=SCRATCH / name)


def cpu_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def one_exp() -> float:
    """Seconds for each value of a block that lies in the cache, with no allocation: the cheapest `exp` there is."""
    block = np.random.default_rng(0).normal(-4, 1, (1024, 100)).astype(np.float32)
    exp = partial(np.exp, block, out=np.empty_like(block))
    return min(timeit.repeat(exp, timer=time.process_time, number=500, repeat=5)) / 500 / block.size


def against_exp() -> None:
    our_pass = Pass(published("region", SIZES["region"]))
    print(f"The region: {our_pass.values:,} pixel-year-members")
    trials = []
    for _ in range(3):
        with fresh_output() as folder:
            before = one_exp()
            seconds, _ = cpu_seconds(partial(our_pass, folder))
            trials.append((seconds / our_pass.values, (before + one_exp()) / 2))
    ours, exp = np.median(trials, axis=0)
    report("ns for each: the pass; one float32 exp", f"{ours * 1e9:.1f}; {exp * 1e9:.2f}")
    report("pass / exp, the median of three", f"{np.median([a / b for a, b in trials]):.1f}")


def against_plain() -> None:
    our_pass = Pass(published("tenth", TENTH))
    model, totals = our_pass.model, our_pass.totals
    print(f"A tenth of it: {our_pass.values:,} pixel-year-members")
    with fresh_output() as folder, dask.config.set(scheduler="synchronous"):
        ours, tables = cpu_seconds(lambda: our_pass(folder / "ours"))
        plain, (cube, cases) = cpu_seconds(lambda: plain_cube.run(model, totals, folder / "plain.zarr"))
        threshold, devices._WORTH_COMPILING = devices._WORTH_COMPILING, sys.maxsize
        uncompiled, _ = cpu_seconds(lambda: our_pass(folder / "uncompiled"))
        devices._WORTH_COMPILING = threshold
        written = xr.open_zarr(next(folder.glob("ours/cache/cube-*/cube.zarr")))
        for name, values in cube.items():
            mine = written[name].to_numpy().reshape(len(model.years), -1)[:, cube["pixel"]]
            np.testing.assert_allclose(mine, values.transpose("year", "pixel"), rtol=2e-4)
    for table, plain_table in zip(tables, cases, strict=True):
        for name, values in plain_table.items():
            np.testing.assert_allclose(table[name], values.transpose("unit", "year").to_numpy().ravel(), rtol=2e-4)
    report("CPU s: mapcube; xarray + dask + flox, with equal results", f"{ours:.2f}; {plain:.1f}")
    report("plain / mapcube", f"{plain / ours:.0f}")
    report("array kernels / their Numba twins", f"{uncompiled / ours:.1f}")


def on_gpu() -> None:
    if trouble := devices.gpu_trouble():
        print(f"GPU: skipped, as {trouble}")
        return
    our_pass = Pass(published("region", SIZES["region"]))
    seconds, tables = {}, {}
    for device in ("gpu", "gpu", "cpu"):  # the first compiles CuPy's kernels
        with fresh_output() as folder:
            start = time.perf_counter()
            tables[device] = our_pass(folder, device)
            seconds[device] = time.perf_counter() - start
    np.testing.assert_allclose(tables["gpu"][-1]["cases_upper"], tables["cpu"][-1]["cases_upper"], rtol=1e-4)
    report("the region's pass, one core / one GPU, with equal results", f"{seconds['cpu'] / seconds['gpu']:.1f}")


def main() -> None:
    keep_freed_memory()
    with threadpool_limits(1):
        against_exp()
        against_plain()
        on_gpu()


if __name__ == "__main__":
    main()
