"""Boundary files whose parts, ids or parents disagree."""

import struct

import geopandas as gpd
import pytest
from shapely import Polygon, box

from mapcube.geo.grid import Grid
from mapcube.geo.nesting import Outlines, nest
from mapcube.io.boundaries import BoundarySource, read_boundaries
from mapcube.messages import InputError

WORLD = Grid("EPSG:4326", -180, 90, 1, 1, 180, 360)
ROW = [box(x, 0, x + 1, 1) for x in range(4)]


def save(path, codes, shapes=ROW, **columns):
    gpd.GeoDataFrame({"code": list(codes), **columns}, geometry=shapes, crs=4326).to_file(path)
    return path


def read(path, separate=True, **settings):
    return read_boundaries(BoundarySource(str(path), "code", **settings), WORLD, notes := [], separate=separate), notes


@pytest.mark.parametrize("records", [3, 5])
def test_shapes_and_records_must_be_as_many(tmp_path, records):
    save(tmp_path / "a.shp", "abcd")
    save(tmp_path / "b.shp", "abcde"[:records], (2 * ROW)[:records])
    (tmp_path / "b.dbf").replace(tmp_path / "a.dbf")
    with pytest.raises(InputError, match=rf"4 shapes and the \.dbf {records} records"):
        read(tmp_path / "a.shp")


def with_names(folder, names):
    path = save(folder / "a.shp", "abcd", name=[f"name{number}____" for number in range(4)])
    (folder / "a.cpg").unlink()
    content = (folder / "a.dbf").read_bytes()
    for number, name in enumerate(names):
        content = content.replace(b"name%d____" % number, struct.pack("9s", name.ljust(9)))
    (folder / "a.dbf").write_bytes(content)
    return read(path, label="name")


def test_each_name_is_read_in_its_own_encoding(tmp_path):
    names = ["Avéra".encode("latin-1"), "Bālmu".encode(), "Cœur".encode("cp1252"), "Dāmbarāā".encode()]
    assert with_names(tmp_path, names)[0]["name"].tolist() == ["Avéra", "Bālmu", "Cœur", "Dāmbarā"]


def test_a_name_that_is_cut_within_a_letter_is_reported_and_spoils_no_other(tmp_path):
    units, (note,) = with_names(tmp_path, ["Bālmu".encode(), "Dāmbaraā".encode()])
    assert units["name"][0] == "Bālmu"
    assert "mbar" in note
    assert note.rank == "unranked"


@pytest.mark.parametrize(("name", "encoding"), [("Хатлон", "cp1251"), ("Cœur", "cp1252"), ("Pará", "utf-8")])
def test_a_declared_encoding_needs_no_note(tmp_path, name, encoding):
    frame = gpd.GeoDataFrame({"code": [name]}, geometry=ROW[:1], crs=4326)
    frame.to_file(tmp_path / "a.shp", encoding=encoding)
    units, notes = read(tmp_path / "a.shp")
    assert (units["unit_id"].tolist(), notes) == ([name], [])


def test_another_script_with_no_declared_encoding_is_reported(tmp_path):
    assert ".cpg" in with_names(tmp_path, ["Хатлон".encode("cp1251")])[1][0].remedy


@pytest.mark.parametrize(
    ("codes", "shapes", "reported"),
    [
        ("abca", ROW, True),
        ("aabc", ROW, False),  # neighbours
        ("aba", [ROW[0], ROW[1], box(0, 3, 1, 4)], False),  # an island
        ("aba", [ROW[0], ROW[1], box(2, 0, 2.1, 0.1)], False),  # a small exclave
    ],
)
def test_namesakes_with_other_units_between_them_are_reported(tmp_path, codes, shapes, reported):
    _, notes = read(save(tmp_path / "a.geojson", codes, shapes))
    assert ["between them (a)" in note and note.rank != "routine" for note in notes] == [True] * reported


def test_a_site_with_no_shape_is_left_out_aloud_and_an_admin_unit_is_refused(tmp_path):
    path = save(tmp_path / "a.geojson", "abcd", [*ROW[:2], None, Polygon()])
    with pytest.raises(InputError, match="`where`"):
        read(path)
    units, (note, *_) = read(path, separate=False)
    assert units["unit_id"].tolist() == ["a", "b"]
    assert "(c, d)" in note
    assert note.rank != "routine"


@pytest.mark.parametrize(("parents", "border", "stray"), [("EWEE", 2, "a (a) 100% outside E"), ("WWEE", 2.1, None)])
def test_a_parent_that_contradicts_the_outlines_stands_and_is_reported(tmp_path, parents, border, stray):
    regions, _ = read(save(tmp_path / "r.geojson", "WE", [box(0, 0, border, 1), box(border, 0, 4, 1)]))
    districts, _ = read(save(tmp_path / "d.geojson", "abcd", up=list(parents)), parent="up")
    hierarchy, _ = nest([Outlines("region", "r", regions), Outlines("district", "d", districts)], 0, notes := [])
    assert "".join(regions["unit_id"][hierarchy.ancestors(1, 0)]) == parents
    assert [stray in note for note in notes] == [True] * bool(stray)
