import datetime
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mapcube.covariates.indices import TASSELLED_CAP, evi, in_classes, spectral_index
from mapcube.covariates.schedule import Schedule
from mapcube.covariates.suitability import SPOROGONY, Cohorts, daily_survival
from mapcube.covariates.summaries import Moments, spatial_moments


def test_evi_by_hand_and_over_cloud():
    red, nir, blue = np.array([[0.05, 0.5, 0.5], [0.4, 0.55, 0.55], [0.04, 0.6, 0.9]])
    assert_allclose(evi(red, nir, blue), [0.875 / 1.4, np.nan, np.nan])


def test_the_tasselled_cap_is_a_rotation():
    axes = np.array(list(TASSELLED_CAP.values()))
    assert_allclose(axes @ axes.T, np.eye(2), atol=3e-3)  # as near as the published coefficients come
    assert spectral_index("tcb", np.full(7, 0.1)) == pytest.approx(0.25038)
    assert spectral_index("tcw", np.full(7, 0.1)) == pytest.approx(-0.05449)


def test_an_unknown_class_is_neither_in_nor_out():
    assert_array_equal(in_classes(np.array([1, 7, np.nan]), [1, 2]), [1, 0, np.nan])


def test_daily_survival():
    assert_allclose(daily_survival(np.array([25, 3, 41, -20.0])), [math.exp(-1 / 9.6), 0, 0, 0])


@pytest.mark.parametrize(
    ("index", "celsius", "incubation"),
    [("pf_suitability", 25, 13), ("pv_suitability", 25, 10), ("pf_suitability", 19, 37), ("pv_suitability", 19, 24)],
)
def test_suitability_at_a_steady_temperature_is_a_geometric_sum(index, celsius, incubation):
    p = math.exp(-1 / (-4.4 + 1.31 * celsius - 0.03 * celsius**2))
    found = Cohorts((1,), SPOROGONY[index]).advance(np.array([float(celsius)]), 40)
    assert_allclose(found, max((p**incubation - p**32) / (1 - p), 0))


@given(st.lists(st.integers(0, 44), min_size=1, max_size=8), st.integers(1, 12))
def test_suitability_follows_each_mosquito(temperatures, days):
    daily = np.array([temperatures[0]] * 31 + [t for t in temperatures for _ in range(days)], float)
    lives = [daily[-day - age : len(daily) - day] for day in range(days) for age in range(1, 32)]
    plain = sum(daily_survival(life).prod() for life in lives if np.maximum(life - 16, 0).sum() >= 111) / days
    cohorts = Cohorts((1,), SPOROGONY["pf_suitability"])
    found = [cohorts.advance(np.array([float(t)]), days) for t in temperatures]
    assert_allclose(found[-1], plain, atol=1e-12)


def test_mosquitoes_live_through_a_missing_temperature():
    cohorts = Cohorts((2,), SPOROGONY["pf_suitability"])
    found = [cohorts.advance(np.array([25.0, t]), 8) for t in (np.nan, 25, np.nan, 25)]
    assert_allclose([by_pixel[1] for by_pixel in found], np.array([np.nan, 1, np.nan, 1]) * found[0][0])


@given(st.integers(0, 1000))
def test_moments_are_numpys(seed):
    rng = np.random.default_rng(seed)
    layers = 300 + rng.normal(size=(9, 5))
    layers[2:][rng.random((7, 5)) < 0.4] = np.nan
    moments = Moments((5,))
    for layer in layers:
        moments.add(layer)
    assert_allclose([moments.mean, moments.sd], [np.nanmean(layers, 0), np.nanstd(layers, 0)])


def test_a_small_spread_about_a_large_mean_survives():
    fine = (300 + 0.01 * np.random.default_rng(0).normal(size=(4, 25))).astype("f4")
    assert_allclose(
        spatial_moments(fine, lambda cells: cells.mean(axis=2))[1], fine.astype(float).std(axis=1), rtol=1e-5
    )


def test_the_same_composite_is_found_across_leap_years():
    day = datetime.timedelta(1)
    schedule = Schedule([datetime.date(year, 1, 1) + 8 * k * day for year in range(2003, 2007) for k in range(46)])
    for date in schedule.in_year(2004):
        found = [(apart, other.year, other.timetuple().tm_yday) for apart, other in schedule.in_other_years(date)]
        day_of_year = date.timetuple().tm_yday
        assert found == [(1, 2005, day_of_year), (1, 2003, day_of_year), (2, 2006, day_of_year)]
    assert sum(map(schedule.duration, schedule.in_year(2004))) == 366
