"""Questions to the published synthetic world, and its export. `python -m benchmarks.explore RUN` takes any run."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import mapcube
from benchmarks.measure import GIB, fresh_output, inputs, report, run_command, watch
from mapcube.synthetic import SIZES


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def questions(path: Path) -> None:
    """Each on a run that has just been opened, and as a ratio to reading the whole of one variable."""
    run = mapcube.open_run(path)
    top, finest, (first, *_, last) = run.levels[0], run.levels[-1], run.cube["year"].to_numpy().tolist()
    outline = run.boundaries(top).iloc[:1]
    unit, place = outline["unit_id"].item(), outline.representative_point().to_crs(4326).item()
    pixel = {"x": place.x, "y": place.y, "method": "nearest"}
    run.members().sel(year=last).sel(**pixel).compute()  # imports, and compiles the kernels
    whole = seconds(lambda: run.cube["incidence"].sum(dtype=np.float64).compute())
    report("reading all of `incidence`", f"{whole:.1f} s")
    asked: dict[str, Callable[[mapcube.Run], object]] = {
        "open_run": lambda run: run,
        "run.cube": lambda run: run.cube,
        "a pixel's series": lambda run: run.series_at(place.x, place.y),
        f"a {top}'s series": lambda run: run.series(top, unit),
        f"a {top}'s exceedance": lambda run: run.exceedance(100, top, units=unit),
        f"every {top}'s strata": lambda run: run.strata(top),
        f"every {finest}'s strata": lambda run: run.strata(finest),
        f"every {finest}'s change": lambda run: run.change(first, last, finest),
        "a pixel's exceedance in one year": lambda run: run.exceedance(100).sel(year=last).sel(**pixel).compute(),
        "a pixel's members in all years": lambda run: run.members_at(place.x, place.y),
        "  the same, through its whole tile": lambda run: run.members().sel(**pixel).compute(),
        f"aggregate of a {top}'s outline": lambda run: run.aggregate(outline),
    }
    for label, question in asked.items():
        taken = seconds(lambda question=question: question(mapcube.open_run(path)))
        report(label, f"{taken:.3f} s; ratio {taken / whole:.4f}")


def exports(path: Path, formats: tuple[str, ...] = ("geotiff", "netcdf", "geopackage", "xlsx")) -> None:
    for name in formats:
        with fresh_output() as folder:
            usage = watch([sys.executable, "-m", "mapcube", "export", path, "--to", folder, "--format", name])
            size = sum(file.stat().st_size for file in folder.rglob("*")) / GIB
        report(f"export as {name}", f"{usage.seconds:.0f} s, {usage.peak_gib:.2f} GiB of memory, {size:.2f} on disk")


def main(published: str | None = None) -> None:
    with fresh_output() as output:
        if published is None:
            run_command(inputs("world", SIZES["world"]), output)
        questions(Path(published or output))
        exports(Path(published or output))


if __name__ == "__main__":
    main(*sys.argv[1:2])
