from dataclasses import replace

import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer
from scipy.interpolate import RegularGridInterpolator

from mapcube.geo.grid import Grid
from mapcube.io.rasters import RasterSource, open_raster
from mapcube.io.rasters import reader as rasters

DEGREES = Grid("EPSG:4326", 46.0, -18.0, 0.05, 0.05, 20, 24)
METRES = Grid("EPSG:32738", 580_000, 8_030_000, 7000, 7000, 23, 26)  # covers DEGREES
WORLD = Grid("EPSG:4326", -180, 90, 5, 5, 36, 72)
PAIRS = {
    "coarser": (DEGREES, Grid("EPSG:4326", 45.9, -17.93, 0.13, 0.11, 12, 11)),
    "finer": (DEGREES, Grid("EPSG:4326", 45.9, -17.9, 0.04, 0.04, 30, 35)),
    "half a pixel": (DEGREES, replace(DEGREES, west=46.025, north=-18.025).padded(1)),
    "to metres": (DEGREES, METRES),
    "to degrees": (METRES, DEGREES.padded(10)),
    "past 180": (WORLD, Grid("EPSG:4326", 11, 90, 12, 12, 15, 30)),
    "no whole turn": (Grid("EPSG:4326", -180, 35, 7, 7, 10, 52), Grid("EPSG:4326", 0, 90, 12, 12, 15, 30)),
    "metres over 180": (
        Grid("EPSG:32760", 7e5, 8.2e6, 2e4, 2e4, 10, 12),
        Grid("EPSG:4326", 178, -15, 0.3, 0.3, 14, 14),
    ),
    "metres in the world": (METRES, WORLD),
    "over a seam": (
        Grid("EPSG:6933", -17367530.445, 4e6, 17367530.445 / 20, 8e5, 10, 40),
        replace(WORLD, west=1),
    ),
}


def opened(folder, values, grid, method):
    profile = {"crs": grid.crs, "transform": grid.transform, "dtype": "float32", "count": 1}
    with rasterio.open(folder / "a.tif", "w", height=grid.rows, width=grid.columns, **profile) as file:
        file.write(values, 1)
    return open_raster(RasterSource(str(folder / "a.tif"), resampling=method), [2016], [])


def patchy(grid, seed=0):
    random = np.random.default_rng(seed)
    return np.where(random.random(grid.shape) < 0.2, -9999, random.integers(0, 5, grid.shape)).astype("float32")


@pytest.mark.parametrize("method", ["auto", "nearest", "bilinear", "average", "mode", "sum"])
@pytest.mark.parametrize("pair", PAIRS)
def test_tiling_changes_nothing(tmp_path, pair, method):
    source, target = PAIRS[pair]
    values = patchy(source)
    raster = opened(tmp_path, values, source, method)
    whole, masked = raster.read(target)
    size, tiled_masked = max(target.shape) // 3 + 1, 0
    for tile in target.tiles(size):
        part, count = raster.read(target.tile_grid(tile, size))
        assert_allclose(part[0], whole[0][target.tile_slices(tile, size)], rtol=1e-6, atol=1e-6)
        tiled_masked += count
    if method == "sum":
        assert np.nansum(whole, dtype=float) == pytest.approx(values[values > 0].sum(), rel=1e-6)
        assert masked == tiled_masked == (values < 0).sum()


@pytest.mark.parametrize("pair", ["coarser", "to metres"])
def test_a_large_window_is_read_in_parts(tmp_path, monkeypatch, pair):
    source, target = PAIRS[pair]
    raster = opened(tmp_path, patchy(source), source, "sum")
    whole, masked = raster.read(target)
    monkeypatch.setattr(rasters, "_MOST_CELLS", 60)
    parts, parts_masked = raster.read(target)
    assert_allclose(parts, whole, rtol=1e-6)
    assert parts_masked == masked


@given(st.floats(0.3, 9), st.floats(0, 1), st.booleans(), st.integers(0, 99))
def test_sums_are_conserved_and_averages_bounded(tmp_path_factory, ratio, shift, projected, seed):
    base = METRES if projected else DEGREES
    step = base.dx * ratio
    target = Grid(base.crs, base.west - shift * step, base.north + shift * step, step, step, *[int(26 / ratio) + 2] * 2)
    folder, values = tmp_path_factory.mktemp("raster"), patchy(DEGREES, seed)
    sums, _ = opened(folder, values, DEGREES, "sum").read(target)
    means, _ = opened(folder, values, DEGREES, "average").read(target)
    assert np.nansum(sums, dtype=float) == pytest.approx(values[values > 0].sum(), rel=1e-6)
    assert_array_equal(np.isnan(sums), np.isnan(means))
    assert 0 <= np.nanmin(means) <= np.nanmax(means) <= 4


def boxes(grid):
    x, y = (each.ravel() for each in np.meshgrid(grid.x, grid.y))
    return shapely.box(x - grid.dx / 2, y - grid.dy / 2, x + grid.dx / 2, y + grid.dy / 2)


@pytest.mark.parametrize(
    "target", [Grid("EPSG:4326", 46, -18, 0.17, 0.13, 5, 6), Grid(METRES.crs, 600_500, 8e6, 16e3, 9e3, 5, 6)]
)
def test_overlaps_agree_with_geos(tmp_path, target):
    values = np.abs(patchy(METRES)) % 5
    move = Transformer.from_crs(target.crs, METRES.crs, always_xy=True).transform
    cells = shapely.transform(boxes(target), move, interleaved=False)
    shares = shapely.area(shapely.intersection(cells[:, None], boxes(METRES))) / METRES.dx**2
    expected = {
        "sum": shares @ values.ravel(),
        "average": shares @ values.ravel() / shares.sum(axis=1),
        "mode": (shares @ (values.reshape(-1, 1) == np.arange(5))).round(6).argmax(axis=1),
    }
    for method, answer in expected.items():
        assert_allclose(opened(tmp_path, values, METRES, method).read(target)[0].ravel(), answer, rtol=1e-5)


@pytest.mark.parametrize(("method", "scipy_method"), [("nearest", "nearest"), ("auto", "linear")])
@pytest.mark.parametrize(
    "target",
    [Grid("EPSG:4326", 46.101, -18.101, 0.02, 0.02, 9, 9), Grid(METRES.crs, 63e4, 798e4, 3e3, 3e3, 9, 9)],
)
def test_points_agree_with_scipy(tmp_path, target, method, scipy_method):
    values = np.random.default_rng(0).random(DEGREES.shape, "float32")
    x, y = target.lonlat(np.arange(81))
    expected = RegularGridInterpolator((DEGREES.y, DEGREES.x), values.astype(float), scipy_method)((y, x))
    assert_allclose(opened(tmp_path, values, DEGREES, method).read(target)[0].ravel(), expected, rtol=1e-5)


def test_auto_averages_a_finer_source_over_the_cells_with_values(tmp_path):
    source = Grid(METRES.crs, 5e5, 8e6, 1000, 1000, 1, 6)
    raster = opened(tmp_path, np.array([[1, np.nan, 8, *[np.nan] * 3]]), source, "auto")
    assert_array_equal(raster.read(replace(source, dx=3000, columns=2))[0], [[[4.5, np.nan]]])
