"""Each distribution's draws against SciPy's moments and quantiles."""

import numpy as np
import pytest
from scipy import stats

from mapcube.who import distributions

SIZE = 100_000


@pytest.fixture
def score():
    return np.random.default_rng(0).standard_normal(SIZE)


def assert_drawn_from(draws, law):
    assert draws.mean() == pytest.approx(law.mean(), abs=4 * law.std() / len(draws) ** 0.5)
    assert draws.std() == pytest.approx(law.std(), rel=0.015)
    assert stats.kstest(draws, law.cdf).statistic < 0.01


def beta(mean, sd):
    size = mean * (1 - mean) / sd**2 - 1
    law = stats.beta(mean * size, (1 - mean) * size)
    assert (law.mean(), law.std()) == pytest.approx((mean, sd))
    return law


@pytest.mark.parametrize("rate", [0.002, 0.3, 1.0])
def test_positivity_is_a_truncated_normal(score, rate):
    sd = 0.244 * rate**0.5547
    law = stats.truncnorm(-rate / sd, (1 - rate) / sd, rate, sd)
    assert_drawn_from(distributions.positivity(score, rate), law)


def test_no_positive_test_gives_no_positive_draw(score):
    assert not distributions.positivity(score, 0.0).any()


@pytest.mark.parametrize(
    ("value", "is_range", "peak", "law"),
    [
        (0.87, 0, 0.8, beta(0.87, 0.05 / 1.96)),
        (1.0, 0, 0.8, beta(0.95, 0.05 / 1.96)),
        (0.9, 1, 0.8, stats.triang(0, 0.8, 0.2)),
        (0.9, 1, 0.95, stats.triang(0.75, 0.8, 0.2)),
        (0.8, 0, 0.8, stats.uniform(0.5, 0.3)),
        (0.65, 1, 0.8, stats.uniform(0.5, 0.3)),
        (0.5, 0, 0.8, stats.triang(1, 0, 0.5)),
        (0.3, 1, 0.8, stats.triang(1, 0, 0.5)),
    ],
)
def test_completeness(score, value, is_range, peak, law):
    assert_drawn_from(distributions.completeness(score, value, is_range, peak), law)


def test_care_seeking_is_beta_and_adds_up_to_one(score):
    public, private, nobody = distributions.care_seeking(
        distributions.beta(score, 0.4, 0.03), distributions.beta(score[::-1], 0.1, 0.02)
    )
    assert_drawn_from(public, beta(0.4, 0.03))
    assert_drawn_from(private, beta(0.1, 0.02))
    assert np.allclose(public + private + nobody, 1)
    crowded = distributions.care_seeking(distributions.beta(score, 0.7, 0.1), distributions.beta(score[::-1], 0.3, 0.1))
    assert np.allclose(sum(crowded), 1)
    assert np.min(crowded) >= 0


def test_the_active_detection_factor_is_normal_and_never_negative(score):
    assert_drawn_from(distributions.truncated_normal(score, 0.5, 0.4, np.inf), stats.truncnorm(-1.25, 99, 0.5, 0.4))
