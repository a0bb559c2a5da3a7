"""What files say of themselves, fill codes, mosaics of people, and archives."""

import shutil
import zipfile

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from mapcube.geo.grid import Grid
from mapcube.io.rasters import RasterSource, open_raster
from mapcube.io.rasters.dates import open_dated
from mapcube.io.rasters.fill_codes import note_fill_codes
from mapcube.messages import InputError
from mapcube.stages.geography.config import Covariate
from mapcube.stages.geography.dated_covariates import open_covariate

GRID = Grid("EPSG:4326", 40.0, -10.0, 0.25, 0.25, 4, 6)
VALUES = np.arange(24).reshape(4, 6)


def save(path, values, grid=GRID, **attributes):
    """As NetCDF attributes, or as the tags that GDAL makes of them."""
    if path.suffix == ".nc":
        xr.DataArray(values, {"lat": grid.y, "lon": grid.x}, name="v", attrs=attributes).to_netcdf(path)
        return path
    with rasterio.open(path, "w", "GTiff", *grid.shape[::-1], 1, grid.crs, grid.transform, values.dtype) as file:
        file.write(values, 1)
        file.update_tags(1, **attributes)
    return path


def opened(path, notes=None, **settings):
    return open_raster(RasterSource(str(path), **settings), [2020], [] if notes is None else notes)


@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
@pytest.mark.parametrize(
    "said",
    [
        {"valid_range": [0, 100]},
        {"valid_max": 100},
        {"missing_value": 250},
        {"flag_values": [250], "flag_meanings": "no_data"},
    ],
)
def test_codes_that_a_file_declares_are_masked_before_unpacking(tmp_path, name, said):
    path = save(tmp_path / name, np.where(VALUES == 3, 250, VALUES).astype("i2"), scale_factor=0.1, **said)
    assert_allclose(opened(path).read(GRID)[0][0], np.where(VALUES == 3, np.nan, VALUES / 10), rtol=1e-6)


def test_a_range_in_unpacked_units_is_understood(tmp_path):
    path = save(tmp_path / "a.nc", VALUES.astype("i2"), scale_factor=0.1, valid_range=[0.0, 2.0])
    assert np.nanmax(opened(path).read(GRID)[0]) == pytest.approx(2)


@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
def test_a_range_left_over_from_packed_values_is_ignored_aloud(tmp_path, name):
    notes = []
    raster = opened(save(tmp_path / name, VALUES + 290.0, valid_range=[7500, 65535]), notes)
    assert_array_equal(raster.read(GRID)[0][0], VALUES + 290)
    assert "range was ignored" in notes[-1]


@pytest.mark.parametrize("name", ["a.nc", "a.tif"])
@pytest.mark.parametrize(("units", "factor"), [("persons per square kilometer", 1), ("km^-2", 1), ("people/ha", 100)])
def test_a_density_is_known_by_its_units_unless_the_config_insists(tmp_path, name, units, factor):
    path, notes = save(tmp_path / name, np.ones(GRID.shape), units=units), []
    km2 = 24 * (0.25 * 111.195) ** 2 * np.cos(np.radians(10.5))
    assert opened(path, resampling="sum", units="auto").read(GRID)[0].sum() == pytest.approx(km2 * factor, rel=1e-4)
    assert opened(path, notes, resampling="sum", units="count").read(GRID)[0].sum() == 24
    assert notes[-1].rank == "serious"


