"""Questions to a published run, and its exports."""

import json
import shutil
import sqlite3
from contextlib import closing

import dask
import fsspec
import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import xarray as xr
from shapely import box
from typer.testing import CliRunner

import mapcube
from mapcube import InputError
from mapcube.cli import app
from mapcube.export import tables as export_tables
from mapcube.export.formats import export
from mapcube.geo.grid import Grid
from mapcube.io.store import consolidate, create_cube, write_table, write_tile
from mapcube.runs import unit_members

WEST, EAST = "NA", "012"
NAMES = ["=1+1", "<r>x</r>", "0012", "Béto", "twin", "twin", "+7", "http://a"]
SECTIONS = f"""
[[levels]]
name = "province"
path = "provinces.gpkg"
id = "province"
[[levels]]
name = "district"
path = "units.gpkg"
id = "district"
label = "name"
[[regions]]
name = "most"
units = ["{WEST}", "{EAST}"]
[[groups]]
name = "zone"
path = "zones.csv"
id = "province"
label = "zone"
"""


@pytest.fixture(scope="module")
def run(make_country, tmp_path_factory, client):
    """On tiles of 8 pixels, with a chunk of members for each leaf. The provinces' outlines cut through districts,
    one province is not modelled, and one district has no malaria in 2019."""
    country = (
        make_country(tmp_path_factory.mktemp("country"), client)
        .add("top", chunk_size=8)
        .add("rake", level="province")
        .add("prevalence", species="vivax")
    )
    country.boundaries(isle=box(30.1, -1.99, 30.5, -1.9))
    units = gpd.read_file(country.folder / "units.gpkg").assign(name=[*NAMES, "Isle"])
    units.to_file(country.folder / "units.gpkg")
    outlines = [box(30.05, -1.85, 31.2, -0.1), box(31.2, -1.85, 32.25, -0.1), country.districts["isle"]]
    provinces = gpd.GeoDataFrame({"province": [WEST, EAST, "far"]}, geometry=outlines, crs=4326)
    provinces.to_file(country.folder / "provinces.gpkg")
    country.table("zones", {"province": [WEST, EAST, "far"], "zone": ["a", "b", "b"]})
    country.table("free", {"district": ["d30"], "year": [2019]})
    country.add("mask.table", path="free.csv", level="district", id="district", year="year")
    country.sections["levels"] = SECTIONS
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unit_members, "_CHUNK_VALUES", 1)
        return country.run()


def copy_of(run, folder, *without):
    shutil.copytree(run.path, folder, ignore=lambda at, _: without if at == str(run.path) else [])
    return folder


def spoil(folder, spare=lambda path: False):
    """Make every chunk unreadable but those spared, so that whatever reads one fails."""
    for path in folder.rglob("*"):
        is_chunk = ".zarr" in str(path) and "c" in path.relative_to(folder).parts
        is_axis = {"x", "y", "year"} & set(path.relative_to(folder).parts)
        if path.is_file() and ((is_chunk and not is_axis) or path.name.startswith("tile-")) and not spare(path):
            path.write_bytes(b"spoilt")
    return mapcube.open_run(folder)


def tile_of(path):
    return tuple(path.stem.split("-")[1:] if path.suffix == ".npz" else path.parts[-2:])


def test_maps_of_exceedance_and_change_are_lazy_and_come_from_the_members(run):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        above, change = run.exceedance(20), run.change(2019, 2020)
    members, modelled = run.members().compute(), run.cube["incidence"].notnull()
    xr.testing.assert_allclose(above, (members > 20).mean("member").where(modelled))
    first, last = members.to_numpy().swapaxes(0, 1)
    change = change.compute()
    np.testing.assert_allclose(change["change"], run.cube["incidence"].diff("year")[0], atol=1e-4)
    np.testing.assert_allclose(change["change_lower"], np.quantile(last - first, 0.025, 0, method="weibull"), atol=1e-4)
    percent = 100 * np.median(last / np.where(first > 0, first, np.nan) - 1, axis=0)
    np.testing.assert_allclose(change["percent_change_median"], percent, atol=1e-3)
    np.testing.assert_allclose(change["probability_increase"], np.where(modelled[0], (last > first).mean(0), np.nan))
    assert change.rio.crs == above.rio.crs == run.cube.rio.crs


