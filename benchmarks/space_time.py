"""Years fitted jointly: the Amazon against its years apart and on half of them, and a world with counts in every year.

`python -m benchmarks.space_time amazon|region|world` runs one part. A region is a sixth of the world.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import mapcube
from benchmarks.measure import Usage, fresh_output, inputs, report, report_stages, run_command
from mapcube.synthetic import SIZES

AMAZON = Path(__file__).parents[1] / "config/amazon.toml"
WORLD = replace(SIZES["world"], anchor_years=(), drift_sd=0.3, district_drift_sd=0.15)


def amazon() -> None:
    if not os.environ.get("MAPCUBE_DATA"):
        return report("the Amazon", "skipped: MAPCUBE_DATA is not set")
    text = AMAZON.read_text()
    joint, apart, half = (
        _timed(config)
        for config in (text, f'{text}\n[model]\ntime = "apart"\n', text.replace("2007-2019", "2013-2019"))
    )
    report("config/amazon.toml; with years apart; ratio", f"{joint:.0f} s; {apart:.0f} s; {joint / apart:.2f}")
    return report("7 of its 13 years; time for each year, 13 against 7", f"{half:.0f} s; {joint / 13 / (half / 7):.2f}")


def _timed(config: str) -> float:
    with fresh_output() as output:
        (output / "config.toml").write_text(config)
        return run_command(output / "config.toml", output / "run").seconds


def world(continents: int) -> None:
    config = inputs(f"joint-{continents}", replace(WORLD, continents=WORLD.continents[:continents]))
    with fresh_output() as output:
        _describe(run_command(config, output), mapcube.open_run(output))


def _describe(usage: Usage, run: mapcube.Run) -> None:
    fits = run.table("fits")
    regions = fits.drop_duplicates("region")
    report("regions; counts; members", f"{len(regions)}; {fits['observations'].sum():,}; {run.cube.attrs['members']}")
    failed = f"{(~regions['converged']).sum()}; {regions['members_not_converged'].sum()}"
    report("fits, and members, that did not converge", failed)
    report("wall time; peak memory of all processes", f"{usage.seconds:.0f} s; {usage.peak_gib:.2f} GiB")
    report_stages(run)


def main(*parts: str) -> None:
    for part in parts or ("amazon", "world"):
        if part == "amazon":
            amazon()
        else:
            world(1 if part == "region" else len(WORLD.continents))


if __name__ == "__main__":
    main(*sys.argv[1:])
