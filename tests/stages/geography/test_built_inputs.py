"""Derived covariates and built populations through whole runs, on small synthetic files."""

import datetime

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import mapcube
from mapcube.covariates.suitability import SPOROGONY, Cohorts
from mapcube.geo.grid import Grid
from mapcube.io.rasters import RasterSource, open_raster
from mapcube.messages import InputError
from mapcube.stages.geography import deriving
from mapcube.stages.geography.config import Covariate, Population
from mapcube.stages.geography.dated_covariates import open_dated_covariate
from mapcube.stages.geography.population import open_population
from mapcube.workflow import runner

# In metres, so that plain means of 3 x 3 cells are exact.
GRID = Grid("EPSG:32738", 500_000.0, 8_000_000.0, 3000.0, 3000.0, 8, 12)
FINE = Grid(GRID.crs, GRID.west, GRID.north, 1000.0, 1000.0, 24, 36)
YEARS = [2001, 2002, 2003]
DATES = [datetime.date(year, month, 1) for year in (2001, 2002) for month in (1, 4, 7, 10)]
RNG = np.random.default_rng(0)
COVER = RNG.integers(1, 8, FINE.shape)
BANDS = RNG.integers([300, 2000, 100], [900, 4000, 400], (len(DATES), *FINE.shape, 3)).transpose(0, 3, 1, 2)
KELVIN = (RNG.uniform(292, 300, FINE.shape) + RNG.normal(0, 2, (len(DATES), 1, 1))).astype("f4")
CENSUSES = RNG.uniform(10, 100, (2, *GRID.shape)).astype("f4")
TOTALS = {"a": [2000, 2100, 2300], "b": [3300.5, 3400, 3500]}
CONFIG = """
years = "2001-2003"
members = 4
chunk_size = {chunk_size}
levels = [{{ name = "district", path = "units.gpkg", id = "id" }}]
cases = [{{ level = "district", path = "cases.csv", id = "id", count = "cases", year = 2001 }}]
rake = {{ level = "district" }}
model = {{ field = false, iid = "none" }}
[population]
path = "people_{{year}}.tif"
{population}
[covariates]
{covariates}
"""
SCALED = 'totals = [{ level = "district", path = "totals.csv", id = "id", count = "people" }]'
COVARIATES = """
forest = { path = "cover_{year}.tif", classes = [1, 2, 3] }
evi = { path = "nbar.{date}.tif", index = "evi", scale = 0.0001 }
evi_sd = { path = "nbar.{date}.tif", index = "evi", scale = 0.0001, summary = "sd" }
heat = { path = "cloudy_{date}.tif", fill_gaps = true }
vivax = { path = "air.nc", index = "pv_suitability", offset = -273.15 }
"""


def write(path, values, grid=FINE):
    values = values.reshape(-1, *grid.shape)
    with rasterio.open(path, "w", "GTiff", *grid.shape[::-1], len(values), grid.crs, grid.transform, values.dtype) as f:
        f.write(values)


def pixels(fine):
    """With each pixel's nine cells on the last axis."""
    return fine.reshape(-1, 8, 3, 12, 3).swapaxes(2, 3).reshape(-1, 8, 12, 9).astype(float)


def configure(folder, covariates=COVARIATES, population=SCALED, chunk_size=16):
    (folder / "run.toml").write_text(CONFIG.format(chunk_size=chunk_size, population=population, covariates=covariates))
    return folder / "run.toml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    west, south, east, north = GRID.bounds
    boxes = [shapely.box(west, south, west + 16_000, north), shapely.box(west + 16_000, south, east, north)]
    gpd.GeoDataFrame({"id": ["a", "b"]}, geometry=boxes, crs=GRID.crs).to_file(folder / "units.gpkg")
    (folder / "cases.csv").write_text("id,cases\na,100\nb,50\n")
    rows = [f"{unit},{year},{people[t]}" for unit, people in TOTALS.items() for t, year in enumerate(YEARS)]
    (folder / "totals.csv").write_text("\n".join(["id,year,people", *rows]))
    write(folder / "people_1998.tif", CENSUSES[0], GRID)
    write(folder / "people_2002.tif", CENSUSES[1], GRID)
    write(folder / "cover_2001.tif", COVER.astype("u1"))
    cloudy = KELVIN.copy()
    cloudy[1, 3:12, 18:27] = np.nan
    for k, date in enumerate(DATES):
        write(folder / f"nbar.A{date:%Y%j}.tif", BANDS[k].astype("i2"))
        write(folder / f"cloudy_{date}.tif", cloudy[k])
    coordinates = {"time": np.array(DATES, "M8[ns]"), "y": FINE.y, "x": FINE.x}
    xr.DataArray(KELVIN, coordinates, name="air", attrs={"crs": GRID.crs}).to_netcdf(folder / "air.nc")
    return folder


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp://", set_as_default=False, **options) as client:
        yield client


@pytest.fixture(scope="module")
def run(folder, client):
    return mapcube.run(configure(folder), client, output=folder / "out")


