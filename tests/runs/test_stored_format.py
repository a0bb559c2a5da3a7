"""Runs that released versions stored must open, whole. Never make an archive again; add one for a new format.

format-1.tar.xz is a run of a tiny synthetic world with both routes, made by commit 5cece5e.
format-2.tar.xz is a like run, whose years are fitted jointly.
format-1-every-stage.tar.xz is a synthetic run with every stage, made by commit e5aefa4. Its manifest holds its config,
with the paths made relative. TABLES and ANSWERS are what that commit read from it.
"""

import json
import pickletools
import tarfile
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from matplotlib.figure import Figure

import mapcube
from mapcube.runs import changes, history
from mapcube.runs.format import FORMAT_VERSION

EVERY_STAGE = "format-1-every-stage"
BOX = gpd.GeoDataFrame(geometry=[shapely.box(19.91, -5.21, 20.22, -4.83)], crs=4326)
# Each table's rows, and the sum of one of its columns.
TABLES = {
    "country": (6, "cases", 521.0341),
    "province": (12, "cases", 521.0341),
    "district": (72, "cases", 521.0341),
    "continent": (3, "cases", 521.0341),
    "populations_at_risk": (6, "cases", 1042.068),
    "coefficients": (29, "estimate", 25.66963),
    "fits": (4, "observations", 86),
    "timeseries": (15, "cases", 954.2399),
    "timeseries_fits": (5, "years_reported", 9),
    "surveillance": (55, "cases", 747.3258),
    "treatment_seeking": (6, "public", 3.369903),
    "sdg333": (9, "cases", 897.9266),
    "sdg333_working": (3, "cases", 897.9266),
    "surveys": (50, "prevalence", 0.1610253),
    "validation": (6, "rmse", 46.61551),
    "validation_points": (83, "predicted", 465.551),
    "seasonality": (50, "peak_month", 87.96),
    "seasonality_months": (600, "cases", 242.9295),
    "seasonality_sites": (20, "cases", 15128.5),
    "seasonality_model": (9, "estimate", 48.99214),
    "seasonality_test": (3, "rmse", 0.1057709),
    "seasonality_selection": (9, "dic", -285.5763),
    "transmission": (20, "cases", 1186.624),
    "transmission_months": (240, "cases", 1186.624),
    "transmission_averted": (6, "cases_averted", 54.49749),
    "transmission_elimination": (12, "share_eliminated", 0),
    "transmission_fit": (6, "cases", 519.1843),
    "transmission_parameters": (2, "biting_rate", 0.5322194),
    "transmission_patches": (2, "population_at_risk", 10233.88),
}
# Each question, and the sum of its answer.
ANSWERS = {
    "cube": (lambda run: run.cube["incidence_upper"], 7992.102),
    "prevalence": (lambda run: run.cube["prevalence"], 2.395564),
    "peaks": (lambda run: run.seasonality["peak_month"], 447.94),
    "January": (lambda run: run.seasonality["share"].sel(month=1), 27.65391),
    "covariate": (lambda run: run.covariate("wetness")["mean"], 2140.083),
    "monthly covariate": (lambda run: run.covariate("wetness", "month")["sd"], 4059.142),
    "a member": (lambda run: run.members("cases").sel(member=3), 389.3225),
    "a group's member": (lambda run: run.members("cases", "continent").sel(member=3), 389.3225),
    "a member's prevalence": (lambda run: run.members("prevalence", "district").sel(member=3), 0.3089108),
    "members at": (lambda run: run.members_at(20.23, -4.97), 565.1892),
    "series at": (lambda run: run.series_at(20.23, -4.97)["cases"], 27.23511),
    "series": (lambda run: run.series("province", "A-province-3")["incidence"], 33.89199),
    "exceedance map": (lambda run: run.exceedance(20), 54),
    "exceedance": (lambda run: run.exceedance(20, "province")["probability"], 1.4),
    "change map": (lambda run: run.change(2018, 2020)["change"], -1788.765),
    "change": (lambda run: run.change(2018, 2020, "province")["change_upper"], -19.49369),
    "strata": (lambda run: run.strata("province")["probability_very_low"], 9.6),
    "outlines": (lambda run: run.boundaries("district").to_crs(6933).area, 3.193549e09),
    "aggregate": (lambda run: run.aggregate(BOX)["cases_upper"], 366.3323),
}


def unpacked(name, folder):
    with tarfile.open(Path(__file__).with_name("stored") / f"{name}.tar.xz") as archive:
        archive.extractall(folder / "old", filter="data")
    return folder / "old"


@pytest.fixture(params=[*(f"format-{version}" for version in range(1, FORMAT_VERSION + 1)), EVERY_STAGE])
def stored(request, tmp_path):
    return unpacked(request.param, tmp_path)


@pytest.fixture(scope="module")
def every_stage(tmp_path_factory):
    return mapcube.open_run(unpacked(EVERY_STAGE, tmp_path_factory.mktemp("stored")))


