"""Peak memory of a gap-filled covariate as the grid, the dates and the source's fineness grow, and the error of
gap filling. All inputs are synthetic. `--small` is a quick version.
"""

import datetime
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from scipy.ndimage import gaussian_filter

from benchmarks.measure import fresh_output, report, watch
from mapcube.covariates.gap_filling import HALO, Flag, fill_gaps
from mapcube.geo.grid import Grid

PATCH = 320  # cells a side of the scene, which is repeated to fill a raster
YEARS = (2001, 2002, 2003)
CONFIG = """
years = "2001-2003"
chunk_size = 128
population = "people.tif"
covariates = { heat = { path = "lst_{date}.tif", fill_gaps = true } }
levels = [{ name = "unit", path = "unit.gpkg", id = "id" }]
cases = [{ level = "unit", path = "unit.gpkg", id = "id", count = "cases", year = 2001 }]
"""


def scene(per_year: int, years: int) -> tuple[np.ndarray, np.ndarray]:
    """(years, dates, rows, columns) of terrain + season + weather + noise, and the same with 30% under cloud."""
    rng, shape = np.random.default_rng(1), (years, per_year, PATCH, PATCH)

    def smooth(scale: float) -> np.ndarray:
        field = gaussian_filter(rng.normal(size=shape), (0, 0, scale, scale), mode="wrap")
        return field / field.std()

    season = 2 * np.cos(2 * np.pi * np.arange(per_year) / per_year)[:, None, None]
    truth = 295 + 3 * smooth(1)[0, 0] + season + 1.5 * smooth(20) + 0.3 * rng.normal(size=shape)
    return truth, np.where(smooth(10) > 0.524, np.nan, truth).astype("f4")


def write(path: Path, values: np.ndarray, grid: Grid) -> None:
    with rasterio.open(path, "w", "GTiff", *grid.shape, 1, grid.crs, grid.transform, "float32", tiled=True) as file:
        file.write(values, 1)


def write_inputs(folder: Path, side: int, fineness: int, per_year: int) -> Path:
    grid, fine = (Grid("EPSG:4326", 0.0, 10.0, 1 / (24 * k), 1 / (24 * k), side * k, side * k) for k in (1, fineness))
    write(folder / "people.tif", np.full(grid.shape, 100, "f4"), grid)
    unit = gpd.GeoDataFrame({"id": ["a"], "cases": [100]}, geometry=[shapely.box(*grid.bounds)], crs=grid.crs)
    unit.to_file(folder / "unit.gpkg")
    for year, images in zip(YEARS, scene(per_year, len(YEARS))[1], strict=True):
        for k, image in enumerate(images):
            date = datetime.date(year, 1, 1) + datetime.timedelta(k * 365 // per_year)
            write(folder / f"lst_{date}.tif", np.tile(image, (fine.rows // PATCH,) * 2), fine)
    (folder / "run.toml").write_text(CONFIG)
    return folder / "run.toml"


def memory(factor: int) -> None:
    cases = {
        "baseline": (128, 5, 2),
        f"{factor**2} x the pixels": (128 * factor, 5, 2),
        f"{factor**2} x the dates": (128, 5, 2 * factor**2),
        f"{factor**2} x the cells in a pixel": (128, 5 * factor, 2),
    }
    # One worker, in the process that is watched.
    command = (
        "import sys; from mapcube.runtime import cluster; from mapcube.workflow import runner; "
        "cluster.CPU_COUNT = 1; runner.check(sys.argv[1])"
    )
    baseline = None
    for label, (side, fineness, per_year) in cases.items():
        with fresh_output() as folder:
            usage = watch([sys.executable, "-c", command, write_inputs(folder, side, fineness, per_year)])
        baseline = baseline or usage
        values = (side * fineness) ** 2 * per_year * len(YEARS)
        ratio = usage.peak_gib / baseline.peak_gib
        report(
            f"{label} ({values / 1e6:.0f} million values)",
            f"{usage.peak_gib:.2f} GiB, x {ratio:.2f}; {usage.seconds:.0f} s",
        )


def accuracy() -> None:
    truth, images = scene(per_year=4, years=5)
    mean = np.ma.masked_invalid(images).mean(axis=(0, 1)).filled(np.nan)

    def padded(layer: np.ndarray) -> np.ndarray:
        return np.pad(layer, HALO, constant_values=np.nan)

    filled = [
        fill_gaps(padded(by_year[2]), [(abs(year - 2), padded(by_year[year])) for year in (3, 1, 4, 0)], padded(mean))
        for by_year in images.swapaxes(0, 1)
    ]
    values, flags = (np.array(part) for part in zip(*filled, strict=True))
    hidden = np.isnan(images[2]) & (flags != Flag.MISSING)
    for label, cells in {
        "all hidden cells": hidden,
        **{flag.name.lower(): flags == flag for flag in list(Flag)[1:4]},
    }.items():
        if cells.any():
            errors = [np.sqrt(np.mean((estimate - truth[2])[cells] ** 2)) for estimate in (values, mean)]
            share = cells.sum() / hidden.sum()
            report(f"RMSE, {label} ({share:.1%})", f"{errors[0]:.2f}; the long-term mean's is {errors[1]:.2f}")


def main() -> None:
    accuracy()
    memory(2 if "--small" in sys.argv else 4)


if __name__ == "__main__":
    main()
