import gzip
import pickle
from dataclasses import replace

import fsspec
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

from mapcube.geo.grid import Grid
from mapcube.io.rasters import RasterSource, open_raster
from mapcube.messages import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

GRID = Grid("EPSG:4326", 40.0, -10.0, 0.25, 0.25, 4, 6)
VALUES = np.arange(24, dtype="float32").reshape(4, 6)


def write(path, values=VALUES, grid=GRID, attributes=None, **profile):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    profile = {"driver": "GTiff", "crs": grid.crs, "transform": grid.transform, **profile}
    with rasterio.open(path, "w", count=count, height=height, width=width, dtype=values.dtype, **profile) as file:
        file.write(values)
        for name, value in (attributes or {}).items():
            setattr(file, name, value)
    return path


def read(path, grid=GRID, years=(2016,), notes=None, **settings):
    raster = open_raster(RasterSource(str(path), **settings), years, [] if notes is None else notes)
    return pickle.loads(pickle.dumps(raster)).read(grid)


def cube(**steps):
    values = np.stack([VALUES + 100 * step for step in range(len(*steps.values()))])
    return xr.DataArray(values, {**steps, "y": GRID.y, "x": GRID.x}, name="rain").rio.write_crs(4326)


def test_a_padded_window_is_the_stored_values(tmp_path):
    values, masked = read(write(tmp_path / "a.tif"), GRID.padded(2))
    assert (values.dtype, masked) == (np.float32, 0)
    assert_array_equal(values[0], np.pad(VALUES, 2, constant_values=np.nan))
    assert np.isnan(read(tmp_path / "a.tif", GRID.window(50, 50, 3, 3))[0]).all()


def test_a_grid_within_rounding_of_a_lattice_is_snapped(tmp_path):
    path = write(tmp_path / "a.tif", grid=replace(GRID, west=40.00001, dx=0.2499999, north=-10 + 1e-15))
    assert open_raster(RasterSource(str(path)), [2016], []).grid == GRID
    shifted = replace(GRID, west=40.03)
    assert open_raster(RasterSource(str(write(path, grid=shifted))), [2016], []).grid == shifted


@pytest.mark.parametrize(
    ("dtype", "sentinel"),
    [
        ("float32", -9999),
        ("float32", -9999.9),
        ("float32", -3.4e38),
        ("float64", -1.7e308),
        ("int32", -99999),
        ("uint16", 65535),
    ],
)
@pytest.mark.parametrize("declared", [False, True])
def test_nodata_is_masked_and_values_scaled_before_a_sum(tmp_path, dtype, sentinel, declared):
    stored = np.array([[sentinel, 2], [4, 6]], dtype)
    write(
        tmp_path / "a.tif",
        stored,
        GRID,
        {"scales": [0.5], "offsets": [1]},
        nodata=sentinel if declared else None,
    )
    values, masked = read(tmp_path / "a.tif", replace(GRID, dx=0.5, dy=0.5), resampling="sum")
    assert (values[0, 0, 0], masked) == (2 + 3 + 4, 0 if declared else 1)


def test_packed_values_are_not_taken_for_sentinels(tmp_path):
    write(tmp_path / "a.tif", np.array([[-9999, -32767]], "int16"), GRID, {"scales": [0.01]}, nodata=-32767)
    assert_allclose(read(tmp_path / "a.tif")[0][0, 0, :2], [-99.99, np.nan])


def test_a_mask_band_hides_cells(tmp_path):
    with rasterio.open(write(tmp_path / "a.tif"), "r+") as file:
        file.write_mask(VALUES > 4)
    assert_array_equal(read(tmp_path / "a.tif")[0][0], np.where(VALUES > 4, VALUES, np.nan))


def test_a_negative_count_is_refused_unless_it_is_nodata(tmp_path):
    path = write(tmp_path / "a.tif", np.where(VALUES == 7, -1, VALUES))
    with pytest.raises(InputError, match=r"a\.tif.*-1 at x = 40.375, y = -10.375.*`nodata`"):
        read(path, resampling="sum")
    assert np.nansum(read(path, resampling="sum", nodata=-1)[0]) == VALUES.sum() - 7


def test_density_becomes_a_count_by_true_area(tmp_path):
    world = Grid("EPSG:4326", -180, 90, 10, 10, 18, 36)
    path = write(tmp_path / "a.tif", np.ones(world.shape), world)
    people, _ = read(path, Grid("EPSG:4326", 0, 90, 45, 30, 6, 8), resampling="sum", units="density")
    assert people.sum() == pytest.approx(510_065_622, rel=1e-6)  # the area of the Earth
    assert people[0, 2].sum() == pytest.approx(people.sum() / 4)  # half of a hemisphere is below 30 degrees


def test_a_south_up_file(tmp_path):
    path = write(tmp_path / "a.tif", VALUES[::-1], transform=Affine(0.25, 0, 40, 0, 0.25, -11))
    assert_array_equal(read(path, GRID.window(1, 2, 2, 3))[0][0], VALUES[1:3, 2:5])


