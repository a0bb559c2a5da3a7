import datetime

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

from mapcube.geo.grid import Grid
from mapcube.io.rasters import RasterSource, open_raster
from mapcube.io.rasters.dates import open_dated
from mapcube.messages import InputError

GRID = Grid("EPSG:4326", 40.0, -10.0, 0.25, 0.25, 2, 4)
DATES = [datetime.date(2001, 2, 1), datetime.date(2001, 12, 1), datetime.date(2004, 3, 1)]


def write(path, *values, grid=GRID, names=None):
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(
        path, "w", "GTiff", grid.columns, grid.rows, len(values), grid.crs, grid.transform, "float32"
    ) as f:
        f.write(np.multiply.outer(values, np.ones(grid.shape)))
        f.descriptions = names or f.descriptions


def netcdf(path, dates, values, **encoding):
    coordinates = {"time": pd.to_datetime(dates), "lat": GRID.y, "lon": GRID.x}
    array = xr.DataArray(np.multiply.outer(values, np.ones(GRID.shape)), coordinates, name="rain")
    array.to_netcdf(path, encoding={"time": encoding})


def assert_series(pattern, notes=None):
    raster = open_dated(RasterSource(str(pattern)), [] if notes is None else notes)
    assert list(raster.mosaics) == DATES
    assert_array_equal(raster.on(*DATES).read(GRID)[0], np.multiply.outer(range(3), np.ones(GRID.shape)))


@pytest.mark.parametrize(
    "form", ["A%Y%j", "doy%Y%j", "%Y.%j", "%Y-%m-%d", "%Y_%m_%d", "%Y.%m.%d", "%Y%m%d", "%Y.%m", "%Y%m"]
)
def test_dates_in_names(tmp_path, form):
    for value, date in enumerate(DATES):
        write(tmp_path / str(date.year) / f"v2.0.{date:{form}}.tif", value)
    write(tmp_path / "2001" / "v2.0.mean.tif", 9)
    assert_series(tmp_path / "{year}" / "v2.0.{date}.tif", notes := [])
    assert "left out 1 file" in notes[0]


@pytest.mark.parametrize("pattern", ["MOD11A2.{date}.*.tif", "*{date}*.tif"])
def test_modis_tiles_make_a_mosaic_for_each_date(tmp_path, pattern):
    for value, date in enumerate(DATES):
        for h in (0, 2):
            name = f"MOD11A2.A{date:%Y%j}.h2{h}v10.061.2020097123456.tif"
            write(tmp_path / name, value, grid=GRID.window(0, h, 2, 2))
    assert_series(tmp_path / pattern)


def test_dates_on_a_time_dimension_or_in_band_names(tmp_path):
    netcdf(tmp_path / "all.nc", DATES[::-1], [2, 1, 0], units="hours since 1900-01-01")
    netcdf(tmp_path / "rain_2001.nc", DATES[:2], [0, 1])
    netcdf(tmp_path / "rain_2004.nc", DATES[2:], [2])
    write(tmp_path / "bands.tif", 0, 1, 2, names=[f"{date:%Y_%m_%d}_EVI" for date in DATES])
    for pattern in ("all.nc", "rain_*.nc", "rain_{year}.nc", "bands.tif"):
        assert_series(tmp_path / pattern)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["09-01-2001"], "no file has a date"),
        (["2001-13-01"], "no date of the calendar"),
        (["A2001366"], "no date of the calendar"),
        (["A2001009", "2001-01-09"], "covers the same area"),
    ],
)
def test_bad_names_are_refused(tmp_path, names, message):
    for name in names:
        write(tmp_path / f"evi_{name}.tif", 1)
    with pytest.raises(InputError, match=message):
        open_dated(RasterSource(str(tmp_path / "evi_{date}.tif")), [])


def test_hourly_layers_are_refused(tmp_path):
    netcdf(tmp_path / "a.nc", ["2001-01-01 00:00", "2001-01-01 12:00"], [0, 1])
    with pytest.raises(InputError, match="several layers on 2001-01-01"):
        open_dated(RasterSource(str(tmp_path / "a.nc")), [])


def test_other_years_of_one_file_have_another_recipe(tmp_path):
    write(tmp_path / "a.tif", 1, 2, names=["pop_2015", "pop_2016"])
    first, second = (open_raster(RasterSource(str(tmp_path / "a.tif")), [year], []) for year in (2015, 2016))
    assert first.recipe != second.recipe
