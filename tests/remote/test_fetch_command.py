import hashlib
import json
import tomllib
import zipfile
from datetime import UTC, datetime

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from typer.testing import CliRunner

from mapcube.cli import app
from mapcube.messages import InputError
from mapcube.remote.addresses import sources
from mapcube.starter import write_config
from tests.remote.servers import LFS_POINTER, Reply, add_dem, as_json, geotiff

UNITS = gpd.GeoDataFrame(
    {"shapeID": ["a", "b"], "shapeName": ["Bo", "Béto"]},
    geometry=[shapely.box(-12.5, 8.2, -12, 8.7), shapely.box(-12, 8.2, -11.5, 8.7)],
    crs=4326,
)
RAIN = np.where(np.arange(200) < 50, -9999, np.arange(200.0)) * np.ones((200, 1))  # the sea, then a column's number


@pytest.fixture
def fetch(site, tmp_path):
    people, rain = geotiff(np.ones((10, 20)), -12.5, 8.7, 0.05), geotiff(RAIN, -15, 15, 0.05, "COG", blocksize=128)
    site.files |= {f"/{series}/sle_{year}.tif": people for series in ("pop", "earlier") for year in range(2010, 2031)}
    site.files |= {f"/chirps/2020.{month:02}.cog": rain for month in range(1, 13)}
    add_dem(site, [(-13, 8), (-12, 8)])
    about = {"boundaryLicense": "ODbL", "boundarySource": "Surveyors", "boundaryYearRepresented": "2017"}
    about |= {"boundaryType": "ADM1", "boundaryCanonical": "Districts", "gjDownloadURL": f"{site.url}/adm1"}
    site.files |= {"/gb/SLE/ALL/": as_json([about]), "/adm1": UNITS.to_json().encode()}
    line = ["--to", str(tmp_path / "study"), "--addresses", site.addresses(tmp_path / "addresses.toml")]

    def fetch(*more, country="SLE", years="2020", status=0):
        site.requests.clear()
        result = CliRunner().invoke(app, ["fetch", country, *line, "--years", years, *more])
        assert result.exit_code == status, result.output
        return result.output

    return fetch


ONLY_BOUNDARIES = ("--skip", "rain", "--skip", "elevation")


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()} - {".lock"}


def test_files_are_cut_recorded_and_fetched_once(fetch, site, tmp_path):
    assert "2 units at level 1" in fetch()
    study = tmp_path / "study"
    records = {
        f"{path.parent.name}/{name}": origin
        for path in study.glob("*/sources.json")
        for name, origin in json.loads(path.read_text("utf-8")).items()
    }
    assert len(records) == 16
    assert set(records) == {name for name in files(study) if not name.endswith("sources.json")}
    for name, origin in records.items():
        assert origin["sha256"] == hashlib.sha256((study / name).read_bytes()).hexdigest()
        assert all([origin["address"].startswith(site.url), origin["licence"], origin["credit"], origin["fetched"]])
    with rasterio.open(study / "rain/chirps3_2020-07.tif") as rain:
        assert max(rain.shape) < 30
        sea, land = (bands[0] for bands in rain.sample([(-12.52, 8.5), (-11.98, 8.5)]))
        assert (np.isnan(sea), land) == (True, 60)
    with rasterio.open(study / "elevation/copernicus_N08_W012.tif") as height:
        assert next(height.sample([(-11.746, 8.5)]))[0] == pytest.approx(2254, abs=5)
    fetch()
    assert site.requests == []
    (study / "population/worldpop_2020.tif").write_bytes(b"damaged")
    fetch()
    assert [request.path for request in site.requests] == ["/pop/sle_2020.tif"]


def test_init_knows_the_files_without_guessing(fetch, tmp_path):
    fetch()
    started = write_config(str(tmp_path / "study"))
    config = tomllib.loads((tmp_path / "study/mapcube.toml").read_text("utf-8"))
    assert (config["years"], config["population"]["units"]) == ("2020", "count")
    assert set(config["covariates"]) == {"rain", "elevation"}
    assert [[level[key] for key in ("name", "id", "label")] for level in config["levels"]] == [
        ["district", "shapeID", "shapeName"]
    ]
    assert [question for question in started.questions if not question.startswith("MISSING [[cases]]")] == []


def test_one_sources_failure_keeps_the_others_and_leaves_no_half_file(fetch, site, tmp_path):
    site.faults = {"/adm1": [Reply(200, LFS_POINTER)], "2020.03": [Reply(404)]}
    said = fetch(status=2)
    assert ("LFS pointer" in said, "2020.03.cog: the server has nothing" in said) == (True, True)
    assert {name for name in files(tmp_path / "study") if not name.endswith("sources.json")} == {
        *("population/worldpop_2020.tif", "elevation/copernicus_N08_W012.tif", "elevation/copernicus_N08_W013.tif"),
        *("rain/chirps3_2020-01.tif", "rain/chirps3_2020-02.tif"),
    }
    fetch()
    assert not [request for request in site.requests if "2020.01" in request.path or "pop" in request.path]


def test_a_population_raster_that_is_not_whole_is_refused(fetch, site, tmp_path):
    site.files["/pop/sle_2020.tif"] = site.files["/pop/sle_2020.tif"][:-100]
    assert "damaged or cut short" in fetch("--skip", "boundaries", status=1)
    assert files(tmp_path / "study") == set()


def test_the_last_month_of_rain_may_be_missing(fetch, site):
    year, month = divmod(12 * (now := datetime.now(UTC)).year + now.month - 2, 12)
    site.files |= {f"/chirps/{year}.{before + 1:02}.cog": site.files["/chirps/2020.01.cog"] for before in range(month)}
    site.files[f"/pop/sle_{year}.tif"] = site.files["/pop/sle_2020.tif"]
    assert f"no rain for {year}-{month + 1:02}" in fetch("--skip", "elevation", years=str(year))


