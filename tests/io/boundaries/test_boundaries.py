import gzip
import json
import shutil

import fsspec
import geopandas as gpd
import pandas as pd
import pytest
from shapely import box

from mapcube.geo.grid import Grid
from mapcube.io.boundaries import BoundarySource, is_boundary_file, read_attributes, read_boundaries
from mapcube.messages import InputError

WORLD = Grid("EPSG:4326", -180, 90, 1, 1, 180, 360)
UNITS = gpd.GeoDataFrame(
    {"Code": ["0012", "NA", "0012"], "Name": ["Pará", "Namibia", "Pará"], "Up": [12.0, None, 12.0]},
    geometry=[box(45, -20, 46, -19), box(47, -20, 48, -19), box(46, -20, 47, -19)],
    crs=4326,
)


def read(path, notes=None, **settings):
    return read_boundaries(
        BoundarySource(str(path), **{"id": "code", **settings}), WORLD, [] if notes is None else notes
    )


def save(folder, name, frame=UNITS):
    path = folder / name
    if name.endswith(".parquet"):
        frame.to_parquet(path)
    elif name.endswith(".gz"):
        path.write_bytes(gzip.compress(frame.to_json().encode()))
    elif name.endswith(".zip"):
        (folder / "inner/deep").mkdir(parents=True)
        frame.to_file(folder / "inner/deep/a.shp")
        shutil.make_archive(str(folder / path.stem), "zip", folder / "inner")
    else:
        frame.to_file(path, driver="GeoJSON" if name.endswith("json") else None)
    return path


def assert_units(units):
    assert units.drop(columns="geometry").to_dict("list") == {
        "unit_id": ["0012", "NA"],
        "name": ["Pará", "Namibia"],
        "parent_id": ["12", None],
    }
    for shape, expected in zip(units.geometry, [box(45, -20, 47, -19), box(47, -20, 48, -19)], strict=True):
        assert shape.symmetric_difference(expected).area < 0.01


@pytest.mark.parametrize("name", ["a.shp", "a.geojson", "a.json", "a.json.gz", "a.gpkg", "a.parquet", "a.zip"])
def test_formats_on_disk_and_by_url(tmp_path, name):
    path = save(tmp_path, name)
    files = {f"/{tmp_path.name}/{file.name}": file.read_bytes() for file in tmp_path.glob("a.*")}
    fsspec.filesystem("memory").pipe(files)
    for where in (str(path), f"memory://{tmp_path.name}/{name}"):
        assert is_boundary_file(where)
        assert_units(read(where, id=" CODE ", label="name", parent="up"))
        assert list(read_attributes(where, None, [])["Code"]) == ["0012", "NA", "0012"]
        assert "geometry" not in read_attributes(where, None, [])


def test_tables_are_not_boundaries(tmp_path):
    table = pd.DataFrame({"type": ["Features"]})
    table.to_parquet(tmp_path / "a.parquet")
    table.to_json(tmp_path / "a.json")
    table.to_csv(tmp_path / "a.csv.zip")
    assert not any(is_boundary_file(str(path)) for path in tmp_path.iterdir())


def test_a_unit_split_over_files_in_different_crs(tmp_path):
    save(tmp_path, "a.shp", UNITS[:2])
    save(tmp_path, "b.gpkg", UNITS[2:].to_crs(32738).rename(columns=str.lower))
    assert_units(read(tmp_path / "*", label="name", parent="up"))


def test_ids_that_are_shared_by_accident_are_reported(tmp_path):
    save(tmp_path, "a.geojson", UNITS.assign(Code=["1", "-99", "-99"]))
    save(tmp_path, "b.geojson", UNITS[:1].assign(Code="1", geometry=[box(0, 0, 1, 1)]))
    assert list(read(tmp_path / "*.geojson", notes := [])["unit_id"]) == ["1", "-99"]
    assert "joined 1 unit from several files (1)" in notes[0]
    assert "2 features with code = -99" in notes[1]


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson"])
def test_too_many_features(tmp_path, monkeypatch, name):
    monkeypatch.setattr("mapcube.io.limits.MOST_FEATURES", 2)
    with pytest.raises(InputError, match=r"has 3 features, and the limit is 2\. Use a coarser level"):
        read(save(tmp_path, name))


def test_projected_coordinates_with_no_crs(tmp_path):
    save(tmp_path, "a.shp", UNITS.to_crs(32738))
    (tmp_path / "a.prj").unlink()
    (tmp_path / "a.json").write_text(UNITS.to_crs(32738).set_crs(None, allow_override=True).to_json())
    for name in ("a.shp", "a.json"):
        with pytest.raises(InputError, match="Set `crs`"):
            read(tmp_path / name)
        assert_units(read(tmp_path / name, label="name", parent="up", crs="EPSG:32738"))


