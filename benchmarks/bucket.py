"""The region on workers that share only a bucket, against the same workers on a shared disk."""

import os
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil
import xarray as xr

import mapcube
from benchmarks.measure import inputs, report
from mapcube.runs.format import load_model
from mapcube.synthetic import SIZES, World
from tests.separate_machines import Machines, Store, local_s3, separate_machines


def timed(machines: Machines, config: Path, output: str | Path) -> tuple[mapcube.Run, float, float]:
    """The run, its seconds, and the CPU seconds of the command, the scheduler, the S3 server and the workers."""
    processes = [psutil.Process(pid) for pid in (os.getpid(), *(worker.pid for worker in machines.processes.values()))]

    def clocks() -> tuple[float, float]:
        return time.perf_counter(), sum(sum(process.cpu_times()[:2]) for process in processes)

    before = clocks()
    run = mapcube.run(config, machines.client, output=output, device="cpu")
    return run, *(end - start for start, end in zip(before, clocks(), strict=True))


def through_bucket(
    machines: Machines, store: Store, name: str, world: World, chunk_size: int
) -> tuple[mapcube.Run, float, float]:
    """The inputs are where only the command sees them."""
    config = inputs(name, world)
    config = shutil.copytree(config.parent, folder := machines.home / f"{name}-{chunk_size}") / config.name
    place = f"s3://malaria/{folder.name}"
    config.write_text(f'cache = "{place}/cache"\nchunk_size = {chunk_size}\n{config.read_text()}')
    store.requests.clear()
    store.cpu_seconds.clear()
    run, *seconds = timed(machines, config, f"{place}/out")
    requests, tiles = store.requests.total(), len(load_model(run.path).tiles())
    objects = len(store.system.find(place))
    report(f"{name}, {tiles} tiles: objects; requests", f"{objects:,}; {requests:,}")
    report("  for each tile", f"{objects / tiles:.0f}; {requests / tiles:.0f}")
    return run, *seconds


def main(parts: tuple[str, ...] = ("growth", "time")) -> None:
    light = replace(SIZES["region"], pixels=20_000, units=(2, 8, 40), years=(2005, 2015), mesh_nodes=100, members=10)
    with tempfile.TemporaryDirectory() as folder, local_s3() as store, separate_machines(Path(folder)) as machines:
        if "growth" in parts:
            for chunk_size in (128, 64, 32):
                through_bucket(machines, store, "thumbnail", light, chunk_size)
        if "time" in parts:
            # Large enough for the compiled kernels, so that neither timed run has to load them.
            warm_up = replace(light, years=tuple(range(2000, 2018)), members=40)
            timed(machines, inputs("warm-up", warm_up), Path(folder, "warm-up"))
            on_disk, *disk = timed(machines, inputs("region", SIZES["region"]), Path(folder, "disk"))
            in_bucket, *bucket = through_bucket(machines, store, "region", SIZES["region"], 256)
            without_store = bucket[1] - sum(store.cpu_seconds)
            xr.testing.assert_identical(in_bucket.cube["cases"], on_disk.cube["cases"])
            labels = ("time", "CPU time", "CPU time without the S3 server's")
            for label, slow, fast in zip(labels, [*bucket, without_store], [*disk, disk[1]], strict=True):
                report(f"{label}, bucket / disk", f"{slow:.0f} s / {fast:.0f} s = {slow / fast:.2f}")


if __name__ == "__main__":
    main(tuple(sys.argv[1:]))
