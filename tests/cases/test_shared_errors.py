from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mapcube.burden.member_factors import by_leaf
from mapcube.burden.totals import raking_totals
from mapcube.cases import Cases, LevelCases, Meaning, Periods
from mapcube.cases.bounds import members_between
from mapcube.cases.shared_errors import Adjustment, scores
from mapcube.geo.hierarchy import Hierarchy, Level

BOUNDS = np.array([1.5, 1, 2])[:, None, None]


def divided(units):
    ids = np.arange(units).astype(str)
    return Hierarchy(
        (Level("country", ids[:1], ids[:1], np.zeros(units, int)), Level("unit", ids, ids, np.arange(units)))
    )


@given(st.floats(0.25, 0.75), st.integers(0, 99))
def test_draws_keep_their_estimate_and_rank_as_their_source(place, seed):
    order = scores(seed, "survey", 100)
    draws = members_between(np.array([100, 100 - 60 * place, 160 - 60 * place]), order)
    assert draws.mean() == pytest.approx(100)
    assert np.quantile(draws, 0.975, method="weibull") == pytest.approx(160 - 60 * place)
    assert (np.diff(draws[np.argsort(order)]) > 0).all()


@given(st.integers(1, 40))
def test_adding_up_units_does_not_shrink_the_error_that_they_share(units):
    cases = BOUNDS * np.full((units, 1), 1000 / units)
    shared = LevelCases.of(cases, adjustment=Adjustment.from_bounds(cases, partial(scores, 1, "survey")))
    of_units = Cases.blank(divided(units), Periods.of([2020])).overlaid(1, shared, Meaning())
    totals = raking_totals(of_units, np.ones((units, 1)), 100, 1, 0)
    np.testing.assert_allclose(np.quantile(totals, [0.025, 0.975], method="weibull"), [1000, 2000], rtol=1e-4)


def test_a_zero_has_its_units_offset_and_a_raw_count_has_none():
    cases = BOUNDS * [[10.0, 0], [7, 7]]
    cases[1:, 1] = np.nan
    np.testing.assert_allclose(Adjustment.from_bounds(cases, np.zeros).offset, [[1.5, 1.5], [np.nan] * 2])


def test_a_leaf_without_a_count_takes_its_nearest_years_factor_or_else_its_siblings():
    count = np.array([[5, np.nan], [5, 5], [np.nan, np.nan]])
    factors = np.array([[[0.8, 1.2], [9, 9]], [[0.6, 1.4], [np.nan, np.nan]], [[9, 9], [9, 9]]])
    found = by_leaf(divided(3), [np.full((3, 1, 2), np.nan), BOUNDS * count], {1: factors}, np.arange(3))
    np.testing.assert_allclose(found[..., 0], [[0.8, 0.8], [0.6, 1], [0.7, 0.9]], rtol=1e-6)
