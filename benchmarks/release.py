"""Ratios to the first release, which is taken from git. `python -m benchmarks.release [PART ...]` runs some parts."""

import io
import json
import os
import re
import subprocess
import sys
import tarfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import mapcube
from benchmarks.measure import SCRATCH, Usage, fresh_output, inputs, report, second_core, watch
from mapcube.kernels.devices import gpu_trouble
from mapcube.synthetic import SIZES

RELEASE = "e5aefa4"
TRIALS = 3  # of what takes only seconds
HERE = Path(__file__).parents[1]
SHAPES = "${MAPCUBE_DATA}/mdg_disaggregation/shapes/mdg_shapes.shp"
_TIME_CHECKS = """
import sys, time
from mapcube.cli import app
for config in sys.argv[1:]:
    wall, cpu = time.perf_counter(), time.process_time()
    assert not app(["check", config], standalone_mode=False)
    print("seconds", time.perf_counter() - wall, time.process_time() - cpu)
"""


@cache
def released() -> Path:
    if not (folder := SCRATCH / RELEASE).exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(unfinished := folder.with_suffix(".part"), filter="data")
        unfinished.rename(folder)
    for tree in (folder, HERE):  # or the first command would pay for it
        subprocess.run([sys.executable, "-m", "compileall", "-q", tree / "mapcube"], check=True)
    return folder


def python(tree: Path, *arguments: str | Path) -> Usage:
    return watch([sys.executable, *arguments], folder=tree)


def written(name: str, text: str) -> Path:
    (path := SCRATCH / f"{name}.toml").write_text(text)
    return path


def example(name: str) -> str:
    return (released() / "config" / f"{name}.toml").read_text()


def ratio(label: str, old: float, new: float, target: float | None = None) -> None:
    report(label, f"{old:.1f} s / {new:.1f} s = {old / new:.2f}" + (f" (target {target:g})" if target else ""))


def medians(seconds: list[float]) -> np.ndarray:
    """Of the release's trials and of today's, which take turns."""
    return np.median(np.reshape(seconds, (-1, 2)), axis=0)


def report_trials(usages: list[Usage]) -> None:
    each = "; ".join(f"{usage.seconds:.1f} s ({usage.stolen:.0%})" for usage in usages)
    report("  in turn, with the share that the host took", each)


def whole_runs(label: str, old: Path, new: Path, level: str, target: float, trials: int = 1) -> list[Usage]:
    """Of the same model; gives today's. Two estimates from 100 members each differ by 0.14 sds, by chance alone."""
    usages, tables = [], []
    for tree, config in [(released(), old), (HERE, new)] * trials:
        with fresh_output() as output:
            usages.append(python(tree, "-m", "mapcube", "run", config, "--output", output))
            tables.append(mapcube.open_run(output).table(level).set_index(["unit_id", "year"]))
    ratio(label, *medians([usage.seconds for usage in usages]), target)
    report_trials(usages)
    before, after = ((table["cases_upper"] - table["cases_lower"]) / 3.92 for table in tables[:2])
    moved = ((tables[1]["cases"] - tables[0]["cases"]) / before)[before > 0]
    report(f"  cases by {level}: root mean square change, in sds", f"{np.sqrt((moved**2).mean()):.2f}")
    report("  median ratio of their intervals' widths", f"{(after / before)[before > 0].median():.2f}")
    return usages[1::2]


def madagascar() -> None:
    config = written("madagascar", example("madagascar"))
    whole_runs("Madagascar's command", config, config, "district", 2.5, TRIALS)
    checks = [python(code, "-m", "mapcube", "check", config).seconds for code in (released(), HERE) * TRIALS]
    ratio("its check", *medians(checks), 3)


