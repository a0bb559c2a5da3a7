"""The cartographic route through `mapcube run`: 50,000 synthetic surveys, 20 years, 100 members, a million pixels.

`python -m benchmarks.surveys 0.02` takes that share of the surveys and pixels.
"""

import sys
import time

import numpy as np
import xarray as xr
from scipy.special import expit

import mapcube
from benchmarks.measure import fresh_output, inputs, report, report_stages, run_command
from mapcube.kernels.conversions import FalciparumCurve
from mapcube.prevalence.vivax import VivaxCurve
from mapcube.quantities.variables import QUANTILE_METHOD, QUANTILES
from mapcube.synthetic import World

_BASELINE_PIXELS = 100_000


def world_of(share: float) -> World:
    return World(
        pixels=round(1_000_000 * share),
        surveys=round(50_000 * share),
        units=(16, 24, max(round(2000 * share), 50)),
        surveyed_countries=16,
        years=tuple(range(2000, 2020)),
        static_covariates=4,
        yearly_covariates=3,
        field_range_km=1200.0 * share**0.5,
        district_sd=0.0,
    )


def plain_seconds(pixel_years: int, members: int) -> float:
    """What plain NumPy on one core takes just to convert and summarise members that it is given, from a sample."""
    eta, vivax = np.random.default_rng(0).normal(-3, 1, (_BASELINE_PIXELS, members)), VivaxCurve.published()
    start = time.perf_counter()
    incidence = FalciparumCurve().incidence(expit(eta))
    for values in (incidence, vivax.prevalence(incidence, vivax.pooled)):
        values.mean(axis=1), values.std(axis=1)
        np.quantile(values, list(QUANTILES.values()), axis=1, method=QUANTILE_METHOD)
    return (time.perf_counter() - start) * pixel_years / _BASELINE_PIXELS


def main(share: float = 1.0) -> None:
    world = world_of(share)
    config = inputs(f"surveys-{share:g}", world)
    with fresh_output() as output:
        usage = run_command(config, output)
        run = mapcube.open_run(output)
        fit, last = run.table("fits").iloc[0], run.cube.isel(year=-1)
        pixels = int(last.incidence.notnull().sum())
        report("surveys; pixels; years", f"{fit['observations']:,}; {pixels:,}; {len(world.years)}")
        report("converged; members that did not", f"{fit['converged']}; {fit['members_not_converged']}")
        report("wall time", f"{usage.seconds:.0f} s")
        report_stages(run)
        report("peak memory of all processes", f"{usage.peak_gib:.2f} GiB")
        plain = plain_seconds(pixels * len(world.years), world.members)
        report("plain NumPy, only converting and summarising members", f"{plain:.0f} s")
        report("  the whole run, as a ratio to that", f"{usage.seconds / plain:.2f}")
        truth = xr.open_zarr(config.parent / "truth.zarr")["truth"][-1].to_numpy()
        held = (last.incidence_lower.to_numpy() <= truth) & (truth <= last.incidence_upper.to_numpy())
        report("pixels whose 95% interval holds the truth, last year", f"{held[truth > 0].mean():.1%}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