@pytest.mark.parametrize("variable", ["incidence", "cases", "prevalence"])
def test_members_by_unit_are_those_that_the_tables_summarise(run, variable):
    for level in ("district", "province", "zone"):
        members, table = run.members(variable, level).to_numpy(), run.table(level)
        np.testing.assert_allclose(members.mean(axis=0).T.ravel(), table[variable], rtol=1e-5)
        upper = np.quantile(members, 0.975, axis=0, method="weibull")
        np.testing.assert_allclose(upper.T.ravel(), table[f"{variable}_upper"], rtol=1e-5)


def test_answers_by_unit(run):
    members = run.members("incidence", "district")
    cut = float(members.sel(year=2019, unit_id="d00").median())
    above = run.exceedance(cut, "district").set_index(["unit_id", "year"])["probability"]
    assert (above["d00", 2019], above["d00", 2020], above["d30", 2019]) == (0.5, 1, 0)
    assert above["isle"].isna().all()
    strata = run.strata("district", {"low": 0, "high": cut}).set_index(["unit_id", "year"])
    pd.testing.assert_series_equal(strata["probability_high"], above, check_names=False)
    assert strata["stratum"][[("d30", 2019), ("d21", 2019), ("d00", 2020)]].tolist() == ["none", "low", "high"]
    assert strata["stratum"]["isle"].isna().all()
    assert run.strata("zone")["stratum"].cat.categories.tolist() == ["none", "very low", "low", "moderate", "high"]
    doubled = run.change(2019, 2020, "province", units=[EAST, WEST], variable="cases")  # as are the raking totals
    assert doubled["unit_id"].tolist() == [EAST, WEST]
    assert doubled["change_lower"].tolist() == pytest.approx([245, 5400], rel=1e-4)
    assert doubled["percent_change_upper"].tolist() == pytest.approx([100, 100], rel=1e-4)
    assert doubled["probability_increase"].tolist() == [1, 1]
    assert run.series("district", "Béto")["unit_id"].tolist() == ["d11", "d11"]
    pixel = run.series_at(30.51 + 360, -0.39)
    assert pixel["incidence_upper"].tolist() == run.cube["incidence_upper"][:, 3, 5].to_numpy().tolist()
    with pytest.warns(UserWarning, match="not modelled"):
        run.series_at(32.35, -1)
    with pytest.warns(UserWarning, match="not modelled"):
        assert run.members_at(32.35, -1).isnull().all()


@pytest.mark.filterwarnings("ignore:Only the modelled area")
def test_a_levels_boundaries_aggregate_to_its_table_in_old_runs_too(run, tmp_path):
    old = mapcube.open_run(copy_of(run, tmp_path / "old", "members.zarr", "boundaries", "observed.parquet"))
    for level in run.levels:
        pd.testing.assert_frame_equal(run.aggregate(run.boundaries(level)), run.table(level), rtol=1e-5)
        assert old.boundaries(level).geom_equals(run.boundaries(level)).all()
    for units in (["d01", "isle"], ["isle"], None):
        found, expected = (own.change(2019, 2020, "district", units=units) for own in (old, run))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-3)
    with pytest.raises(InputError, match="Run its config again"):
        old.strata("zone")


def test_opening_a_run_reads_no_chunk(run, tmp_path):
    spoilt = spoil(copy_of(run, tmp_path / "copy"))
    assert spoilt.cube.sizes == run.cube.sizes
    lazy = [spoilt.cube["cases"], spoilt.members(), spoilt.exceedance(1), spoilt.change(2019, 2020)]
    assert spoilt.series("province", EAST)["cases"].tolist() == pytest.approx([245, 490], rel=1e-4)
    for array in lazy:
        with pytest.raises((ValueError, RuntimeError)):
            array.compute()


def test_a_pixel_reads_only_its_own_tile(run, tmp_path):
    spoilt, pixel = spoil(copy_of(run, tmp_path / "copy"), lambda path: tile_of(path) == ("1", "2")), {"y": 9, "x": 17}
    for ask in (lambda own: own.cube, lambda own: own.members(), lambda own: own.change(2019, 2020)):
        xr.testing.assert_equal(ask(spoilt).isel(pixel).compute(), ask(run).isel(pixel).compute())
    pd.testing.assert_frame_equal(spoilt.series_at(31.75, -0.95), run.series_at(31.75, -0.95))
    for variable in ("cases", "prevalence"):
        xr.testing.assert_allclose(spoilt.members_at(31.75, -0.95, variable), run.members(variable).isel(pixel))


