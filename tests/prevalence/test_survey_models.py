import json
from dataclasses import asdict

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.special import expit, logsumexp

from mapcube.geo.grid import on_sphere
from mapcube.kernels.conversions import FalciparumCurve
from mapcube.messages import InputError
from mapcube.prevalence import learners
from mapcube.prevalence.geostatistics import Geostatistics, time_knots
from mapcube.prevalence.points import Surveys
from mapcube.quantities.variables import QUANTILE_METHOD
from mapcube.stats import laplace
from mapcube.stats.binomial import Binomial, NoisyBinomial
from mapcube.stats.effects import Matern
from mapcube.stats.factors.cholesky import Ordering
from mapcube.stats.fields.mesh import build_mesh
from mapcube.stats.fields.spacetime import Autoregressive
from mapcube.stats.priors import Fixed


def synthetic(count, years=6, noise=0.5):
    """Surveys of a smooth drifting wave, and its logit."""
    rng = np.random.default_rng(0)
    (x, y), year, covariates = rng.uniform(0, 4, (2, count)), rng.integers(0, years, count), rng.normal(size=(count, 2))
    eta = -1 + 0.6 * covariates[:, 0] + np.sin(x + year / 4) * np.cos(y)
    positive = rng.binomial(80, expit(eta + noise * rng.standard_normal(count)))
    return Surveys(on_sphere(x, y), 2000.0 + year, 1.0 * positive, np.full(count, 80.0), covariates), eta


@pytest.mark.parametrize("sd", [0.02, 0.7, 1.5])
def test_noisy_binomial_matches_plain_integration(sd):
    positive, examined, eta = np.array([0, 3, 50, 1500, 1]), np.array([100, 10, 50, 6000, 1]), np.linspace(-3, 0, 5)
    noise = np.linspace(-30, 30, 30001)[:, None] * sd

    def plain(at):
        terms = stats.binom.logpmf(positive, examined, expit(at + noise)) + stats.norm.logpdf(noise, 0, sd)
        return logsumexp(terms, axis=0) + np.log(0.002 * sd)

    value, score, curvature = NoisyBinomial(Binomial(positive, examined), Fixed()).terms(eta, np.log([sd]))
    below, at, above = (plain(eta + step) for step in (-1e-3, 0, 1e-3))
    assert value == pytest.approx(at, abs=1e-3)
    assert score == pytest.approx((above - below) / 2e-3, rel=2e-3)
    assert curvature == pytest.approx((2 * at - above - below) / 1e-6, rel=5e-3)


def test_autoregressive_field_has_the_separable_covariance():
    rng, times, theta = np.random.default_rng(0), np.array([0, 1, 3.5]), np.log([200, 0.8, 4])
    space = Matern(build_mesh(synthetic(50)[0].points, 40, 5), Fixed())
    in_space = np.linalg.inv(space.given(theta[:2]).precision().toarray())
    covariance = np.kron(np.exp(-np.abs(times - times[:, None]) / 4), in_space)
    field, vector = Autoregressive(space, times, Fixed()).given(theta), rng.normal(size=len(covariance))
    rows = sparse.random_array((7, len(covariance)), density=0.05, rng=rng, format="csr")
    assert field.covariance_times(vector) == pytest.approx(covariance @ vector)
    assert field.precision_times(covariance @ vector) == pytest.approx(vector)
    assert field.precision() @ (covariance @ vector) == pytest.approx(vector)
    assert field.log_determinant() == pytest.approx(-np.linalg.slogdet(covariance)[1])
    assert field.covariance_of(rows) == pytest.approx(rows @ covariance @ rows.T)
    squares = [draw @ field.precision_times(draw) for draw in (field.draw(rng) for _ in range(100))]
    assert np.mean(squares) == pytest.approx(len(covariance), rel=0.05)


def test_a_coefficient_of_clustered_data_stays_out_of_the_band():
    matrix = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(3000, 3000)).tolil()
    matrix[0, :600] = matrix[:600, 0] = 1
    assert Ordering.of(matrix.tocsr()).border.tolist() == [0]