def test_a_scale_is_applied_once_and_a_divisor_is_questioned(tmp_path):
    path, notes = save(tmp_path / "a.tif", VALUES.astype("i2"), scale_factor=0.02), []
    covariate = open_covariate(Covariate(path=str(path), scale=0.02), [2020], notes)
    assert_allclose(covariate.read(covariate.dates[0], GRID)[0], VALUES * 0.02, rtol=1e-6)
    open_covariate(Covariate(path=str(save(path, VALUES.astype("i2"), scale_factor=10000))), [2020], notes)
    assert "scale = 0.0001" in notes[-1].remedy
    covariate = open_covariate(Covariate(path=str(path), scale=0.0001), [2020], notes)
    assert_allclose(covariate.read(covariate.dates[0], GRID)[0], VALUES / 10000, rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "resampling", "remedy"),
    [
        (np.where(VALUES < 4, 0, 293.15 + VALUES / 2), "auto", "nodata = 0."),
        (np.where(VALUES < 4, 255, VALUES), "auto", "nodata = 255."),
        (np.where(VALUES < 4, 9999, VALUES), "sum", "nodata = 9999."),
        (np.where(VALUES < 4, 5000, VALUES), "sum", None),  # a town
        (np.where(VALUES < 9, 0, VALUES), "auto", None),  # no rain
    ],
)
def test_values_far_from_the_rest_are_reported_as_fill_codes(tmp_path, values, resampling, remedy):
    raster = opened(save(tmp_path / "a.tif", values.astype("f4")), resampling=resampling)
    notes = note_fill_codes(raster, [(GRID, np.arange(24))])
    assert [note.remedy.rpartition("set ")[2] for note in notes] == [remedy] * bool(remedy)


def test_zeros_beyond_a_border_hide_nobody_and_a_real_clash_is_counted(tmp_path):
    save(tmp_path / "a.tif", np.tile([5.0, 5, 5, 0], (4, 1)), GRID.window(0, 0, 4, 4))
    save(tmp_path / "b.tif", np.tile([2.0, 7, 7, 7], (4, 1)), GRID.window(0, 2, 4, 4))
    people, _ = opened(tmp_path / "*.tif", resampling="sum").read(GRID, tally := {})
    assert people[0, 0].tolist() == [5, 5, 5, 7, 7, 7]
    assert tally == {"hidden": 8}


def test_negative_people_are_nobody_and_are_counted(tmp_path):
    path = save(tmp_path / "a.tif", np.where(VALUES == 1, -1.5, VALUES))
    assert opened(path, resampling="sum").read(GRID, tally := {})[0].sum() == VALUES.sum() - 1
    assert tally == {"negative": 1.5}
    save(path, np.where(VALUES == 1, -2.0, VALUES))
    assert opened(path, resampling="sum", clip_negative=True).read(GRID)[0].sum() == VALUES.sum() - 1


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
@pytest.mark.parametrize("name", ["a.tif", "a.nc", "a.asc"])
def test_the_one_raster_of_an_archive_is_read(tmp_path, kind, name):
    (folder := tmp_path / "download/deep").mkdir(parents=True)
    (folder / "README.txt").write_text("People per cell")
    (folder / f"._{name}").write_text("left by macOS")
    if name == "a.asc":
        header = "ncols 6\nnrows 4\nxllcorner 40\nyllcorner -11\ncellsize 0.25"
        np.savetxt(folder / name, VALUES, header=header, comments="")
    else:
        save(folder / name, VALUES.astype("f4"))
    archive = shutil.make_archive(tmp_path / "p", kind, folder.parent)
    assert_array_equal(opened(archive).read(GRID)[0][0], VALUES)
    assert opened(archive).paths == (archive,)


def test_one_of_several_rasters_in_an_archive_is_chosen_by_name(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "p.zip", "w") as archive:
        for number in (1, 2):
            archive.write(save(tmp_path / "a.tif", VALUES * float(number)), f"bio_{number}.tif")
    with pytest.raises(InputError, match="`variable` to one of bio_1, bio_2"):
        opened(path)
    assert opened(path, variable="bio_2").read(GRID)[0].max() == 46
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=r"p\.zip: cannot be read as an archive"):
        opened(path)


@pytest.mark.parametrize(("mark", "days"), [(".", [1, 11, 21]), ("-dk", [1, 11, 21]), (".", [1, 6, 11, 16, 21, 26])])
def test_files_may_be_named_by_dekad_or_pentad(tmp_path, mark, days):
    for part in range(len(days)):
        save(tmp_path / f"rain-v2.0.2020.02{mark}{part + 1}.tif", VALUES.astype("f4"))
    dates = open_dated(RasterSource(str(tmp_path / "rain-v2.0.{date}.tif")), []).mosaics
    assert list(map(str, dates)) == [f"2020-02-{day:02}" for day in days]