def test_longitudes_from_0_to_360(tmp_path):
    world = Grid("EPSG:4326", 0, 10, 10, 10, 1, 36)
    path = write(tmp_path / "a.tif", world.x[None], world)
    for west in (-180, 170, 340):
        grid = replace(world, west=west)
        assert_array_equal(read(path, grid)[0][0, 0], grid.x % 360)


def test_a_repeated_column_at_180_degrees_is_counted_once(tmp_path):
    path = write(tmp_path / "a.tif", np.ones((1, 37)), Grid("EPSG:4326", -185, 10, 10, 10, 1, 37))
    assert read(path, Grid("EPSG:4326", -180, 10, 20, 10, 1, 18), resampling="sum")[0].sum() == 36


def test_a_file_with_no_crs(tmp_path):
    notes = []
    assert_array_equal(read(write(tmp_path / "a.tif", crs=None), notes=notes)[0][0], VALUES)
    assert "taken as degrees" in notes[0]
    metres = Grid("EPSG:32738", 5e5, 8e6, 1000, 1000, 4, 6)
    path = write(tmp_path / "b.tif", grid=metres, crs=None)
    assert_array_equal(read(path, metres, crs="epsg:32738")[0][0], VALUES)
    with pytest.raises(InputError, match="Set `crs`"):
        read(path)


def test_bands(tmp_path):
    stack = np.stack([VALUES, VALUES + 100, VALUES + 200])
    path = write(tmp_path / "a.tif", stack, GRID, {"descriptions": ["bio1", "bio5", "bio12"]})
    assert_array_equal(read(path, band=2)[0], stack[1:2])
    with pytest.raises(InputError, match=r"Set `band` to one of 1 \(bio1\)"):
        read(path)
    write(path, stack, GRID, {"descriptions": ["pop_2017", "pop_2010", "pop_2016"]})
    assert_array_equal(read(path, years=[2016, 2017])[0], stack[[2, 0]])


def test_a_file_per_year_with_gaps(tmp_path):
    for year in (1990, 2000, 2004, 2020):
        write(tmp_path / f"pop_{year}.tif", VALUES + year)
    notes = []
    raster = open_raster(RasterSource(str(tmp_path / "pop_{year}.tif")), [2001, 2002, 2003, 2004], notes)
    assert (raster.layers, raster.layer_of_year) == (2, (0, 0, 1, 1))
    assert raster.paths == (str(tmp_path / "pop_2000.tif"), str(tmp_path / "pop_2004.tif"))
    assert_array_equal(raster.read(GRID)[0][:, 0, 0], [2000, 2004])
    assert "2000 for 2001, 2000 for 2002, 2004 for 2003" in notes[0]
    with pytest.raises(InputError, match="covers the same area"):
        read(tmp_path / "pop_*.tif")


def test_overlapping_tiles_count_no_one_twice(tmp_path):
    write(tmp_path / "a.tif", VALUES[:, 2:], GRID.window(0, 2, 4, 4))
    write(tmp_path / "b.tif", VALUES[:, :3])
    notes = []
    assert_array_equal(read(tmp_path / "*.tif", resampling="sum", notes=notes)[0][0], VALUES)
    assert "1 file overlapped" in notes[0]
    write(tmp_path / "c.tif", grid=replace(GRID, west=50.1))
    with pytest.raises(InputError, match="no mosaic"):
        read(tmp_path / "*.tif")


SAVERS = {
    "v3.zarr": lambda array, path: array.to_zarr(path),
    "v2.zarr": lambda array, path: array.to_zarr(path, zarr_format=2),
    "no_suffix": lambda array, path: array.to_zarr(path, consolidated=False),
    "hdf5.nc": lambda array, path: array.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda array, path: array.to_netcdf(path, engine="scipy"),
}


@pytest.mark.parametrize("name", SAVERS)
def test_packed_transposed_ascending_cubes(tmp_path, name):
    array = cube(time=pd.to_datetime(["2015-07-01", "2016-01-01", "2017-12-31"]))
    array = array.where(array != 7)
    stored = array.sortby("y").rename(x="lon", y="lat").transpose("lon", "time", "lat")
    stored.encoding = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 10, "_FillValue": -1000}
    SAVERS[name](stored, tmp_path / name)
    notes = []
    values, _ = read(tmp_path / name, GRID.window(1, 1, 2, 4), [2015, 2017], notes)
    assert_array_equal(values, array[[0, 2], 1:3, 1:5])
    assert notes == []


@pytest.mark.parametrize(
    "steps",
    [
        {"year": [2015, 2016]},
        {"time": xr.Variable("time", [0, 360], {"units": "days since 2015-01-01", "calendar": "360_day"})},
        {"time": xr.Variable("time", [5, 6], {"units": "years since 2010-01-01"})},
    ],
)
def test_ways_to_write_years(tmp_path, steps):
    cube(**steps).to_zarr(tmp_path / "a.zarr")
    assert_array_equal(read(tmp_path / "a.zarr")[0][0], VALUES + 100)


