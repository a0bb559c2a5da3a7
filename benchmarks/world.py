"""The whole synthetic world through `mapcube run`, from an empty cache; again with nothing changed; on one worker."""

import mapcube
from benchmarks.measure import fresh_output, inputs, report, run_command
from mapcube.synthetic import SIZES


def main() -> None:
    config = inputs("world", SIZES["world"])
    with fresh_output() as output:
        usage = run_command(config, output)
        run = mapcube.open_run(output)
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
        for stage, seconds in run.manifest["timings"].items():
            if not stage.startswith("CPU"):
                report(f"  {stage}", f"{seconds:.0f} s")
        report("peak memory of all processes", f"{usage.peak_gib:.2f} GiB")
        report("processes started", str(usage.most_processes))
        complaints = [line for line in usage.output.splitlines() if "large graph" in line or "distributed" in line]
        report("warnings from Dask", str(len(complaints)))
        chunks = sum(path.is_file() for path in (run.path / "cube.zarr/incidence/c").rglob("*"))
        report("tiles written, of those on the grid", f"{chunks} of {run.cube.incidence.data.npartitions}")
        report("the same command again", f"{run_command(config, output).seconds:.0f} s")
    with fresh_output() as output:
        alone = run_command(config, output, "--workers", "1").seconds
    report("one worker; as a ratio to the default cluster", f"{alone:.0f} s; {alone / usage.seconds:.2f}")


if __name__ == "__main__":
    main()