def test_an_old_run_opens_and_its_model_gives_its_own_cube_and_tables(stored):
    run = mapcube.open_run(stored)
    assert all(len(run.table(name)) for name in run.tables)
    for variable in ("incidence", "prevalence"):
        np.testing.assert_allclose(run.members(variable).mean("member"), run.cube[variable], rtol=1e-4)
    table = run.table("province")
    pd.testing.assert_frame_equal(run.aggregate(run.boundaries("province")), table, rtol=1e-4)
    assert float(run.cube.cases.sum()) == pytest.approx(table["cases"].sum(), rel=1e-4)


def test_every_table_of_every_stage_has_its_values(every_stage):
    assert every_stage.tables == list(TABLES)
    for name, (rows, column, total) in TABLES.items():
        table = every_stage.table(name)
        assert (len(table), table[column].sum()) == (rows, pytest.approx(total, rel=1e-6)), name


def test_every_variable_of_its_cubes_is_read(every_stage):
    assert (len(every_stage.cube.compute()), len(every_stage.seasonality.compute())) == (13, 38)
    assert every_stage.cube.rio.crs == every_stage.seasonality.rio.crs == "EPSG:4326"


@pytest.mark.parametrize("question", ANSWERS)
def test_it_gives_the_answers_that_it_gave(every_stage, question):
    ask, total = ANSWERS[question]
    assert np.nansum(np.asarray(ask(every_stage), float)) == pytest.approx(total, rel=1e-4)


def test_it_shows_itself(every_stage):
    for page in ((every_stage.path / "report.html").read_text(encoding="utf-8"), every_stage._repr_html_()):
        assert all(words in page for words in (">81.0<", "67.3 to 91.4", "peak in Feb", "with 13.6 cases"))
    for plot in ("map", "trends", "seasons", "scenarios"):
        assert getattr(every_stage.plot, plot)(ax=Figure().subplots()).has_data()


def test_it_exports_in_every_format(every_stage, tmp_path):
    files = {path.name: path for path in every_stage.export(tmp_path)}
    total = pytest.approx(72.97374 + 8.00276, rel=1e-5)  # the two countries in 2020
    with rasterio.open(files["cases_2020.tif"]) as raster:
        assert raster.read(1, masked=True).sum() == total
    with xr.open_dataset(files["burden.nc"]) as cube:
        assert float(cube["cases"].sel(year=2020).sum()) == total
    assert (
        pd.read_excel(files["tables.xlsx"], "country", engine="openpyxl").query("year == 2020")["cases"].sum() == total
    )
    assert gpd.read_file(files["tables.gpkg"], layer="country")["cases_2020"].sum() == total
    assert "seasonality.nc" in files


@pytest.mark.parametrize(
    ("chunk", "question"),
    [
        ("cube.zarr/incidence_upper/c/0/0/0", "cube"),
        ("cube.zarr/cases/c/0/0/0", "series at"),
        ("cube.zarr/x/c/0", "cube"),
        ("seasonality.zarr/peak_month/c/0/0", "peaks"),
        ("members.zarr/cases/c/0/0/0", "strata"),
        ("members.zarr/unit/c/1/0", "strata"),
        ("model/**/values/c/0/0/0", "aggregate"),
    ],
)
def test_a_stored_chunk_that_was_cut_short_is_refused(tmp_path, chunk, question):
    run = mapcube.open_run(unpacked(EVERY_STAGE, tmp_path))
    for path in run.path.glob(chunk):
        path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(mapcube.InputError, match=r"damaged.*again in full"):
        np.asarray(ANSWERS[question][0](run))


def test_an_old_run_is_compared_and_pruned_like_a_new_one(stored, country):
    old = history.published(stored)
    assert old.is_whole
    (old.folder / "notes.txt").write_text("mine")
    new = country.add("model", field=False).run(output=stored)
    assert changes.moved_units(mapcube.open_run(old.folder), new)["change"].isna().all()
    assert "setting members: 5 -> 12" in changes.changed_sources(old.manifest, new.manifest)
    history.prune(stored, 1, None, [])
    assert [path.name for path in old.folder.rglob("*")] == ["notes.txt"]


def test_a_newer_format_is_refused_and_never_pruned(stored, country):
    path = mapcube.open_run(stored).path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(mapcube.InputError, match=f"has format {FORMAT_VERSION + 1}.*Upgrade mapcube"):
        mapcube.open_run(stored)
    with pytest.raises(mapcube.InputError, match="Upgrade mapcube"):
        country.run(output=stored)
    (stored / "latest.json").unlink()
    assert history.prune(stored, 0, None, []) == []


def test_nothing_stored_is_a_pickle(raked):
    for path in (path for path in raked[1].path.parents[1].rglob("*") if path.is_file()):
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as arrays:
                assert all(array.dtype != object for array in arrays.values())
        else:
            with pytest.raises((ValueError, MemoryError, OverflowError)):
                list(pickletools.genops(path.read_bytes()))