def test_cubes_that_need_a_choice(tmp_path):
    array = cube(time=pd.to_datetime(["2016-01-01", "2016-02-01"]))
    xr.Dataset({"rain": array, "heat": -array}).to_zarr(path := tmp_path / "a.zarr")
    with pytest.raises(InputError, match="Set `variable` to one of"):
        read(path)
    with pytest.raises(InputError, match="several layers in 2016"):
        read(path, variable="rain")
    assert_array_equal(read(path, variable="Heat", band=2)[0][0], -VALUES - 100)
    array.assign_coords(x=GRID.x**8).to_zarr(path, mode="w")
    with pytest.raises(InputError, match="evenly spaced"):
        read(path)


ASCII = "NCOLS 3\r\nNROWS 2\nXLLCENTER 40.125\nYLLCENTER -10.375\nCELLSIZE 0,25\nNODATA_VALUE -1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_ascii_grid_as_people_write_it(tmp_path, encoding):
    (tmp_path / "a.asc.gz").write_bytes(gzip.compress((ASCII + "NA 2,5\n3 4\t-1 6\n\n").encode(encoding)))
    values, _ = read(tmp_path / "a.asc.gz", GRID.window(0, 0, 2, 3))
    assert_array_equal(values[0], [[np.nan, 2.5, 3], [4, np.nan, 6]])


def test_an_ascii_grid_as_gdal_writes_it(tmp_path):
    metres = Grid("EPSG:32738", 5e5, 8e6, 1000, 1000, 4, 6)
    path = write(tmp_path / "a.asc", grid=metres, driver="AAIGrid")
    assert_array_equal(read(path, metres.window(1, 2, 2, 3))[0][0], VALUES[1:3, 2:5])


@pytest.mark.parametrize(("body", "message"), [("1 2\n4 5 6\n", "5 values"), ("1 2 3\n4 x 6", "line 8: 'x'")])
def test_a_faulty_ascii_grid(tmp_path, body, message):
    (tmp_path / "a.asc").write_text(ASCII + body)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.asc")


def test_urls_and_gzip(tmp_path):
    content = write(tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif.gz").write_bytes(gzip.compress(content))
    cube(year=[2016]).to_zarr("memory://rasters/a.zarr", mode="w")
    cube(year=[2016]).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    fsspec.filesystem("memory").pipe(
        {"/rasters/a_2016.tif": content, "/rasters/a.nc": (tmp_path / "a.nc").read_bytes()}
    )
    urls = [f"memory://rasters/{name}" for name in ("a_{year}.tif", "a.zarr", "a.nc")]
    for path in [*urls, f"file://{tmp_path}/a.tif", tmp_path / "a.tif.gz"]:
        assert_array_equal(read(path)[0][0], VALUES)


@pytest.mark.parametrize("name", ["a.tif", "a.bil", "a.asc", *SAVERS])
@pytest.mark.parametrize("kept", [0, 0.5, 0.9])
def test_a_truncated_file_is_an_input_error(tmp_path, name, kept):
    path = damaged = tmp_path / name
    grid = GRID.window(0, 0, 40, 60)
    values = np.random.default_rng(0).random(grid.shape, "float32")
    if name in SAVERS:
        SAVERS[name](xr.DataArray(values, {"y": grid.y, "x": grid.x}, name="rain"), path)
    else:
        write(path, values, grid, driver=None)
    if path.is_dir():
        (damaged,) = (file for file in (path / "rain").rglob("0*") if file.is_file())
    damaged.write_bytes(damaged.read_bytes()[: int(kept * damaged.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read(path, grid)


def test_a_file_that_changes_shape_after_opening(tmp_path):
    raster = open_raster(RasterSource(str(write(tmp_path / "a.tif"))), [2016], [])
    write(tmp_path / "a.tif", VALUES[:2])
    with pytest.raises(InputError, match="changed"):
        raster.read(GRID)


def test_fine_population_keeps_its_total_on_the_model_grid(data):
    grid = open_raster(RasterSource(str(data / "mdg_disaggregation/population.tif")), [2016], []).grid
    assert grid == Grid("EPSG:4326", 42, -10, 1 / 24, 1 / 24, 384, 240)
    people, _ = read(data / "mdg_population_1km/*.tif", grid, resampling="sum")
    assert np.nansum(people, dtype=float) == pytest.approx(24_856_779, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "units", "total", "tolerance"),
    [
        ("gpw_v4_population_count_rev11_2020_15_min.tif", "count", 7_969_444_350, 1e-6),
        ("pop2000.nc", "density", 8.8e9, 0.01),
        ("afripop2020.tif", "density", 1.22e9, 0.01),
        ("Pf_limits_2014_stable_only.tif", "count", 890_764, 1e-6),
    ],
)
def test_published_totals(data, name, units, total, tolerance):
    world = Grid("EPSG:4326", 0.1, 90, 0.6, 0.6, 300, 600)
    people, _ = read(data / "global_base" / name, world, resampling="sum", units=units)
    assert np.nansum(people, dtype=float) == pytest.approx(total, rel=tolerance)
