import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import box

from mapcube.geo.grid import Grid
from mapcube.geo.nesting import Outlines, nest
from mapcube.geo.zones import cover, occupied_tiles
from mapcube.messages import InputError

GRID = Grid("EPSG:4326", 10.0, 5.0, 0.5, 0.5, 10, 12)


@given(st.floats(9, 17), st.floats(-1, 6), st.floats(0.001, 3), st.integers(2, 12))
def test_fractions_are_the_areas_of_overlap_for_any_tiling(x, y, radius, size):
    shape = shapely.Point(x, y).buffer(radius)
    found = np.zeros(GRID.shape)
    for tile in occupied_tiles(np.array([shape]), GRID, size):
        window = GRID.tile_grid(tile, size)
        pieces = cover(np.array([shape]), window)
        found[GRID.tile_slices(tile, size)] = np.bincount(
            pieces.pixel, pieces.fraction, found[GRID.tile_slices(tile, size)].size
        ).reshape(window.shape)
    across, down = np.meshgrid(GRID.x, GRID.y)
    cells = box(across - 0.25, down - 0.25, across + 0.25, down + 0.25)
    np.testing.assert_allclose(found, shapely.area(shapely.intersection(cells, shape)) / 0.25, rtol=1e-6, atol=1e-8)


def test_cell_areas_are_true():
    assert Grid("EPSG:4326", -180, 90, 2, 2, 90, 180).cell_area_km2().sum() == pytest.approx(510.0656e6, rel=1e-6)
    assert Grid("EPSG:6933", 0, 4e6, 5000, 5000, 2, 2).cell_area_km2() == pytest.approx(25, rel=0.005)


def outlines(name, parents=None, **shapes):
    columns = {"unit_id": list(shapes), "name": list(shapes), "parent_id": parents or [None] * len(shapes)}
    return Outlines(name, f"{name}.shp", gpd.GeoDataFrame(columns, geometry=list(shapes.values())))


TOP = outlines("top", west=box(0, 0, 4, 4), east=box(4, 0, 8, 4))


def parents_of(hierarchy):
    return dict(zip(hierarchy.levels[1].ids, hierarchy.levels[0].ids[hierarchy.ancestors(1, 0)], strict=True))


def test_a_child_belongs_to_the_parent_that_it_overlaps_most_unless_its_id_is_given():
    shapes = {"a": box(0, 0, 3, 4), "b": box(3, 0, 6, 4), "c": box(6, 0, 8, 4)}
    assert parents_of(nest([TOP, outlines("low", **shapes)], 1, [])[0]) == {"a": "west", "b": "east", "c": "east"}
    assert parents_of(nest([TOP, outlines("low", [None, "west", None], **shapes)], 1, [])[0])["b"] == "west"


def test_what_children_leave_of_a_parent_is_a_leaf_of_its_own():
    hierarchy, polygons = nest([TOP, outlines("low", a=box(0, 0, 1, 4))], 1, [])
    assert hierarchy.levels[0].total(shapely.area(polygons)).tolist() == [16, 16]
    assert shapely.area(polygons[hierarchy.remainders(0)]).tolist() == [12]


def test_an_island_takes_the_nearest_parent_and_a_distant_unit_is_refused():
    notes = []
    assert parents_of(nest([TOP, outlines("low", isle=box(8.5, 0, 9, 1))], 1, notes)[0]) == {"isle": "east"}
    assert "isle" in notes[0]
    with pytest.raises(InputError, match=r"low.shp.*far \(far\).*`parent`"):
        nest([TOP, outlines("low", far=box(20, 0, 21, 1))], 1, [])
    with pytest.raises(InputError, match=r"low.shp.*north"):
        nest([TOP, outlines("low", ["north"], a=box(0, 0, 1, 1))], 1, [])
