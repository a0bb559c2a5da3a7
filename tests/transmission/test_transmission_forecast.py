import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import multivariate_normal

from mapcube.transmission.forecast import _KEPT, _filter, forecast, with_burden_error


def projected(cases, years=16, members=50, projection="trend"):
    return forecast(cases, years, projection, [str(k) for k in range(cases.shape[2])], members, 1)


def test_the_filter_agrees_with_one_joint_normal():
    logs, years = np.log1p([900, 700, np.nan, 820, 400, 450, 300]), np.arange(7)
    sums = np.tri(7)
    state = 1e4 + sums @ (0.1**2 * _KEPT ** np.abs(years[:, None] - years) + 0.2**2 * np.eye(7)) @ sums.T
    known = np.isfinite(logs)
    joint = state[known][:, known] + np.diag(0.3**2 + np.exp(-logs[known]))
    gain = np.linalg.solve(joint, state[-1, known])
    last = _filter(logs[:, None], *np.reshape([0.3, 0.2, 0.1], (3, 1, 1)))
    assert last.level.item() == pytest.approx(gain @ logs[known])
    assert last.level_variance.item() == pytest.approx(state[-1, -1] - gain @ state[-1, known], rel=1e-5)
    assert last.log_likelihood.item() == pytest.approx(
        multivariate_normal(cov=joint).logpdf(logs[known]) + 3 * np.log(2 * np.pi)
    )


@pytest.mark.parametrize(("years", "noise"), [(3, 0.2), (10, 0.05), (10, 0.4)])
def test_a_trendless_burden_keeps_its_level(years, noise):
    future = projected(2e4 * np.exp(np.random.default_rng(1).normal(0, noise, (years, 2, 300))))
    lower, upper = np.quantile(future.draws[:, -1], [0.025, 0.975], axis=0)
    assert ((lower < 2e4) & (upper > 2e4)).mean() >= 0.9
    assert np.median(future.middle[-1]) == pytest.approx(2e4, rel=0.04)


def test_places_that_moved_together_go_on_doing_so():
    rng = np.random.default_rng(1)
    for shape, least, most in (((20, 1, 1), 0.6, 1), ((20, 2, 20), -0.1, 0.15)):
        cases = np.exp(9 + rng.normal(0, 0.2, shape).cumsum(axis=0)) * np.ones((20, 2, 20))
        logs = np.log(projected(cases, 1, 400).draws[:, 0, 0])
        assert least < np.corrcoef(logs.T)[np.triu_indices(20, 1)].mean() < most


def test_three_years_without_a_case_end_it():
    future = projected(np.transpose([[[90, 40, 5, 0, 0, 0], [90, 40, 9, 5, 0, 0]]], (2, 1, 0)).astype(float))
    assert not future.draws[:, :, 0].any()
    assert future.draws[:, :, 1].any()


def test_a_members_future_keeps_the_error_of_its_past():
    cases = np.full((5, 2, 1), 1e6)
    futures = with_burden_error(np.ones((2, 3, 2, 1)), np.array([cases / 2, cases * 3]), cases)
    np.testing.assert_allclose(futures[:, -1, 0, 0], [0.5, 3], rtol=1e-5)


@settings(max_examples=25)
@given(
    arrays(
        float, st.tuples(st.integers(1, 8), st.just(2), st.just(2)), elements=st.sampled_from([np.nan, 0, 1, 50, 1e8])
    )
)
def test_any_past_has_a_finite_future(cases):
    for future in projected(cases, 40, 5):
        assert ((future >= 0) & np.isfinite(future)).all()
