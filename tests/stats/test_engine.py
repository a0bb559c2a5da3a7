import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, special, stats

from mapcube.geo.grid import on_sphere
from mapcube.stats import hyper, laplace, marginal, mode
from mapcube.stats.cyclic import Cyclic
from mapcube.stats.effects import Coefficients, Independent, Matern
from mapcube.stats.factors.cholesky import Cholesky, DenseCholesky, Ordering
from mapcube.stats.fields.mesh import build_mesh
from mapcube.stats.fields.spacetime import Autoregressive, PenalisedPersistence
from mapcube.stats.likelihoods import CensoredNormal, NegativeBinomial, Poisson
from mapcube.stats.priors import PenalisedMatern, PenalisedSd


@given(st.integers(1, 150), st.integers(0, 6), st.integers(0, 3), st.sampled_from([0, 1, 3, 20]))
def test_cholesky_agrees_with_dense_algebra(size, width, full_rows, columns):
    rng = np.random.default_rng(size)
    root = np.triu(np.tril(rng.normal(size=(size, size))), -width)
    root[size - min(full_rows, size) :] = rng.normal(size=(min(full_rows, size), size))
    shuffle = rng.permutation(size)
    dense = (root @ root.T + np.eye(size))[np.ix_(shuffle, shuffle)]
    factor, right = (
        Cholesky(sparse.csr_array(dense)),
        rng.normal(size=(size, columns)).squeeze(1 if columns == 1 else ()),
    )
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(factor.solve(right), np.linalg.solve(dense, right), atol=1e-9)


def test_every_effect_multiplies_rows_as_it_does_vectors():
    rng, sd = np.random.default_rng(0), PenalisedSd(1, 0.1)
    field = Matern(build_mesh(on_sphere(*rng.uniform(0, 4, (2, 50))), 30, 1.0), PenalisedMatern(100, 0.1, sd))
    in_time = Autoregressive(field, np.array([2000, 2001, 2005]), PenalisedPersistence(1.0, 0.2))
    for effect in (Independent(3, sd), field, in_time, Cyclic(np.ones((2, 12)), [rng.random((2, 12))], sd)):
        prior, rows = effect.given(np.array(effect.hyperprior.start)), rng.normal(size=(3, effect.size))
        precision = prior.precision().toarray()
        np.testing.assert_allclose(prior.precision_times(rows), rows @ precision, atol=1e-8)
        np.testing.assert_allclose(prior.covariance_times(rows) @ precision, rows, atol=1e-8)