def test_a_country_reads_only_its_own_tiles_or_its_own_members(run, tmp_path):
    def in_the_east(path):
        return "members.zarr" not in path.parts and tile_of(path)[1] != "0"

    def of_the_east(path):
        return "members.zarr" in path.parts and ("unit" in path.parts or int(path.parts[-3]) in leaves)

    east, leaves = {"x": slice(31.17, None)}, np.flatnonzero(xr.open_zarr(run.path / "members.zarr")["unit"][0] == 1)
    spoilt = spoil(copy_of(run, tmp_path / "tiles", "members.zarr"), in_the_east)
    for ask in (lambda own: own.cube["cases"], lambda own: own.members("cases")):
        xr.testing.assert_equal(ask(spoilt).sel(east).sum(["y", "x"]), ask(run).sel(east).sum(["y", "x"]))
    table = spoilt.aggregate(spoilt.boundaries("province").query("unit_id == @EAST"))
    pd.testing.assert_frame_equal(table, run.series("province", EAST), rtol=1e-5)
    expected = run.strata("province", units=EAST)
    pd.testing.assert_frame_equal(spoilt.strata("province", units=EAST), expected)
    spoilt = spoil(copy_of(run, tmp_path / "members"), of_the_east)
    pd.testing.assert_frame_equal(spoilt.strata("province", units=EAST), expected)
    with pytest.raises(InputError, match="damaged"):
        spoilt.strata("province")


def test_a_run_on_object_storage_is_read(run, tmp_path):
    memory = fsspec.filesystem("memory")
    memory.put(str(run.path), "/exploring", recursive=True)
    remote = mapcube.open_run("memory:///exploring")
    xr.testing.assert_equal(remote.cube["cases"], run.cube["cases"])
    pd.testing.assert_frame_equal(remote.strata("district"), run.strata("district"))
    east = remote.boundaries("province").iloc[[1]]
    pd.testing.assert_frame_equal(remote.aggregate(east), run.series("province", EAST), rtol=1e-5)
    assert [path.name for path in export(remote, tmp_path, "netcdf")] == ["burden.nc"]
    memory.rm("/exploring", recursive=True)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run: run.exceedance("10"), "not a threshold"),
        (lambda run: run.exceedance(10, variable="prevalence"), "fraction"),
        (lambda run: run.exceedance(10, units="d00"), "needs their `level`"),
        (lambda run: run.change(2019, 2021), "no year 2021"),
        (lambda run: run.change(2020, 2019), "earlier year"),
        (lambda run: run.strata("fits"), "province, district, zone"),
        (lambda run: run.strata("district", variable="prevalence"), "Give `thresholds`"),
        (lambda run: run.series("district", "twin"), "d20, d21"),
        (lambda run: run.series("district", "Beto"), "Did you mean Béto"),
        (lambda run: run.series_at(-1, 31), "longitude first"),
        (lambda run: run.series_at(np.nan, 0), "off its grid"),
        (lambda run: run.boundaries("zone"), "Use province, district"),
        (lambda run: run.aggregate(run.table("zone")), "without a geometry column"),
        (lambda run: run.aggregate(run.boundaries("province").assign(unit_id=None)), "rows 1, 2, 3 have no id"),
        (lambda run: export(run, run.path / "here"), "inside the run"),
        (lambda run: export(run, run.path.parent, ["shp"]), "not a format"),
        (lambda run: export(run, run.path.parents[1] / "latest.json"), "cannot write here"),
    ],
)
def test_bad_questions_are_refused(run, ask, message):
    with pytest.raises(InputError, match=message):
        ask(run)


