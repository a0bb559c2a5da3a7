"""Seasons through `mapcube run`: 2,669 synthetic facilities, 30,000 pixels, 100 members, 36 terms to choose among.

`python -m benchmarks.seasonality 0.1` takes that share of the facilities and pixels. It fits the paper's model, or
with `python -m benchmarks.seasonality 1 default` the model of counts.
"""

import sys
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from shapely import affinity

import mapcube
from benchmarks.measure import fresh_output, report, run_command
from mapcube.geo.grid import Grid, on_sphere
from mapcube.kernels.seasons import ERROR_THRESHOLD, features_of, shares_of
from validation import seasonal_sites
from validation.seasonal_curves import scipy_error, varied_curves

_COVARIATES, _YEARS = 9, range(2013, 2017)
_EFFECTS = {(0, 0): 0.2, (0, 2): 0.15, (1, 1): 0.1}  # by covariate and lag
_CONFIG = """\
years = "2013-2016"
[population]
path = "population.tif"
[[levels]]
name = "district"
path = "districts.gpkg"
id = "district"
[seasonality]
preset = "{preset}"
incidence = "incidence.tif"
[seasonality.cases]
path = "facilities.csv"
id = "facility"
[seasonality.covariates]
"""


def write_inputs(share: float, folder: Path, preset: str) -> Path:
    """The field and the noise are those of the paper's Table 1, so most members' curves need two components."""
    rng, land = np.random.default_rng(1), affinity.scale(seasonal_sites.ISLAND, share**0.5, share**0.5)
    (west, south, east, north), size = land.bounds, np.sqrt(land.area / (30_000 * share))
    grid = Grid("EPSG:4326", west, north, size, size, int((north - south) / size) + 1, int((east - west) / size) + 1)
    longitude, latitude = seasonal_sites.places(round(2669 * share), rng, land)
    cell = ((north - latitude) / size).astype(int), ((longitude - west) / size).astype(int)
    _write(folder / "population.tif", grid, rng.lognormal(6, 1, (1, *grid.shape)))
    _write(folder / "incidence.tif", grid, 50 * np.exp(_waves(grid, rng)[:1] / 2))
    log_shares = seasonal_sites.field(on_sphere(longitude, latitude), rng)
    for k in range(_COVARIATES):
        season = np.cos((np.arange(12)[:, None, None] - k / 2 - _waves(grid, rng)[0]) * np.pi / 6)
        _write(folder / f"covariate_{k}.tif", grid, values := season + 0.7 * _waves(grid, rng))
        log_shares += sum(_EFFECTS.get((k, lag), 0) * np.roll(values[:, *cell], lag, axis=0) for lag in range(4))
    log_shares += rng.normal(0, np.sqrt(seasonal_sites.TABLE_1["noise_variance"]), log_shares.shape)
    cases = rng.poisson(rng.lognormal(6, 1, len(longitude)) * shares_of(log_shares), (len(_YEARS), *log_shares.shape))
    year, month, site = np.nonzero(rng.random(cases.shape) > 0.05)
    rows = {"facility": site, "longitude": longitude[site], "latitude": latitude[site], "year": _YEARS[0] + year}
    pd.DataFrame(rows | {"month": month + 1, "cases": cases[year, month, site]}).to_csv(
        folder / "facilities.csv", index=False
    )
    seats = shapely.MultiPoint(seasonal_sites.places(max(round(114 * share), 3), rng, land).T)
    districts = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seats, extend_to=land)), land)
    gpd.GeoDataFrame({"district": range(len(districts))}, geometry=districts, crs=4326).to_file(
        folder / "districts.gpkg"
    )
    (folder / "config.toml").write_text(
        _CONFIG.format(preset=preset) + "".join(f'c{k} = "covariate_{k}.tif"\n' for k in range(_COVARIATES))
    )
    return folder / "config.toml"


def _waves(grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Twelve smooth surfaces with an sd of about one."""
    across, down, phase = rng.normal(0, 1.5, (3, 8, 12, 1, 1))
    return np.cos(across * grid.x + down * grid.y[:, None] + 10 * phase).sum(axis=0) / 2


def _write(path: Path, grid: Grid, values: np.ndarray) -> None:
    shape = {"count": len(values), "height": grid.rows, "width": grid.columns, "dtype": "float32"}
    with rasterio.open(path, "w", driver="GTiff", crs=grid.crs, transform=grid.transform, **shape) as file:
        file.write(values.astype(np.float32))


def kernel_seconds() -> tuple[float, float]:
    """CPU time for a curve: all of the kernel's work, and SciPy's fits alone, from one start each."""
    rng = np.random.default_rng(0)
    curves = varied_curves(2000, rng)
    start = time.process_time()
    features_of(many := np.tile(curves, 25))
    batched, start = (time.process_time() - start) / many.shape[1], time.process_time()
    for curve in curves.T[:100]:
        if scipy_error(curve, 1, 1, rng) > ERROR_THRESHOLD:
            scipy_error(curve, 2, 1, rng)
    return batched, (time.process_time() - start) / 100


def main(share: float = 1.0, preset: str = "paper") -> None:
    with fresh_output() as folder:
        usage = run_command(write_inputs(share, folder, preset), folder / "out", "--workers", "2")
        run = mapcube.open_run(folder / "out")
        sites, model = run.table("seasonality_sites"), run.table("seasonality_model").set_index("term")
        pixels, terms = (
            int(run.seasonality["seasons"].notnull().sum()),
            model.index[model.index.str.fullmatch(r"c\d+(_lag\d+)?")],
        )
        report("facilities; of them fitted; pixels", f"{len(sites):,}; {(sites['left_out'] == '').sum():,}; {pixels:,}")
        found = sum((f"c{k}_lag{lag}" if lag else f"c{k}") in terms for k, lag in _EFFECTS)
        report("terms kept of 36; of the 3 true ones; converged", f"{len(terms)}; {found}; {model['converged'].all()}")
        report("wall time with two workers", f"{usage.seconds:.0f} s")
        for line in usage.output.splitlines():
            if line.endswith(" s") and "eason" in line:
                report(f"  {line.partition(':')[0]}", line.rpartition(" in ")[2])
        report("peak memory of all processes", f"{usage.peak_gib:.2f} GiB")
    batched, plain = kernel_seconds()
    report("a curve's features; SciPy's fits of one curve", f"{1e6 * batched:.0f} us; {1e6 * plain:,.0f} us")
    report("  as a ratio", f"{plain / batched:.0f} times faster")


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 1.0, sys.argv[2] if sys.argv[2:] else "paper")
