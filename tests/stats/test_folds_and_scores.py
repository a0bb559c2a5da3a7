import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mapcube.cases import Cases, LevelCases, Periods
from mapcube.disaggregation.holdout import finest_units, new_counts
from mapcube.geo.grid import on_sphere
from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.stats.holdout import scores
from mapcube.stats.holdout.folds import interleaved_folds, random_folds, spatial_folds


@given(st.integers(2, 6), st.integers(0, 20), st.integers(0, 99))
def test_folds_are_balanced_keep_sites_whole_and_ignore_the_order_of_rows(folds, more, seed):
    rng, sites = np.random.default_rng(seed), folds + more
    points = np.tile(on_sphere(rng.uniform(175, 185, sites), rng.uniform(-5, 5, sites)), (2, 1))
    order = rng.permutation(2 * sites)
    for deal in (
        lambda places: random_folds(places, folds, seed),
        lambda places: spatial_folds(places, folds, folds, seed),
    ):
        fold = deal(points)
        assert (fold[:sites] == fold[sites:]).all()
        assert (deal(points[order]) == fold[order]).all()
        assert np.ptp(np.bincount(fold[:sites], minlength=folds)) <= 1
    assert set(spatial_folds(points, folds, 1000, seed)) == set(range(folds))
    assert (interleaved_folds(points, folds)[:sites] == np.arange(sites) % folds).all()


def test_spatial_folds_are_stretches_of_a_strip_across_180_degrees():
    fold = spatial_folds(on_sphere((np.linspace(170, 190, 40) + 180) % 360 - 180, np.arange(40) % 2), 4, 4, 1)
    assert np.flatnonzero(np.diff(fold)).tolist() == [9, 19, 29]


def test_scores_and_baselines_by_hand():
    observed, mean = np.array([0.0, 2, 4, 10]), np.array([1.0, 1, 6, 6])
    found = scores.scores(observed, np.column_stack([mean, observed, mean - 1, mean + 2]), np.ones(4))
    expected = {"rmse": 5.5**0.5, "mae": 2, "bias": -0.5, "log_rmse": 0, "coverage": 0.5, "interval_width": 3}
    expected |= {
        "correlation": stats.pearsonr(observed, mean)[0],
        "rank_correlation": stats.spearmanr(observed, mean)[0],
    }
    assert found == pytest.approx(expected)
    line, values = on_sphere(np.arange(8.0), np.zeros(8)), np.arange(8.0)
    near = scores.nearest_mean(line, values, np.r_[6, [1] * 7], line[[0, 7]])
    assert near[:, 0].tolist() == [1, 5]
    assert np.isnan(scores.scores(values[:2], near, np.ones(2))["coverage"])


@pytest.mark.parametrize(("log_sd", "overdispersion"), [(np.nan, 0), (np.nan, 0.5), (0.3, 0.5)])
def test_new_counts_follow_the_likelihood(log_sd, overdispersion):
    known = (
        stats.lognorm(0.3, scale=40) if log_sd > 0 else stats.nbinom(4, 4 / 44) if overdispersion else stats.poisson(40)
    )
    counts = new_counts(np.full(100_000, 40.0), log_sd, 1.0, overdispersion, 0.5, np.random.default_rng(0))
    assert (counts.mean(), counts.std()) == pytest.approx((known.mean(), known.std()), rel=0.015)


def test_a_held_out_unit_takes_its_ancestors_counts_with_it():
    of_leaf = [[0, 0, 0, 1], [0, 0, 1, 2], [0, 1, 2, -1]]
    levels = [Level("", *[np.arange(max(units) + 1).astype(str)] * 2, np.array(units)) for units in of_leaf]
    counted = [np.array(marks, bool) for marks in ([1, 1], [0, 1, 0], [1, 1, 0])]
    finest = finest_units(Hierarchy(tuple(levels)), counted)
    assert [np.flatnonzero(marks).tolist() for marks in finest] == [[1], [1], [0, 1]]
    ones = tuple(LevelCases.of(np.ones((3, len(level), 2))) for level in levels)
    cases = Cases(Hierarchy(tuple(levels)), Periods.of([2020, 2021]), ones)
    left = cases.without(np.arange(8).reshape(4, 2) == 2).figures
    assert [np.flatnonzero(np.isnan(counts[..., 0]).all(axis=0)).tolist() for counts in left] == [[0], [0], [1]]
    assert all(np.isfinite(counts[..., 1]).all() for counts in left)
