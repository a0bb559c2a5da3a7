import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import Polygon, box

from mapcube.geo.grid import Grid
from mapcube.geo.polygons import tidy_polygons
from mapcube.messages import InputError

WORLD = Grid("EPSG:4326", -180, 90, 1, 1, 180, 360)
PACIFIC = Grid("EPSG:4326", 170, 0, 1, 1, 30, 20)


def tidy(shapes, grid=WORLD, crs=4326, separate=True):
    notes = []
    frame = gpd.GeoDataFrame({"unit_id": list(shapes)}, geometry=list(shapes.values()), crs=crs)
    result = tidy_polygons(frame, grid, "areas", notes, separate=separate)
    assert result.crs == grid.crs
    assert result.is_valid.all()
    assert list(frame.geometry) == list(shapes.values())
    return dict(zip(result["unit_id"], result.geometry, strict=True)), notes


def test_repairs_keep_all_the_area_and_are_reported_once():
    shapes, notes = tidy(
        {
            "bow tie": Polygon([(0, 0, 5), (2, 2, 5), (2, 0, 5), (0, 2, 5)]),
            "overlapping parts": shapely.MultiPolygon([box(3, 0, 5, 1), box(4, 0, 6, 1)]),
            "with a point": shapely.GeometryCollection([box(7, 0, 8, 1), shapely.Point(9, 9)]),
        }
    )
    assert [shape.area for shape in shapes.values()] == [2, 3, 1]
    assert not any(shape.has_z for shape in shapes.values())
    assert len(notes) == 2
    assert "2 shapes had invalid geometry" in notes[1]


def test_an_enclave_survives():
    areas = {"district": box(0, 0, 4, 4), "town": box(1, 1, 2, 2)}
    shapes, (note,) = tidy(areas)
    assert (shapes["district"].area, shapes["town"].area) == (15, 1)
    assert "district lost 6.25%" in note
    assert tidy(areas, separate=False) == (areas, [])


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (box(0, 0, 1, 1), r"wholly cover b \(by a\)"),
        (None, r"empty or has no area \(b\)"),
        (Polygon([(0, 0), (1, 1), (2, 2)]), r"empty or has no area \(b\)"),
        (shapely.Point(0, 0), "points or lines"),
        (box(5, 5, np.inf, 6), "not numbers"),
        (box(5e5, 8e6, 6e5, 9e6), "not longitude and latitude"),
    ],
)
def test_errors(shape, message):
    with pytest.raises(InputError, match=message):
        tidy({"a": box(0, 0, 1, 1), "b": shape})


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(2, 5)), min_size=1, max_size=7))
def test_separation_keeps_the_union_whatever_the_order(squares):
    # Each square is shifted a little further than the last, so most keep a part of their own.
    areas = {
        f"u{i}": box(x + i / 8, y + i / 8, x + i / 8 + side, y + i / 8 + side) for i, (x, y, side) in enumerate(squares)
    }
    try:
        shapes, _ = tidy(areas)
    except InputError:
        assert any(
            shape.within(shapely.union_all([other for other in areas.values() if other is not shape]))
            for shape in areas.values()
        )
        return
    backwards, _ = tidy(dict(reversed(areas.items())))
    assert sum(shape.area for shape in shapes.values()) == shapely.union_all(list(areas.values())).area
    assert all(shapes[unit].equals(backwards[unit]) and shapes[unit].within(areas[unit]) for unit in areas)


ACROSS = {
    "leaping": Polygon([(178, -18), (-179, -18), (-179, -16), (178, -16)]),
    "past 180": box(178, -18, 181, -16),
    "split": shapely.MultiPolygon([box(178, -18, 180, -16), box(-180, -18, -179, -16)]),
}


@pytest.mark.parametrize("drawn", ACROSS)
def test_across_180_degrees(drawn):
    assert tidy({"a": ACROSS[drawn]})[0]["a"].equals(ACROSS["split"])
    assert tidy({"a": ACROSS[drawn]}, PACIFIC)[0]["a"].equals(ACROSS["past 180"])


def test_a_hole_beyond_180_degrees():
    shape = Polygon(ACROSS["leaping"].exterior, [box(-179.75, -17.5, -179.25, -17).exterior])
    assert tidy({"a": shape}, PACIFIC)[0]["a"].area == 6 - 0.25


@pytest.mark.parametrize(
    "shape", [box(-180, -90, 180, 90), Polygon([(-180, -90), (-180, -70), (0, -60), (180, -70), (180, -90)])]
)
def test_shapes_that_span_the_world_are_left_alone(shape):
    assert tidy({"a": shape}) == ({"a": shape}, [])


def test_reprojection_keeps_area_across_180_degrees():
    square = box(7e5, 8e6, 9e5, 8.2e6)
    shapes, _ = tidy({"a": square}, crs=32760)
    assert len(shapes["a"].geoms) == 2
    back, _ = tidy(shapes, Grid("EPSG:32760", 7e5, 8.2e6, 1e3, 1e3, 200, 200))
    assert back["a"].symmetric_difference(square).area < 1e-4 * square.area
