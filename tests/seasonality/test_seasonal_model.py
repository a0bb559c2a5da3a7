"""Proportions, terms, the fit and the selection, against dense algebra and simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from shapely import box

from mapcube.seasonality import selection
from mapcube.seasonality.model import Sites, mesh_for
from mapcube.seasonality.proportion_model import ProportionModel
from mapcube.seasonality.proportions import Scaling, log_proportions, monthly_medians, proportions_of, why_unusable
from mapcube.stats import laplace
from mapcube.stats.factors.dissection import DissectedCholesky
from mapcube.stats.normal import Deviances, inflated
from validation.seasonal_sites import TABLE_1, simulate

THETA = np.log([100, 0.5, 3.5, 0.57])


@pytest.fixture(scope="module")
def few():
    sites = simulate(25, np.random.default_rng(0), box(45, -20, 47, -18))[0]
    return sites, mesh_for(sites.points, 60, 60)


def test_medians_skip_missing_years_and_sparse_sites_are_named():
    counts = np.tile([10.0, np.nan, 20, 900], (12, 5, 1))
    counts[3, 1], counts[:, 2], counts[:, 3], counts[:, 4] = np.nan, 0, np.nan, 0.5
    medians = monthly_medians(counts)
    assert medians[0, 0] == 20
    assert why_unusable(medians).tolist() == [
        "",
        "a calendar month never reported",
        "no case in a median year",
        "no report",
        "under 12 cases in a median year",
    ]
    assert np.isnan(proportions_of(medians)[:, 1:4]).all()


def test_the_offset_keeps_the_sum_and_zeros_are_outliers():
    shares = np.r_[0, np.full(11, 1 / 11)]
    assert np.exp(log_proportions(shares, outlier_cut=-20)).sum() == pytest.approx(1, abs=1e-12)
    assert np.isnan(log_proportions(shares)).tolist() == [True] + [False] * 11


def test_lags_wrap_round_the_year_and_terms_are_standardised():
    covariates = np.random.default_rng(0).normal(50, 9, (12, 6, 2))
    terms = Scaling.of(covariates, 3).terms(covariates)
    np.testing.assert_allclose(
        terms[0, :, 4 + 3], (covariates[9, :, 1] - covariates[..., 1].mean()) / covariates[..., 1].std()
    )
    np.testing.assert_allclose([terms.mean(axis=(0, 1)), terms.std(axis=(0, 1)) - 1], 0, atol=1e-12)


def test_pruning_follows_the_variance_inflation_of_a_plain_regression():
    a, b, c, noise = np.random.default_rng(0).standard_normal((4, 500))
    columns = np.column_stack([a, b, a + b + 0.2 * noise, c, c, np.ones(500)])
    removed = inflated(columns, 10)
    others = columns[:, [0, 1, 3, 5]]
    residual = columns[:, 2] - others @ np.linalg.lstsq(others, columns[:, 2])[0]
    assert [column for column, _ in removed] == [5, 4, 2]
    assert removed[2][1] == pytest.approx(columns[:, 2].var() / residual.var(), rel=1e-5)


def test_the_dissected_factor_agrees_with_a_dense_one(few):
    model = ProportionModel(*few, range(3)).model
    design = model.predict.design
    matrix = (model.given(THETA).prior.precision() + design.T @ design).tocsr()
    factor, right = DissectedCholesky(matrix, model.dissection), np.cos(np.arange(matrix.shape[0]))
    assert len(model.dissection.groups) > 1
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix.toarray())[1], rel=1e-9)
    np.testing.assert_allclose(matrix @ factor.solve(right), right, atol=1e-7)
    with pytest.raises(np.linalg.LinAlgError):
        DissectedCholesky(-matrix, model.dissection)


@pytest.mark.parametrize("chosen", [[], [1, 4], list(range(9))])
def test_the_dic_is_that_of_the_dense_posterior(few, chosen):
    sites, mesh = few
    model = ProportionModel(sites, mesh, chosen).model
    design, prior, noise = (
        model.predict.design.toarray(),
        model.given(THETA).prior,
        model.likelihood.variance(THETA[3:]),
    )
    hat = design @ np.linalg.solve(noise * prior.precision().toarray() + design.T @ design, design.T)
    centred = sites.response[sites.observed] - design @ prior.mean
    deviance = len(hat) * np.log(2 * np.pi * noise) + ((centred - hat @ centred) ** 2).sum() / noise
    deviances = Deviances(ProportionModel(sites, mesh, []).model, THETA, sites.terms[sites.observed], 1.0)
    assert deviances.dic(chosen) == pytest.approx(deviance + 2 * np.trace(hat), abs=0.02)


def test_backward_selection_keeps_the_terms_that_matter(few):
    sites, mesh = few
    strong = replace(sites, response=sites.response + 0.5 * sites.terms[..., 2] - 0.4 * sites.terms[..., 7])
    candidate = selection.select_backward(strong, mesh, range(9))
    assert candidate.converged
    assert {2, 7} <= set(candidate.kept)
    assert len(candidate.removed) >= 3


def test_the_split_holds_out_a_share_and_halves_the_rest_over_the_same_ground():
    points = np.random.default_rng(0).uniform(0, 1000, (400, 3))
    roles = selection.split(points, 0.3, 1)
    assert [(roles == role).sum() for role in (*selection.HALVES, selection.TEST)] == [140, 140, 120]
    first, second = (points[roles == half].mean(axis=0) for half in selection.HALVES)
    assert np.abs(first - second).max() < 30


def test_table_1_is_recovered():
    """A tenth of the paper's size, so with wider bounds than validation/seasonality.py finds."""
    sites = simulate(260, np.random.default_rng(1), box(45, -21, 47.5, -18.5))[0]
    mesh = mesh_for(sites.points, 260)
    model = ProportionModel(sites, mesh, range(9))
    fitted = laplace.fit(model.model, np.log([150, 0.35, 2.0, 0.7]))
    found = model.parameters(fitted.theta)
    assert fitted.converged
    assert {name: found[name] for name in TABLE_1} == pytest.approx(TABLE_1, rel=0.25)


def test_sites_without_noise_can_be_fitted(few):
    sites, mesh = few
    flat = Sites(sites.points[:5], np.full((12, 5), -np.log(12)), sites.terms[:, :5])
    fitted = laplace.fit(ProportionModel(flat, mesh, []).model, np.log([300, 0.01, 10, 0.005]))
    assert fitted.converged
    assert np.abs(fitted.latent[1:]).max() < 1e-6