def test_exports_hold_the_runs_figures(run, tmp_path):
    result = CliRunner().invoke(app, ["export", str(run.path), "--to", str(tmp_path)])
    assert "26 GeoTIFFs" in result.output
    assert sorted(path.name for path in tmp_path.iterdir()) == ["burden", "burden.nc", "tables.gpkg", "tables.xlsx"]
    for source, band in ((tmp_path / "burden/cases_2020.tif", 1), (f"netcdf:{tmp_path / 'burden.nc'}:cases", 2)):
        with rasterio.open(source) as raster:
            np.testing.assert_array_equal(raster.read(band), run.cube["cases"].sel(year=2020))
            assert (raster.crs.to_epsg(), np.isnan(raster.nodata), raster.units[0]) == (4326, True, "year-1")
            assert raster.bounds == pytest.approx((30, -2, 32.4, 0))
    with xr.open_dataset(tmp_path / "burden.nc", engine="h5netcdf") as cube:
        assert cube["time_bounds"].dt.strftime("%F").to_numpy()[1].tolist() == ["2020-01-01", "2021-01-01"]
        np.testing.assert_array_equal(cube["prevalence_upper"], run.cube["prevalence_upper"])

    table, layer = run.table("district"), gpd.read_file(tmp_path / "tables.gpkg", layer="district")
    assert layer["name"].tolist() == table["name"][::2].tolist()
    assert layer.geom_equals(run.boundaries("district")).all()
    np.testing.assert_array_equal(layer["incidence_lower_2020"], table["incidence_lower"][1::2])
    with closing(sqlite3.connect(tmp_path / "tables.gpkg")) as database:
        assert database.execute("select unit_id from province_by_year").fetchall()[1:3] == [(WEST,), (EAST,)]

    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    assert book.sheetnames == ["About", *run.tables]
    assert {cell.data_type for column in "AB" for cell in book["district"][column]} == {"s"}
    options = {"engine": "calamine", "dtype": {"unit_id": str, "name": str}, "keep_default_na": False, "na_values": ""}
    for name in ("district", "province", "fits"):
        found = pd.read_excel(tmp_path / "tables.xlsx", name, **options)
        pd.testing.assert_frame_equal(found, run.table(name), check_dtype=False)


def run_of_tables(folder, tables):
    for name, table in tables.items():
        write_table(folder / "tables", name, table)
    manifest = {"format_version": 1, "created": "2020", "seed": 1, "versions": {"mapcube": "0"}, "warnings": ["=A1"]}
    manifest |= {"tables": list(tables), "config": {"population": None, "levels": []}}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return mapcube.open_run(folder)


def test_a_run_without_a_map_exports_its_tables_however_long(tmp_path_factory, tmp_path, monkeypatch):
    long = pd.DataFrame({"value": [1.5, np.inf, np.nan, 4, 5], "year": pd.array([None, 1, 2, 3, 4], "Int64")})
    run = run_of_tables(tmp_path_factory.mktemp("run"), {"x" * 40: long, "History": long[:0]})
    monkeypatch.setattr(export_tables, "SHEET_ROWS", 2)
    with pytest.warns(UserWarning, match="more rows than an Excel sheet"):
        assert export(run, tmp_path) == [tmp_path / "tables.xlsx"]
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    assert book.sheetnames == ["About", "x" * 31, "x" * 27 + " (2)", "x" * 27 + " (3)", "History (2)"]
    rows = [row for sheet in book.worksheets[1:] for row in sheet.iter_rows(2, values_only=True)]
    assert rows == [(1.5, None), ("inf", 1), (None, 2), (4, 3), (5, 4)]
    for ask in (lambda: export(run, tmp_path, "netcdf"), lambda: run.exceedance(1), lambda: run.boundaries("country")):
        with pytest.raises(InputError, match="this run has no"):
            ask()


def test_a_seasonal_cube_on_a_projected_grid_is_exported_tile_by_tile(tmp_path_factory, tmp_path):
    run = run_of_tables(tmp_path_factory.mktemp("run"), {"seasonality": pd.DataFrame({"peak_month": [3.5]})})
    grid, cube = Grid("EPSG:32738", 4e5, 8e6, 1000.0, 1000.0, 130, 600), run.path / "seasonality.zarr"
    create_cube(cube, grid, [1, 12], (2, 100), {"share": {"units": "1", "long_name": "share"}}, dimension="month")
    write_tile(cube, "share", (1, 5), np.random.default_rng(0).random((2, 30, 100)))
    consolidate(cube)
    names = [path.relative_to(tmp_path).as_posix() for path in export(run, tmp_path, ["GeoTIFF", "nc"])]
    assert names == ["seasonality/share_01.tif", "seasonality/share_12.tif", "seasonality.nc"]
    for source, band in ((f"netcdf:{tmp_path / names[2]}:share", 2), (tmp_path / names[1], 1)):
        with rasterio.open(source) as raster:
            np.testing.assert_array_equal(raster.read(band), run.seasonality["share"].sel(month=12))
            assert (raster.crs.to_epsg(), raster.transform) == (32738, grid.transform)
            layout, overviews = raster.tags(ns="IMAGE_STRUCTURE").get("LAYOUT"), raster.overviews(1)
    assert (layout, overviews) == ("COG", [2, 4])