def test_two_series_of_population_and_two_countries_are_never_mixed(fetch, site):
    assert "and so not 2014" in fetch(*ONLY_BOUNDARIES, years="2014,2021-2022")
    assert [request.path for request in site.requests if ".tif" in request.path] == [
        f"/pop/sle_{y}.tif" for y in (2015, 2021, 2022)
    ]
    assert "must not be mixed" in fetch(*ONLY_BOUNDARIES, years="2010-2012", status=2)
    assert "holds the files of SLE" in fetch(country="LBR", status=2)


@pytest.mark.parametrize(("shapes", "is_fetched"), [(UNITS.geometry, False), (UNITS.representative_point(), True)])
def test_the_folders_own_polygons_are_enough(fetch, tmp_path, shapes, is_fetched):
    (tmp_path / "study").mkdir()
    UNITS.set_geometry(shapes).to_file(tmp_path / "study/own.gpkg")
    fetch(*ONLY_BOUNDARIES)
    assert (tmp_path / "study/boundaries").exists() == is_fetched


def test_a_users_file_is_never_replaced(fetch, tmp_path):
    (mine := tmp_path / "study/population/worldpop_2020.tif").parent.mkdir(parents=True)
    mine.write_bytes(b"mine")
    assert "so it is kept" in fetch(status=2)
    assert mine.read_bytes() == b"mine"


def zipped(folder, layers):
    folder.mkdir()
    for name, units in layers.items():
        units.to_file(folder / f"{name}.shp")
    with zipfile.ZipFile(path := folder.with_suffix(".zip"), "w") as archive:
        for file in folder.iterdir():
            archive.write(file, file.name)
    return path.read_bytes()


def test_hdx_with_every_level_in_one_zip(fetch, site, tmp_path):
    first = UNITS.set_axis(["adm1_pcode", "adm1_name", "geometry"], axis=1)
    second = first.assign(adm2_pcode=["a1", "b1"], adm2_name="x").to_crs(32629)
    layers = {"sle_admin0": first, "sle_admin1": first, "sle_admin2": second, "sle_admin2_em": second[:1]}
    site.files["/all"] = zipped(tmp_path / "all", layers)
    resources = [{"name": "sle_admin_boundaries.shp.zip", "format": "SHP", "url": f"{site.url}/all"}]
    site.files["/hdx"] = as_json({"result": {"license_title": "BY", "dataset_source": "NSO", "resources": resources}})
    fetch("--boundaries", "hdx", *ONLY_BOUNDARIES)
    record = json.loads((tmp_path / "study/boundaries/sources.json").read_text())
    assert [record["adm2.geojson"][key] for key in ("id", "parent", "units")] == ["adm2_pcode", "adm1_pcode", 2]
    assert gpd.read_file(tmp_path / "study/boundaries/adm2.geojson").total_bounds == pytest.approx(UNITS.total_bounds)
    fetch(*ONLY_BOUNDARIES)
    assert site.requests == []


def test_the_recorded_catalogues(fetch, site, tmp_path, data):
    replies = data / "service_replies"
    catalogue = json.loads((replies / "geoboundaries/gbOpen_SLE_ALL.json").read_text())
    site.files["/gb/SLE/ALL/"] = as_json([entry | {"gjDownloadURL": f"{site.url}/adm1"} for entry in catalogue])
    fetch(*ONLY_BOUNDARIES)
    record = json.loads((tmp_path / "study/boundaries/sources.json").read_text())
    assert [origin["called"] for origin in record.values()] == ["Province", "Districts", "Chiefdoms"]
    assert "CC BY 3.0 IGO" in record["adm2.geojson"]["licence"]

    result = json.loads((replies / "hdx/dataset-cod-ab-caf.json").read_text())
    for resource in result["resources"]:
        resource["url"] = f"{site.url}/{resource['name']}"
    for depth in (1, 2):
        name = f"caf_admbnda_adm{depth}_200k_sigcaf_reach_itos_v2"
        units = UNITS.set_axis([f"ADM{depth}_PCODE", f"ADM{depth}_FR", "geometry"], axis=1)
        site.files[f"/{name}.zip"] = zipped(tmp_path / name, {name: units})
    site.files["/hdx"] = as_json({"success": True, "result": result})
    fetch("--boundaries", "hdx", "--depth", "2", *ONLY_BOUNDARIES)
    assert len(site.requests) == 3
    assert files(tmp_path / "study/boundaries") == {"adm1.geojson", "adm2.geojson", "sources.json"}
    assert json.loads((tmp_path / "study/boundaries/sources.json").read_text())["adm2.geojson"]["label"] == "ADM2_FR"
    fetch("--depth", "2", *ONLY_BOUNDARIES)
    assert site.requests == []


def test_bad_arguments_ask_nothing(fetch, site):
    assert "not a country" in fetch(country="XYZ", status=2)
    assert "--years" in fetch(years="last", status=2)
    assert "--dhis2" in fetch("--level", "4", status=2)
    assert site.requests == []


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[rain]", "not a source"),
        ("[chirps]\nurl = 'x'", "cannot have url"),
        ("[chirps]\naddress = 'http://127.0.0.1/{year}.tif'", r"slots must be: \{month\}, \{year\}"),
        ("[chirps", "not valid TOML"),
    ],
)
def test_a_bad_table_of_addresses(tmp_path, text, said):
    (path := tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError, match=said):
        sources(str(path))
