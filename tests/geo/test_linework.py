"""The quick ways with outlines, against plain overlays."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from mapcube.geo.linework import earlier_overlaps, simplified, union, without

LAND = shapely.box(0, 0, 4, 4)


def cells(seed, mismatch=0.0):
    """Units with winding borders. With a `mismatch`, each is moved a little."""
    rng = np.random.default_rng(seed)
    plain = shapely.get_parts(shapely.voronoi_polygons(shapely.MultiPoint(rng.uniform(0, 4, (9, 2))), extend_to=LAND))
    lines = shapely.union_all(shapely.boundary(shapely.intersection(plain, LAND)), grid_size=1e-6)
    lines = shapely.transform(shapely.segmentize(lines, 0.05), lambda p: p + 0.03 * np.sin(9 * p[:, ::-1]))
    shapes = shapely.get_parts(shapely.polygonize([lines]))
    return shapely.make_valid([shapely.affinity.translate(shape, *rng.normal(0, mismatch, 2)) for shape in shapes])


@given(st.integers(0, 99), st.sampled_from([0.0, 0.02]), st.booleans())
def test_unions_and_differences_are_those_of_an_overlay(seed, mismatch, repeats):
    shapes = cells(seed, mismatch)
    shapes = np.append(shapes, shapes[0]) if repeats else shapes[1:]
    whole = shapely.union_all(shapes)
    assert union(shapes).symmetric_difference(whole).area < 1e-9
    assert without(LAND, shapes).symmetric_difference(LAND.difference(whole)).area < 1e-9


def test_only_shapes_that_share_area_overlap():
    shapes = shapely.box([0, 1, 0.5, 9], 0, [1, 2, 1.5, 10], 1)
    assert [others.tolist() for others in earlier_overlaps(shapes)] == [[], [], [0, 1], []]


@given(st.integers(0, 99), st.sampled_from([0.005, 0.02, 0.05]))
def test_simplified_neighbours_leave_no_gap_and_no_overlap(seed, tolerance):
    shapes = cells(seed)
    found = simplified(shapes, tolerance * np.linspace(0.5, 1, len(shapes)))
    whole = shapely.union_all(found)
    assert shapely.is_valid(found).all()
    assert whole.geom_type == "Polygon"
    assert not whole.interiors
    assert shapely.area(found).sum() == pytest.approx(whole.area, rel=1e-9)
    assert shapely.hausdorff_distance(shapes, found).max() < 2 * tolerance
    assert shapely.get_num_coordinates(found).sum() < 0.8 * shapely.get_num_coordinates(shapes).sum()


def test_a_tiny_enclave_keeps_its_place_and_an_islet_goes():
    town, islet = shapely.Point(2, 2).buffer(0.01), shapely.Point(5, 5).buffer(0.01)
    around, kept, none = simplified(np.array([LAND.difference(town).union(islet), town, shapely.Polygon()]), 0.1)
    assert kept.area > town.area / 2
    assert around.area + kept.area == pytest.approx(LAND.area, rel=1e-12)
    assert none.is_empty