def test_class_share_and_the_nearest_year(run):
    assert_allclose(run.covariate("forest")["mean"], pixels(COVER <= 3).mean(axis=-1), rtol=1e-6)
    assert any("cover_{year}.tif" in note and "2001 for 2003" in note for note in run.manifest["warnings"])
    with pytest.raises(InputError, match='no summaries by "month"'):
        run.covariate("forest", "month")


def test_annual_and_monthly_summaries_of_an_index(run):
    red, nir, blue = BANDS.swapaxes(0, 1) / 1e4
    evi = pixels(2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)).reshape(2, 4, 8, 12, 9)
    annual, monthly, means = run.covariate("evi"), run.covariate("evi", "month"), evi.mean(axis=-1)
    assert annual.year.values.tolist() == [2001, 2002]
    assert_allclose(annual["mean"], means.mean(axis=1), atol=1e-6)
    assert_allclose(annual["sd"], means.std(axis=1), atol=1e-6)
    assert_allclose(annual["spatial_sd"], evi.std(axis=-1).mean(axis=1), atol=1e-6)
    assert_allclose(monthly["mean"].sel(month=[1, 4, 7, 10]), means.mean(axis=0), atol=1e-6)
    assert_allclose(monthly["sd"].sel(month=[1, 4, 7, 10]), means.std(axis=0), atol=1e-6)
    assert monthly["mean"].sel(month=2).isnull().all()
    model = mapcube.runs.format.load_model(run.path).pixels
    assert model.covariates["evi"].summaries == model.covariates["evi_sd"].summaries
    used = model.covariates["evi_sd"].read(model.zones.root, (0, 0), np.arange(96), slice(None))
    assert_allclose(used, means.std(axis=1)[[0, 1, 1]].reshape(3, -1), atol=1e-6)


def test_filled_cells_are_right_flagged_and_counted(run):
    heat, share = run.covariate("heat"), np.zeros((2, 8, 12))
    share[0, 1:4, 6:9] = 1 / 4
    assert_allclose(heat["mean"], pixels(KELVIN).mean(axis=-1).reshape(2, 4, 8, 12).mean(axis=1), atol=1e-4)
    assert_allclose(heat["filled_from_other_years"], share)
    assert any("filled gaps in 9 of 768 pixel-dates" in note and "1.17%" in note for note in run.manifest["warnings"])


def test_suitability_carries_over_the_new_year(run):
    cohorts, celsius = Cohorts((8, 12), SPOROGONY["pv_suitability"]), pixels(KELVIN).mean(axis=-1) - 273.15
    steps = np.array(
        [cohorts.advance(quarter, days) for quarter, days in zip(celsius, [90, 91, 92, 92] * 2, strict=True)]
    )
    assert_allclose(run.covariate("vivax")["mean"], steps.reshape(2, 4, 8, 12).mean(axis=1), atol=2e-3)


def test_tables_equal_the_totals_though_units_share_pixels(run):
    table = run.table("district")
    assert_allclose(table["population"], np.ravel(list(TOTALS.values())), rtol=1e-12)
    assert_allclose(table["population_at_risk"], table["population"], rtol=1e-12)
    assert_allclose(table.loc[table["year"] == 2001, "cases"], [100, 50], rtol=1e-4)
    assert (table["population_unstable"] == 0).all()
    assert_allclose(run.cube.population.sum(("y", "x")), np.sum(list(TOTALS.values()), axis=0), rtol=1e-6)
    built = np.tensordot([[0.25, 0.75], [0, 1], [0, 1]], CENSUSES, 1)
    factor = (run.cube.population.values / built)[:, :, :5]
    assert_allclose(factor / factor[:, :1, :1], 1, rtol=1e-5)
    notes = " ".join(run.manifest["warnings"])
    assert "interpolated 2001 linearly between the years 1998, 2002" in notes
    assert "held the population of 2002 for 2003" in notes
    everywhere = gpd.GeoDataFrame(geometry=[shapely.box(*GRID.bounds)], crs=GRID.crs)
    assert_allclose(run.aggregate(everywhere)["population"], table.groupby("year")["population"].sum(), rtol=1e-6)


def test_tiles_and_blocks_change_nothing(run, folder, client, monkeypatch):
    monkeypatch.setattr(deriving, "_BLOCK", 21)
    other = mapcube.run(configure(folder, chunk_size=8), client, output=folder / "other")
    for name in ("forest", "evi", "heat", "vivax"):
        xr.testing.assert_equal(other.covariate(name), run.covariate(name))
    assert other.manifest["warnings"] == run.manifest["warnings"]


def test_only_what_changed_is_derived_again(run, folder, client):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in folder.glob("out/cache/derived-*/complete.json")}

    before = stamps()
    write(folder / "cover_2001.tif", (8 - COVER).astype("u1"))
    again = mapcube.run(configure(folder), client, output=folder / "out")
    write(folder / "cover_2001.tif", COVER.astype("u1"))
    assert (len(before), len(before.items() & stamps().items())) == (4, 3)
    assert_allclose(again.covariate("forest")["mean"], pixels(COVER >= 5).mean(axis=-1), rtol=1e-6)