@given(st.integers(1, 200))
def test_a_dense_factor_gives_the_inverse(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    matrix = root @ root.T + np.eye(size)
    np.testing.assert_allclose(DenseCholesky(matrix.copy()).inverse() @ matrix, np.eye(size), atol=1e-9)


COUNT, AT = np.array([0.0, 3.0, 250.0]), np.array([0.4, -1.0, 5.0])


@pytest.mark.parametrize(
    ("likelihood", "expected"),
    [
        (Poisson(COUNT), stats.poisson.logpmf(COUNT, np.exp(AT))),
        (NegativeBinomial(COUNT, PenalisedSd(1, 0.1)), stats.nbinom.logpmf(COUNT, 4, 4 / (4 + np.exp(AT)))),
        (
            CensoredNormal(np.array([0.0, 1.0, 1.0]), np.array([0.2, 2.0, 0.1]), np.array([True, False, True])),
            [stats.norm.logcdf(0, 0.4, 0.2), stats.norm.logpdf(1, -1, 2), stats.norm.logcdf(1, 5, 0.1)],
        ),
    ],
)
def test_likelihoods_match_scipy_and_their_own_derivatives(likelihood, expected):
    below, (value, score, curvature), above = (likelihood.terms(AT + h, np.log([0.5])) for h in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(value, expected)
    np.testing.assert_allclose(score, (above[0] - below[0]) / 2e-5, rtol=1e-5)
    np.testing.assert_allclose(curvature, (below[1] - above[1]) / 2e-5, rtol=1e-5)


def linear_model(observations, likelihood_for):
    """An intercept, a field and ten groups. With 400 observations it is solved in the latent space."""
    rng = np.random.default_rng(observations)
    sites = on_sphere(*rng.uniform(0, 4, (2, observations)))
    mesh = build_mesh(sites, 80, 1.0)
    groups = sparse.csr_array(np.eye(10)[rng.integers(10, size=observations)])
    design = sparse.hstack([np.ones((observations, 1)), mesh.projector(sites), groups], format="csr")
    effects = [
        Coefficients(np.array([1.0]), np.array([2.0])),
        Matern(mesh, PenalisedMatern(100, 0.1, PenalisedSd(1, 0.1))),
        Independent(10, PenalisedSd(1, 0.1)),
    ]
    truth = np.r_[1.0, effects[1].given(np.log([250, 0.8])).draw(rng), rng.normal(0, 0.4, 10)]
    model = laplace.LatentModel(effects, lambda x: (design @ x, design), likelihood_for(design @ truth, rng))
    return model, design.toarray()


def gaussian(predictor, rng):
    return CensoredNormal(rng.normal(predictor, 0.3), np.full(len(predictor), 0.3), np.zeros(len(predictor), bool))


@pytest.mark.parametrize("observations", [50, 400])
def test_a_linear_gaussian_model_has_its_closed_form(observations):
    model, design = linear_model(observations, gaussian)
    data = model.likelihood.centre

    def exact_cost(theta):
        prior = model.given(theta).prior
        covariance = design @ np.linalg.solve(prior.precision().toarray(), design.T) + 0.09 * np.eye(observations)
        residual = data - design @ prior.mean
        deviance = residual @ np.linalg.solve(covariance, residual) + np.linalg.slogdet(2 * np.pi * covariance)[1]
        return deviance / 2 - model.log_hyperprior(theta)

    fitted = laplace.fit(model)
    best = optimize.minimize(exact_cost, fitted.theta)
    assert fitted.converged
    assert -fitted.log_marginal == pytest.approx(best.fun, abs=0.01)
    exact_sd = np.sqrt(np.diag(np.linalg.inv(hyper.hessian_of(exact_cost, best.x))))
    np.testing.assert_allclose(fitted.theta_sd, exact_sd, rtol=0.25)

    prior = model.given(fitted.theta).prior
    covariance = np.linalg.inv(prior.precision().toarray() + design.T @ design / 0.09)
    mean, sd = prior.mean + covariance @ design.T @ (data - design @ prior.mean) / 0.09, np.sqrt(np.diag(covariance))
    posterior, rng = laplace.Posterior(model, fitted), np.random.default_rng(0)
    assert np.abs((posterior.mean(rng) - mean) / sd).max() < 0.04
    np.testing.assert_allclose(posterior.sd(range(5)), sd[:5], rtol=1e-6)
    draws = np.array([posterior.draw(fitted.theta, rng).point.latent for _ in range(500)])
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.2
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.13)


@pytest.mark.parametrize("overdispersed", [False, True])
def test_hyperparameters_maximise_the_laplace_marginal_of_counts(overdispersed):
    def counts(predictor, rng):
        count = 1.0 * rng.poisson(np.exp(predictor) * (rng.gamma(4, 0.25, len(predictor)) if overdispersed else 1))
        return NegativeBinomial(count, PenalisedSd(1, 0.1)) if overdispersed else Poisson(count)

    model, design = linear_model(200, counts)

    def plain_cost(theta):
        given_theta = model.given(theta)
        precision, centre = given_theta.prior.precision().toarray(), given_theta.centre
        latent = fitted.latent
        for _ in range(8):
            value, score, weight = given_theta.terms(design @ latent)
            hessian = precision + design.T * weight @ design
            latent = latent + np.linalg.solve(hessian, design.T @ score - precision @ (latent - centre))
        volume = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(precision)[1]
        prior_cost = (latent - centre) @ precision @ (latent - centre) / 2 - model.log_hyperprior(theta)
        return prior_cost - value.sum() + volume / 2

    fitted = laplace.fit(model)
    assert fitted.converged
    assert plain_cost(fitted.theta) == pytest.approx(optimize.minimize(plain_cost, fitted.theta).fun, abs=0.01)


def test_the_mean_is_corrected_for_skewness():
    """With a vague prior, the log of a Poisson mean is log-gamma: its mean is digamma(count)."""
    one = sparse.csr_array(np.ones((1, 1)))
    model = laplace.LatentModel([Coefficients(np.zeros(1), np.array([30.0]))], lambda x: (x, one), Poisson(np.r_[5.0]))
    fitted = laplace.fit(model)
    mean = laplace.Posterior(model, fitted).mean(np.random.default_rng(0), probes=500)
    assert fitted.latent[0] == pytest.approx(np.log(5), abs=0.015)
    assert mean[0] == pytest.approx(stats.loggamma(5).mean(), abs=0.025)


def test_the_mean_allows_for_a_predictor_that_curves():
    """A large count of two parts, of which the prior says that the first is the larger, against a sum over a grid."""

    def predict(latent):
        return np.logaddexp.reduce(latent, keepdims=True), sparse.csr_array([special.softmax(latent)])

    prior = Coefficients(np.array([6.0, 5.5]), np.array([0.4, 0.4]))
    model = laplace.LatentModel([prior], predict, Poisson(np.r_[650.0]))
    grid = np.array(np.meshgrid(*[np.linspace(3.5, 7, 500)] * 2)).reshape(2, -1)
    log_prior = stats.norm.logpdf(grid.T, prior.mean, 0.4).sum(axis=1)
    log_density = log_prior + stats.poisson.logpmf(650, np.exp(grid).sum(axis=0))
    fitted, true = laplace.fit(model), grid @ special.softmax(log_density)
    mean = laplace.Posterior(model, fitted).mean(np.random.default_rng(0), probes=500)
    assert np.linalg.norm(mean - true) < np.linalg.norm(fitted.latent - true) / 3


def test_a_zero_under_a_wide_prior_cannot_throw_the_mean_far_from_the_mode():
    one, zero = sparse.csr_array(np.ones((1, 1))), CensoredNormal(np.zeros(1), np.array([0.1]), np.array([True]))
    model = laplace.LatentModel([Coefficients(np.ones(1), np.array([10.0]))], lambda x: (x, one), zero)
    fitted = laplace.fit(model)
    posterior = laplace.Posterior(model, fitted)
    shift = (posterior.mean(np.random.default_rng(0), probes=500) - fitted.latent) / posterior.sd([0])
    assert -2 < shift[0] < -0.5


def test_a_band_gives_the_marginal_that_a_dense_factor_does(monkeypatch):
    model, _ = linear_model(50, gaussian)
    dense = laplace.fit(model)
    monkeypatch.setattr(marginal, "quickest_ordering", lambda at: Ordering.of(at.matrix()))
    banded = laplace.fit(model)
    np.testing.assert_allclose([banded.log_marginal, *banded.theta], [dense.log_marginal, *dense.theta], atol=1e-4)


def test_hyperparameter_draws_follow_a_lopsided_density():
    def cost(theta):
        return float((theta[0] / (0.5 if theta[0] > 0 else 1.5)) ** 2 / 2)

    spread, rng = hyper.split_normal(cost, np.zeros(1), 0.0, np.eye(1)), np.random.default_rng(0)
    draws = np.array([spread.draw(rng)[0] for _ in range(4000)])
    assert (draws > 0).mean() == pytest.approx(0.25, abs=0.02)
    assert draws.mean() == pytest.approx(np.sqrt(2 / np.pi) * (0.5 - 1.5), abs=0.05)


@pytest.mark.parametrize(("module", "limit"), [(hyper, "_MOST_ITERATIONS"), (mode, "_MOST_STEPS")])
def test_a_fit_that_is_cut_short_says_so(monkeypatch, module, limit):
    monkeypatch.setattr(hyper, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(module, limit, 1)
    model, _ = linear_model(50, lambda predictor, rng: Poisson(1.0 * rng.poisson(1000 * np.exp(2 * predictor))))
    assert not laplace.fit(model).converged
