import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.messages import InputError
from mapcube.population.hybrid import contributions, known_sum
from mapcube.population.scaling import OfficialTotals, scaling_factors
from mapcube.quantities.unit_frames import blend_weights

YEARS = [2010, 2011, 2014]
NAN = np.nan
COUNTRY = Level("country", np.array(["A", "B"]), np.array(["A", "B"]), np.array([0, 0, 0, 1]))
STATE = Level("state", np.array(list("wxyz")), np.array(list("wxyz")), np.arange(4))


def scaled(people, notes=None, **totals):
    official = [OfficialTotals("t.csv", level, np.array(by_unit, float)) for level, by_unit in totals.items()]
    return people * scaling_factors(
        Hierarchy((COUNTRY, STATE)), people, official, YEARS, [] if notes is None else notes
    )


@given(st.integers(0, 1000), st.integers(1995, 2015))
def test_the_hybrid_is_the_papers_when_sources_share_their_years(seed, year):
    rng, censuses = np.random.default_rng(seed), [2000, 2005, 2010]
    first, second = np.where(rng.random((2, 1, 4, 4)) < 0.4, np.nan, rng.random((2, 3, 4, 4)))
    plain = np.apply_along_axis(
        lambda by_census: np.interp(year, censuses, by_census), 0, np.where(np.isnan(first), second, first)
    )
    weights = blend_weights([year], censuses)[0]
    assert_allclose(known_sum(contributions([first, second], [weights, weights]), 0), plain)


def test_a_zero_has_priority_and_a_cell_in_one_census_only_grows_from_nobody():
    first, second = np.array([[[0, NAN]], [[0, 10]]]), np.array([[[7, NAN]]])
    assert_allclose(known_sum(contributions([first, second], [np.array([0.8, 0.2]), np.ones(1)]), 0), [[0, 2]])


@given(st.integers(0, 1000))
def test_totals_are_met_at_both_levels_and_proportions_kept(seed):
    rng = np.random.default_rng(seed)
    people, country = rng.uniform(1, 100, (4, 3)), rng.uniform(100, 200, (2, 3))
    state = np.vstack([rng.uniform(1, 90, 3), np.full((3, 3), NAN)])
    found = scaled(people, country=country, state=state)
    assert_allclose(COUNTRY.total(found), country, rtol=1e-13)
    assert_allclose(found[0], state[0], rtol=1e-13)
    assert_allclose(found[1] / found[2], people[1] / people[2])


def test_a_missing_year_takes_an_interpolated_factor():
    found = scaled(np.full((4, 3), 10.0), notes := [], country=[[30, NAN, 54], [NAN] * 3])
    assert_allclose(COUNTRY.total(found), [[30, 36, 54], [10, 10, 10]])
    assert "1 unit-year with no total" in notes[1]
    assert "no total for B" in notes[2]


def test_totals_that_cannot_be_met_or_look_wrong_are_named():
    people, unknown = np.full((4, 3), 10.0), [NAN] * 3
    with pytest.raises(InputError, match="nobody to scale in B in 2010"):
        scaled(people * [[1], [1], [1], [0]], country=[[30] * 3, [5] * 3])
    with pytest.raises(InputError, match="leave nobody for the rest of A in 2010"):
        scaled(people, country=[[30] * 3, unknown], state=[[40] * 3, unknown, unknown, unknown])
    found = scaled(people, notes := [], country=[[0.03] * 3, [11] * 3], state=[unknown, unknown, unknown, [12] * 3])
    assert_allclose(found[3], 12)
    assert "differs, for B in 2010 (11 against 12)" in " ".join(notes)
    assert "thousands" in " ".join(notes)
