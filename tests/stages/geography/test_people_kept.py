"""Nobody is lost to the run's grid, and the people who are left out are ranked by what that means."""

import geopandas as gpd
import numpy as np
import pytest
from shapely import box

from mapcube.runs.format import notes_of


def outside(run):
    return next(note for note in notes_of(run.manifest) if "outside every admin unit" in note)


@pytest.mark.parametrize("resolution", [0.5, 0.33])
def test_units_keep_their_people_on_a_coarser_grid(country, resolution):
    country.people[:, 3] *= 40  # towns along one side of a pixel
    country.raster("population", country.people)
    run = country.add("grid", resolution=resolution).run()
    expected = [country.people_in(shape) for shape in country.districts.values()]
    assert run.table("district").query("year == 2019")["population"].tolist() == pytest.approx(expected, rel=1e-4)
    again = run.aggregate(gpd.GeoDataFrame(geometry=list(country.districts.values()), crs=4326))
    assert again.query("year == 2019")["population"].tolist() == pytest.approx(expected, rel=1e-4)


def test_neighbours_are_no_alarm_but_a_hole_among_the_units_is(country):
    country.boundaries(**{name: shape & box(30.15, -1.75, 32.15, -0.2) for name, shape in country.districts.items()})
    assert outside(country.run()).rank == "routine"
    hole = box(30.7, -0.9, 31.1, -0.3)
    country.boundaries(d11=country.districts["d11"] - hole)
    inside, lost = sum(map(country.people_in, country.districts.values())), country.people_in(hole)
    assert outside(country.run()).share == pytest.approx(lost / (inside + lost), rel=1e-4)


def test_people_missed_on_a_raster_of_one_country_are_an_alarm(country):
    country.people[[0, -1]] = country.people[:, [0, -1]] = np.nan
    country.raster("population", country.people)
    country.boundaries(d00=box(30.4, -1.85, 30.63, -1.02))
    assert outside(country.run()).rank == "serious"