def test_check_reports_every_problem(folder):
    covariates = """
    unscaled = { path = "nbar.{date}.tif", index = "evi" }
    kelvin = { path = "air.nc", index = "pf_suitability" }
    seven = { path = "nbar.{date}.tif", index = "tcb" }
    steps = { path = "air.nc", index = "evi" }
    measured = { path = "air.nc", classes = [1] }
    once = { path = "cover_{year}.tif", summary = "sd" }
    coarse = { path = "people_{year}.tif", summary = "spatial_sd" }
    """
    with pytest.raises(InputError) as caught:
        runner.check(configure(folder, covariates, SCALED.replace('"people"', '"folk"')))
    causes = [
        "no reflectance",
        "kelvin",
        "no band 4",
        "are dates",
        "not a class",
        "no year has two",
        "no finer",
        "folk",
    ]
    assert [cause for cause in causes if cause not in str(caught.value)] == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("classes = [1], fill_gaps = true", "classes are not measurements"),
        ('index = "evi", bands = { red = 1, nir = 2 }', "give red, nir, blue"),
        ("degree_days = 100", "are for pf_suitability"),
        ("fill_gap = true", "Use `fill_gaps`"),
    ],
)
def test_keys_that_do_not_go_together(folder, keys, message):
    with pytest.raises(InputError, match=message):
        runner.check(configure(folder, f'x = {{ path = "air.nc", {keys} }}'))


def test_a_file_for_each_band_and_a_year_with_too_few_dates(tmp_path):
    for k, date in enumerate(DATES[:5]):
        for name, layer in zip(("b01", "b02", "b03"), BANDS[k], strict=True):
            write(tmp_path / f"{name}_{date}.tif", (layer / 1e4).astype("f4"))
    bands = {"blue": "b03", "red": "b01", "nir": "b02"}
    section = Covariate(path=str(tmp_path / "{band}_{date}.tif"), index="evi", bands=bands)
    covariate = open_dated_covariate(section, [2001, 2002], notes := [])
    red, nir, blue = BANDS[2] / 1e4
    assert_allclose(covariate.read(DATES[2], FINE)[0], 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1), rtol=1e-5)
    assert covariate.years == (2001,)
    assert "too few dates for a summary of 2002 (1 month)" in " ".join(notes)
    (tmp_path / "b02_2001-04-01.tif").unlink()
    with pytest.raises(InputError, match="lacks 2001-04-01"):
        open_dated_covariate(section, [2001], [])


def test_a_pixel_on_the_edge_of_the_first_source_draws_on_both(tmp_path):
    first = np.where(np.arange(36) < 16, np.float32(2), np.nan) * np.ones(FINE.shape, "f4")
    write(tmp_path / "first.tif", first)
    write(tmp_path / "second.tif", np.ones(FINE.shape, "f4"))
    section = Population(path=str(tmp_path / "first.tif"), fallbacks=[str(tmp_path / "second.tif")])
    population = open_population(section, YEARS, [])
    assert_array_equal(population.read(GRID)[0], np.broadcast_to([18] * 5 + [12] + [9] * 6, (1, 8, 12)))
    assert_allclose(population.by_source(GRID).sum(axis=(1, 2)), [2 * 16 * 24, 20 * 24])


def test_madagascars_1_km_population_is_conserved_and_scaled(data, tmp_path, client):
    fine = next((data / "mdg_population_1km").glob("*.tif"))
    coarse, shapes = data / "mdg_disaggregation/population.tif", data / "mdg_disaggregation/shapes/mdg_shapes.shp"
    with rasterio.open(fine) as file:
        total = file.read(masked=True).sum(dtype=float)
    grid = open_raster(RasterSource(str(coarse)), [2016], []).grid.padded(4)
    for fallbacks in ([], [str(fine)]):
        people = open_population(Population(path=str(fine), fallbacks=fallbacks), [2016], []).read(grid)[0]
        assert np.nansum(people, dtype=float) == pytest.approx(total, rel=1e-6)

    regions = sorted(set(gpd.read_file(shapes, ignore_geometry=True)["ID_1"]))
    totals = {str(int(region)): 1e6 + 1234.5 * k for k, region in enumerate(regions)}  # synthetic
    (tmp_path / "totals.csv").write_text("id,people\n" + "".join(f"{key},{people}\n" for key, people in totals.items()))
    (tmp_path / "run.toml").write_text(f"""
        years = 2016
        members = 2
        grid = {{ like = '{coarse}' }}
        model = {{ field = false, iid = "none" }}
        population = {{ path = '{fine}', {SCALED.replace("district", "region")} }}
        levels = [{{ name = "region", path = '{shapes}', id = "ID_1" }},
                  {{ name = "d", path = '{shapes}', id = "ID_2" }}]
        cases = [{{ level = "d", path = '{shapes}', id = "ID_2", count = "inc" }}]
    """)
    table = mapcube.run(tmp_path / "run.toml", client, output=tmp_path / "out").table("region")
    assert_allclose(table["population"], table["unit_id"].map(totals), rtol=1e-12)
