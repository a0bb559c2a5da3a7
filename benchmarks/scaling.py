"""How `mapcube run` grows with pixels and members, and shrinks with workers."""

import sys
from dataclasses import replace

import mapcube
from benchmarks import cube
from benchmarks.measure import SCRATCH, fresh_output, inputs, report, run_command, watch
from mapcube.synthetic import SIZES, World

REGION = SIZES["region"]


def seconds(name: str, world: World, workers: int = 2) -> tuple[float, float]:
    """Of the whole command, and of its stages alone, which leaves out starting Python and the cluster."""
    with fresh_output() as output:
        usage = run_command(inputs(name, world), output, "--workers", str(workers))
        timings = mapcube.open_run(output).manifest["timings"]
    return usage.seconds, sum(seconds for stage, seconds in timings.items() if not stage.startswith("CPU"))


def ratio(label: str, slow: tuple[float, float], fast: tuple[float, float]) -> None:
    report(label, f"{slow[0]:.0f} s / {fast[0]:.0f} s = {slow[0] / fast[0]:.2f}; stages alone {slow[1] / fast[1]:.2f}")


def pass_memory(name: str, world: World) -> float:
    """Peak GiB of a process that makes both passes over every tile, and adds up the leaves' sums too."""
    cube.published(name, world)
    return watch([sys.executable, "-m", "benchmarks.scaling", name]).peak_gib


def main() -> None:
    usual = seconds("region", REGION)
    ratio("one worker / two, on the region", seconds("region", REGION, workers=1), usual)
    few_pixels = replace(REGION, pixels=REGION.pixels // 10)
    small_grid = seconds("few-pixels", few_pixels)
    ratio("ten times the pixels", usual, small_grid)
    ratio("the same land in a global ocean", seconds("ocean", replace(few_pixels, whole_globe=True)), small_grid)
    ratio("ten times the members", usual, seconds("few-members", replace(REGION, members=REGION.members // 10)))
    light = replace(REGION, units=(4, 25, 100), mesh_nodes=300, members=20)
    small, large = pass_memory("light", light), pass_memory("light-large", replace(light, pixels=5 * light.pixels))
    report(
        "a worker's memory in the cube pass, five times the pixels",
        f"{large:.2f} / {small:.2f} GiB = {large / small:.2f}",
    )


def make_pass(name: str) -> None:
    with fresh_output() as folder:
        cube.Pass(mapcube.open_run(SCRATCH / name))(folder)


if __name__ == "__main__":
    make_pass(sys.argv[1]) if sys.argv[1:] else main()