def members() -> None:
    """What 400 further members add to their stage, on one worker."""

    def added(tree: Path, device: str) -> float:
        seconds = []
        for count in (25, 425):
            config = written("members", re.sub(r"members = \d+", f"members = {count}", example("madagascar")))
            with fresh_output() as output:
                python(tree, "-m", "mapcube", "run", config, "--output", output, "--workers", "1", "--device", device)
                seconds.append(mapcube.open_run(output).manifest["timings"]["fits and members"])
        return seconds[1] - seconds[0]

    ratio("400 members of Madagascar", added(released(), "cpu"), on_cpu := added(HERE, "cpu"), 4)
    if trouble := gpu_trouble():
        report("  on a GPU", f"not run: {trouble}")
    else:
        ratio("  today's, on the CPU / on a GPU", on_cpu, added(HERE, "gpu"))


def amazon() -> None:
    old, new = written("amazon", example("amazon")), written("apart", example("amazon") + '[model]\ntime = "apart"\n')
    whole_runs("the Amazon, with its years apart", old, new, "municipality", 3)


def boundaries() -> None:
    """What Madagascar's outlines, with more vertices, add to a check in which they have hardly any."""
    units = gpd.read_file(os.path.expandvars(SHAPES))
    shapes, text, configs = units.geometry.to_numpy(), example("madagascar"), []
    detailed = shapely.segmentize(shapes, shapely.length(shapes).sum() / 560_000)
    for name, outlines in (("plain", shapely.simplify(shapes, 0.05)), ("detailed", detailed)):
        units.set_geometry(outlines, crs=units.crs).to_file(path := SCRATCH / f"{name}.shp")
        configs.append(written(name, text.replace(f'"{SHAPES}"', json.dumps(str(path)))))
    added = []
    for tree in (released(), HERE) * TRIALS:
        output = python(tree, "-c", _TIME_CHECKS, configs[0], *configs).output  # the first only imports
        seconds = np.array(re.findall(r"^seconds (\S+) (\S+)$", output, re.M), float)
        added.append(seconds[2] - seconds[1])
    wall, cpu = np.transpose(added).tolist()
    ratio(f"boundaries of {shapely.get_num_coordinates(detailed).sum():,} vertices", *medians(wall), 10)
    ratio("  in CPU time", *medians(cpu))


def detailed(continents: int = 6, share: int = 1) -> None:
    """Reading, nesting and laying on the grid, with the command's start. The release would take too long."""
    world, units = SIZES["world"], (33 // share, 550 // share, 6100 // share)
    vertices = 20_000_000 * continents // 6 // share
    world = replace(world, continents=world.continents[:continents], pixels=world.pixels // share, units=units)
    world = replace(world, vertices=vertices, years=(2005,), anchor_years=(2005,), static_covariates=1)
    config = inputs(f"detailed-{vertices}", replace(world, yearly_covariates=0))
    with fresh_output() as output:
        for label in (f"{continents * sum(units):,} polygons of {vertices:,} vertices", "  again, from the cache"):
            usage = python(HERE, "-m", "benchmarks.zones", config, output)
            report(label, f"{usage.seconds:.0f} s; {usage.peak_gib:.2f} GiB; {usage.output.splitlines()[-1]}")
    report("  target, at full size", "180 s; 4 GiB")


def world() -> None:
    config = inputs("world", SIZES["world"])
    (usage,) = whole_runs("the world", config, config, "province", 1.7)
    report("  peak memory of all processes", f"{usage.peak_gib:.2f} GiB (target 4)")
    with fresh_output() as output:
        alone = python(HERE, "-m", "mapcube", "run", config, "--output", output, "--workers", "1")
    ratio("  one worker / two", alone.seconds, usage.seconds, 1.7)
    report_trials([alone])
    report("  two processes' speed-up on plain matrix products", f"{second_core():.2f}")


PARTS: dict[str, Callable[[], None]] = {
    part.__name__: part for part in (madagascar, members, amazon, boundaries, detailed, world)
} | {"detailed-small": partial(detailed, 1, 6)}


def main(*parts: str) -> None:
    for name in parts or PARTS:
        if name in ("madagascar", "members", "amazon", "boundaries") and "MAPCUBE_DATA" not in os.environ:
            report(name, "not run: MAPCUBE_DATA is not set")
        else:
            PARTS[name]()


if __name__ == "__main__":
    main(*sys.argv[1:])