@pytest.mark.parametrize("encoding", ["utf-8", "latin1"])
@pytest.mark.parametrize("cpg", [None, "UTF-8"])
def test_shapefile_text_with_a_missing_or_wrong_code_page(tmp_path, encoding, cpg):
    UNITS.to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    if cpg:
        (tmp_path / "a.cpg").write_text(cpg)
    assert_units(read(tmp_path / "a.shp", label="name", parent="up"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_encodings(tmp_path, encoding):
    (tmp_path / "a.json").write_text(UNITS.to_json(ensure_ascii=False), encoding=encoding)
    assert is_boundary_file(str(tmp_path / "a.json"))
    assert_units(read(tmp_path / "a.json", label="name", parent="up"))


def test_geojson_feature_ids_and_unclosed_rings(tmp_path):
    features = [
        {
            "type": "Feature",
            "id": unit,
            "geometry": {"type": "Polygon", "coordinates": [[[x, 0], [x + 1, 0, 9], [x, 1]]]},
        }
        for x, unit in enumerate([7, 7, 2**60 + 1, "01-02-03"])
    ]
    (tmp_path / "a.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    units = read(tmp_path / "a.json", id="id")
    assert list(units["name"]) == ["7", str(2**60 + 1), "01-02-03"]
    assert [shape.area for shape in units.geometry] == [1, 0.5, 0.5]


def test_layers(tmp_path):
    UNITS.to_file(tmp_path / "a.gpkg", layer="adm1")
    UNITS[1:2].to_file(tmp_path / "a.gpkg", layer="adm2")
    with pytest.raises(InputError, match="Set `layer` to one of adm1, adm2"):
        read(tmp_path / "a.gpkg")
    assert list(read(tmp_path / "a.gpkg", layer="ADM2")["unit_id"]) == ["NA"]


def test_where(tmp_path):
    notes = []
    assert list(read(save(tmp_path, "a.shp"), notes, where={"up": ["12"]})["unit_id"]) == ["0012"]
    assert notes == ["a.shp: `where` kept 2 of 3 features."]


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (UNITS, {"label": "nom"}, "no column 'nom'. Set `label` to one of those present: Code, Name, Up"),
        (UNITS, {"id": "up"}, r"empty in 1 feature \(counting from 1: 2\)"),
        (UNITS, {"where": {"name": ["Namibia", "Para"]}}, "no feature has name = 'Para'.*Pará"),
        (UNITS, {"crs": "nonsense"}, "not a known CRS"),
        (UNITS.assign(Up=[1, 2, 3]), {"parent": "up"}, r"differ in up \(0012\)"),
        (UNITS.set_geometry(UNITS.boundary), {}, "points or lines"),
        (UNITS.set_geometry([box(0, 0, 1, 1), None, None], crs=4326), {}, r"no area \(NA\)"),
        (UNITS[:0], {}, "no features"),
    ],
)
def test_errors(tmp_path, frame, settings, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, "a.gpkg", frame), **settings)


@pytest.mark.parametrize("name", ["a.shp", "a.dbf", "a.shx", "a.geojson", "a.gpkg", "a.parquet", "a.zip"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.9])
def test_a_truncated_file_is_an_input_error(tmp_path, name, kept):
    path, damaged = save(tmp_path, "a.shp" if name in ("a.dbf", "a.shx") else name), tmp_path / name
    damaged.write_bytes(damaged.read_bytes()[: int(kept * damaged.stat().st_size)])
    with pytest.raises(InputError, match=path.name):
        read(path)


@pytest.mark.parametrize(
    ("path", "column", "count"),
    [
        ("mdg_disaggregation/shapes/mdg_shapes.shp", "ID_1", 22),
        ("mdg_disaggregation/shapes/mdg_shapes.shp", "ID_2", 109),
        ("bra_amazon_vivax/municipalities/*.json", "id", 807),
        ("bra_amazon_vivax/states/01_estados_aml.shp", "cod_stt", 9),
        ("global_base/ne_50m_admin_0_countries.zip", "ADM0_A3", 242),
    ],
)
def test_public_boundaries(data, path, column, count):
    units = read(data / path, id=column)
    assert len(units) == count
    assert units.is_valid.all()


def test_public_topojson(data):
    path = data / "global_base/ne_10m_admin_1_states_provinces.topo.json.gz"
    notes = []
    assert len(read(path, notes, id="iso_3166_2", where={"adm0_a3": ["MDG"]})) == 6
    assert "dropped 2 features with every attribute empty" in notes[0]
