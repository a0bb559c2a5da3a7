"""The whole synthetic world through `mapcube run`: from nothing; unchanged; with one country changed; on one worker."""

import filecmp
import json
from pathlib import Path

import pandas as pd

import mapcube
from benchmarks.measure import Usage, fresh_output, inputs, report, report_stages, run_command, second_core
from mapcube.io.folders import file_sizes
from mapcube.synthetic import SIZES


def describe(run: mapcube.Run, usage: Usage) -> None:
    fits, last = run.table("fits"), run.cube.isel(year=-1)
    levels = [level["name"] for level in run.manifest["config"]["levels"]]
    report("grid", f"{run.cube.sizes['x']} x {run.cube.sizes['y']} x {run.cube.sizes['year']} years")
    report("modelled pixels", f"{int(last.incidence.notnull().sum()):,}")
    report("  with people at risk in the last year", f"{int((last.population_at_risk > 0).sum()):,}")
    report("polygons", f"{sum(run.table(level)['unit_id'].nunique() for level in levels):,}")
    report("mesh nodes", f"{fits['mesh_nodes'].min():,} to {fits['mesh_nodes'].max():,}")
    failed = (~fits["converged"]).sum() + fits["members_not_converged"].sum()
    report("fits, and those that did not converge", f"{len(fits) * (1 + run.cube.attrs['members']):,}; {failed}")
    report("wall time", f"{usage.seconds:.0f} s")
    report_stages(run)
    report("peak memory of all processes", f"{usage.peak_gib:.2f} GiB")
    report("processes; on Linux, three and the workers", str(usage.processes))
    complaints = [line for line in usage.output.splitlines() if "large graph" in line or "distributed" in line]
    report("warnings from Dask", str(len(complaints)))
    sizes = file_sizes(run.path)
    chunks = sum(name.startswith("cube.zarr/incidence/c/") for name in sizes)
    report("tiles written, of those on the grid", f"{chunks} of {run.cube.incidence.data.npartitions}")
    report("the run; its report", f"{sum(sizes.values()) / 1e9:.1f} GB; {sizes['report.html'] / 1e6:.1f} MB")


def with_one_country_changed(config: Path) -> Path:
    """A config beside the first, in which the first country's national counts are a tenth higher."""
    cases = pd.read_csv(config.with_name("cases_country.csv"))
    cases.loc[cases["country"] == cases["country"].iloc[0], ["cases", "lower", "upper"]] *= 1.1
    cases.to_csv(config.with_name("changed.csv"), index=False)
    config.with_name("changed.toml").write_text(config.read_text().replace("cases_country.csv", "changed.csv"))
    return config.with_name("changed.toml")


def differing_files(one: Path, other: Path) -> list[str]:
    names = [name for name in file_sizes(one) | file_sizes(other) if name.startswith(("cube.zarr/", "tables/"))]
    _, differing, missing = filecmp.cmpfiles(one, other, names, shallow=False)
    return differing + missing


def main() -> None:
    config = inputs("world", SIZES["world"])
    changed = with_one_country_changed(config)
    report("two processes' speed-up on plain matrix products", f"{second_core():.2f}")
    with fresh_output() as output, fresh_output() as scratch:
        usage = run_command(config, output)
        describe(first := mapcube.open_run(output), usage)
        seconds = run_command(config, output).seconds
        anew = mapcube.open_run(output).path != first.path
        report("the same command again; published anew", f"{seconds:.1f} s; {anew}")
        report("with one country's cases changed", f"{run_command(changed, output).seconds:.0f} s")
        report("  computed", "; ".join(json.loads((output / "status.json").read_text())["computed"]))
        alone = run_command(changed, scratch, "--workers", "1").seconds
        report("that from nothing, on one worker; ratio to two", f"{alone:.0f} s; {alone / usage.seconds:.2f}")
        report_stages(whole := mapcube.open_run(scratch))
        differing = differing_files(mapcube.open_run(output).path, whole.path)
        report("files of the cube and tables in which the two differ", str(len(differing)))


if __name__ == "__main__":
    main()