@pytest.mark.parametrize(("count", "years"), [(700, 6), (150, 1)])
def test_geostatistics_recovers_a_synthetic_truth(count, years):
    surveys, eta = synthetic(count + 300, years)
    mesh, knots = build_mesh(surveys.points, 120, 5), time_knots(surveys.year, [2000], 3)
    model = Geostatistics(surveys.select(np.arange(count)), mesh, knots)
    fitted = laplace.fit(model.model)
    posterior = laplace.Posterior(model.model, fitted)
    estimates = {term: (value, sd) for term, value, sd in model.estimates(fitted, posterior, ["a", "b"])}
    for term, truth in {"a": 0.6, "b": 0, "survey_sd": 0.5}.items():
        assert abs(estimates[term][0] - truth) < 3 * estimates[term][1] < 0.2
    spread = posterior.hyperparameters()
    members, failed = model.draw(posterior, spread, range(60), 1, "r")
    assert fitted.converged
    assert not failed
    held = surveys.select(np.arange(count, len(surveys)))
    truth = expit(eta[count:, None] + 0.5 * stats.norm.ppf(np.linspace(0.005, 0.995, 100))).mean(axis=1)
    assert np.abs(model.prevalence(members, held).mean(axis=1) - truth).mean() < 0.04
    rng = np.random.default_rng(0)
    replicates = np.hstack([model.replicate(members, held, rng) for _ in range(20)])  # as in the validation
    lower, upper = np.quantile(replicates, [0.025, 0.975], axis=1, method=QUANTILE_METHOD)
    assert 0.88 < np.mean((lower <= held.positive / 80) & (held.positive / 80 <= upper)) < 0.995

    reordered = Geostatistics(surveys.select(np.arange(count)[::-1]), mesh, knots)
    again = laplace.Posterior(reordered.model, fitted)
    batches = [reordered.draw(again, spread, [member], 1, "r")[0] for member in (7, 3)]
    assert np.array_equal(np.concatenate([batch.latent for batch in batches], axis=2), members.latent[..., [7, 3]])


def test_folds_keep_sites_together_and_bad_surveys_are_refused():
    surveys = synthetic(40)[0]
    fold = surveys.select(np.r_[0:40, 0:40]).folds(5, 1)
    assert fold[:40].tolist() == fold[40:].tolist() == surveys.select(np.arange(40)[::-1]).folds(5, 1)[::-1].tolist()
    with pytest.raises(InputError, match="10 surveys or more"):
        Geostatistics(surveys.select(np.arange(3)), None, np.array([2000.0]))
    with pytest.raises(InputError, match="covariate"):
        Surveys(**vars(surveys) | {"covariates": surveys.covariates * np.nan})


def test_selection_drops_the_useless_learner():
    rng = np.random.default_rng(0)
    truth = rng.random(300)
    predictions = truth[:, None] * [1, 1, 0, 1, 1, 1] + 0.2 * rng.standard_normal((300, 6))
    assert learners.first_to_enter(predictions, truth).tolist() == [True, True, False, True, True, True]


def test_learners_are_chosen_as_jobs_and_refit_from_plain_data():
    training = learners.Training.of(synthetic(60, noise=0.1)[0], FalciparumCurve().incidence, 1)

    tried = [learners.out_of_sample(candidate, training) for candidate in learners.candidates(1)]
    chosen, table = learners.choose_learners(training, 1, [], tried)
    assert (len(chosen), len(table)) == (5, 6)
    assert table["rmse"].min() < 0.9 * training.target.std()
    by_year, static = np.array([[-1, 1, np.nan], [1, -1, 0]]), np.zeros((1, 3))
    for learner in chosen:
        stored = learners.Learner(**json.loads(json.dumps(asdict(learner))))
        first, second = (version.fit(training).on_chunk([by_year, static]) for version in (learner, stored))
        assert np.array_equal(first, second, equal_nan=True)
        assert np.array_equal(np.isnan(first), np.isnan(by_year))
        assert first[0, 0] == pytest.approx(first[1, 1])
        assert first[0, 0] < first[0, 1]
