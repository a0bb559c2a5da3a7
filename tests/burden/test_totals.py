import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mapcube.burden.tables import Sums, unit_table
from mapcube.burden.totals import hold_below, raking_totals
from mapcube.cases import Cases, LevelCases, Periods
from mapcube.cases.bounds import members_between
from mapcube.geo.hierarchy import Hierarchy, Level

NAN = np.nan
PARENTS = Level("parent", np.array(["A", "B"]), np.array(["A", "B"]), np.array([0, 0, 1, 1]))
CHILDREN = Level("child", np.array(list("abcd")), np.array(list("abcd")), np.arange(4))


@given(st.floats(1e-3, 1e7), st.floats(0, 1), st.floats(1.001, 50), st.integers(1, 300))
def test_draws_are_centred_on_the_count_and_never_negative(count, below, above, members):
    draws = members_between(count * np.array([1, below, above]), np.arange(members))
    assert draws.mean() == pytest.approx(count)
    assert draws.min() >= 0


@given(st.floats(0.25, 0.75), st.floats(1, 300))
def test_draws_have_the_bounds_as_their_interval(place, width):
    lower = 1000 - place * width
    quantiles = np.quantile(
        members_between([1000, lower, lower + width], np.arange(100)), [0.025, 0.975], method="weibull"
    )
    np.testing.assert_allclose(quantiles, [lower, lower + width], rtol=1e-4)


def test_a_level_with_no_counts_takes_its_childrens_and_a_sum_of_missing_values_is_missing():
    cases = [np.full((3, 2, 1), NAN), np.array([[10, 30, 5, NAN], [8, NAN, NAN, NAN], [14, NAN, NAN, NAN]])[..., None]]
    cases = Cases(Hierarchy((PARENTS, CHILDREN)), Periods.of([2020]), tuple(map(LevelCases.of, cases)))
    parents, children = (raking_totals(cases, np.ones((4, 1)), 50, 1, k) for k in (0, 1))
    np.testing.assert_allclose(parents[0], children[0] + 30)
    assert parents[0].std() > 1
    assert np.isnan(parents[1]).all()
    nobody_in_d = np.array([[1], [1], [1], [0.0]])
    assert (raking_totals(cases, nobody_in_d, 50, 1, 0)[1] == 5).all()


def test_draws_above_imax_are_held_there_and_keep_their_mean():
    totals = np.array([[[2.0, 6.0, 13.0]]])
    assert hold_below(totals, np.array([[10.0]])) == 1
    np.testing.assert_allclose(totals[0, 0], [4, 7, 10], rtol=1e-5)


def test_intervals_come_from_each_members_sum():
    rising = np.linspace(0, 100, 81)[1:-1]
    cases = np.array([rising, 100 - rising, rising, rising])[:, None]
    people = np.full((4, 1), 500.0)
    table = unit_table(PARENTS, Sums(2 * people, people, people / 5, cases), [2020])
    np.testing.assert_allclose(table[["cases_lower", "cases", "cases_upper"]], [[100, 100, 100], [5, 100, 195]])
    assert table.loc[1, ["incidence_upper", "population_unstable"]].tolist() == pytest.approx([195, 800])


def test_an_interval_from_100_members_holds_a_further_draw_95_times_in_100():
    draws = np.random.default_rng(0).lognormal(size=(4, 5000, 101))
    people = np.ones((4, 5000))
    table = unit_table(CHILDREN, Sums(people, people, people, draws[..., 1:]), range(5000))
    further = draws[..., 0].ravel()
    assert ((table["cases_lower"] < further) & (further < table["cases_upper"])).mean() == pytest.approx(
        0.95, abs=0.005
    )
