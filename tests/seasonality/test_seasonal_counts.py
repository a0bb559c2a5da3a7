"""The model of counts, against SciPy's distributions, dense algebra and simulated truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mapcube.geo.grid import on_sphere
from mapcube.seasonality.count_model import model_for
from mapcube.seasonality.counts import USUAL_DISPERSION, Counts, dormant, raw_shares
from mapcube.seasonality.model import Sites, mesh_for
from mapcube.seasonality.summaries import summarise
from mapcube.stats.cyclic import Cyclic, Several, spectrum
from mapcube.stats.factors.dissection import DissectedCholesky
from mapcube.stats.priors import PenalisedSd
from validation.seasonal_counts import bell, fitted_shares, four_months, real_data, reported, scores


def negative_binomial(mean, dispersion, rng):
    return rng.poisson(mean * rng.gamma(dispersion**-2, dispersion**2, mean.shape)).astype(float)


def test_the_likelihood_is_scipys_summed_over_years():
    counts = Counts.of(reported(bell(np.arange(4), 2), 300, np.random.default_rng(0)))
    likelihood, (month, site) = counts.likelihood(), np.nonzero(counts.observed)

    def scipys(predictor):
        mean, size = np.exp(predictor)[:, None] * counts.level[site], counts.dispersion[site, None] ** -2
        return np.nansum(stats.nbinom.logpmf(counts.cases[month, site], size, size / (size + mean)), axis=1)

    at, step = np.cos(np.arange(len(site))), 1e-3
    value, score, weight = likelihood.terms(at, np.empty(0))
    np.testing.assert_allclose(value - likelihood.terms(0 * at, np.empty(0))[0], scipys(at) - scipys(0 * at), atol=1e-7)
    np.testing.assert_allclose(score, (scipys(at + step) - scipys(at - step)) / (2 * step), atol=1e-3)
    np.testing.assert_allclose(weight, (2 * scipys(at) - scipys(at + step) - scipys(at - step)) / step**2, rtol=1e-3)


def test_each_sites_dispersion_is_recovered():
    rng, true = np.random.default_rng(0), np.repeat([0.1, 0.5], 60)
    mean = 2000 * bell(rng.uniform(0, 12, 120), 2)[..., None] * rng.lognormal(0, 0.5, (120, 4))
    found = Counts.of(negative_binomial(mean, true[:, None], rng)).dispersion
    assert np.median(found.reshape(2, -1), axis=1) == pytest.approx([0.1, 0.5], rel=0.2)


def test_noise_that_all_sites_share_does_not_average_out():
    rng = np.random.default_rng(0)
    weather, mean = rng.normal(0, 0.2, (12, 1, 5)), np.broadcast_to(1000 * bell(7, 2)[..., None], (12, 100, 5))
    shared, apart = (Counts.of(negative_binomial(expected, 0.2, rng)) for expected in (mean * np.exp(weather), mean))
    of_mean = np.sqrt((weather - weather.mean(axis=0)).var(axis=2, ddof=1).mean() / 5)
    assert np.sqrt((shared.anomalies**2).sum(axis=1).mean()) == pytest.approx(of_mean, rel=0.15)
    assert np.sqrt((apart.anomalies**2).sum(axis=1).mean()) < 0.01


def test_missing_reports_in_a_heavy_year_do_not_tilt_the_shares():
    cases = bell(7, 2)[..., None] * [100, 1000, 300]
    cases[5:8, 0, 1] = np.nan
    np.testing.assert_allclose(raw_shares(cases), bell(7, 2), atol=1e-3)


def test_the_halves_of_a_financial_year_keep_their_season():
    cases = np.repeat(1000 * bell(9, 2)[..., None], 2, axis=2)
    cases[:6, :, 0] = cases[6:, :, 1] = np.nan
    assert Counts.of(cases).dispersion == pytest.approx(USUAL_DISPERSION)
    assert four_months(fitted_shares(cases, members=20).mean(axis=2)) == pytest.approx(
        four_months(bell(9, 2)), abs=0.07
    )


def test_zeros_before_a_busy_site_opens_are_no_season_but_those_of_a_dry_season_are():
    late, dry, rare, skipped = np.zeros((4, 36))
    late[20:], dry[np.arange(36) % 12 == 8], rare[20], skipped[[7, 8, 31, 32]] = 80, 500, 9, 200
    found = dormant(np.array([late, dry, rare, skipped]).reshape(4, 3, 12).transpose(2, 0, 1))
    assert found.sum(axis=(0, 2)).tolist() == [20, 0, 0, 0]


@given(arrays(float, (12, 3, 2), elements=st.sampled_from([np.nan, 0, 0.5, 3, 1e6])))
def test_any_counts_give_a_finite_likelihood_and_shares_that_add_up(cases):
    counts, total = Counts.of(cases), raw_shares(cases).sum(axis=0)
    assert np.isfinite(counts.likelihood().terms(np.zeros(counts.observed.sum()), np.empty(0))).all()
    assert np.isfinite(counts.anomalies).all()
    np.testing.assert_allclose(total[np.isfinite(total)], 1)


def test_a_cyclic_effect_favours_no_month():
    effect = Cyclic(np.full((2, 12), 0.1), [spectrum(3)], Several([PenalisedSd(1, 0.1)])).given(np.log([0.5]))
    covariance = np.linalg.inv(effect.precision().toarray())
    np.testing.assert_allclose(covariance.diagonal(), 0.1 + 0.5**2)
    np.testing.assert_allclose(covariance[11, :12], np.roll(covariance[0, :12], 11), atol=1e-12)
    np.testing.assert_allclose(effect.covariance_times(np.eye(24)[3]), covariance[3], atol=1e-12)
    assert effect.log_determinant() == pytest.approx(-np.linalg.slogdet(covariance)[1])


@pytest.mark.parametrize("located", [0, 25])
def test_the_dissected_factor_agrees_with_a_dense_one(located):
    rng, unlocated = np.random.default_rng(0), np.arange(40) >= located
    points = np.where(unlocated[:, None], np.nan, on_sphere(*rng.uniform(0, 2, (2, 40))))
    counts, terms = Counts.of(reported(bell(np.arange(40), 2), 300, rng)), rng.standard_normal((12, 40, 2))
    sites = Sites(points, counts, terms, np.arange(40) % 4 - 1, unlocated)
    model = model_for(sites, mesh_for(points, 100, 100) if located else None, [0, 1]).model
    design, theta = model.predict.design, np.concatenate([prior.start for prior in model.hyperpriors])
    matrix = (model.given(theta).prior.precision() + design.T @ design).tocsr()
    factor, right = DissectedCholesky(matrix, model.dissection), np.cos(np.arange(matrix.shape[0]))
    np.testing.assert_allclose(matrix @ factor.solve(right), right, atol=1e-6)


@pytest.mark.parametrize("yearly", [15, 10_000])
def test_the_four_month_share_is_unbiased_and_its_interval_holds(yearly):
    """One country without coordinates, so with wider bounds than validation/seasonal_counts.py finds."""
    rng = np.random.default_rng(1)
    truth = bell(rng.normal(8, 0.5, 100), 2 * rng.lognormal(0, 0.2, 100))
    found, true = summarise(fitted_shares(reported(truth, yearly, rng), members=40)), four_months(truth)
    assert abs((found["window_share"] - true).mean()) < 0.025
    assert ((found["window_share_lower"] <= true) & (true <= found["window_share_upper"])).mean() > 0.85


def test_a_large_site_keeps_its_peak_and_its_share_among_contrary_small_ones():
    is_large = np.arange(80) == 0
    truth = bell(np.where(is_large, 7, 11), 2.5)
    cases = reported(truth, np.where(is_large, 900, 30), np.random.default_rng(0))
    found = summarise(fitted_shares(cases, members=20))
    assert found["peak_month"] == pytest.approx(np.where(is_large, 7, 11), abs=0.5)
    assert found["smc_probability"][0] > 0.9


def test_only_a_curve_that_the_counts_rule_out_is_contradicted():
    cases = reported(bell(np.full(3, 7), 2), np.array([2000, 2000, 1]), np.random.default_rng(0))
    assert Counts.of(cases).contradict(bell(np.array([7, 10, 9]), 2)).tolist() == [False, True, False]


def test_ifanadianas_later_years_are_predicted_better_than_by_raw_or_pooled_shares(data):
    _, cases, points, parents = next(real_data())
    found = scores(cases, np.arange(8) >= 5, points, parents)["by site"]
    assert found["model"] > max(found["raw"], found["pooled"])
