import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from mapcube import InputError
from mapcube.cases import questions

WHO = questions.WHO_STRATA["incidence"]
MEMBERS = arrays(float, (3, 9), elements=st.just(0.0) | st.floats(1e-3, 1e3))


def test_probabilities_and_changes_are_those_of_a_log_normal():
    z = np.random.default_rng(0).standard_normal((2, 200_000))
    first, known = 200 * np.exp(0.6 * z[0]), stats.lognorm(0.6, scale=200)
    assert questions.exceedance(first, 300) == pytest.approx(known.sf(300), abs=3e-3)
    expected = [0, *np.diff(known.cdf([0, 100, 250, 450, np.inf]))]
    assert list(questions.strata(first, WHO).values()) == pytest.approx(expected, abs=3e-3)
    # The two years share most of their error, which must cancel.
    found, ratio = questions.change(first, first * 0.9 * np.exp(0.1 * z[1])), stats.lognorm(0.1, scale=0.9)
    bounds = [found[f"percent_change_{end}"] for end in ("lower", "median", "upper")]
    assert bounds == pytest.approx(100 * (ratio.ppf([0.025, 0.5, 0.975]) - 1), abs=0.2)
    assert found["percent_change"] == pytest.approx(100 * (ratio.mean() - 1), abs=0.2)
    assert found["change"] == pytest.approx(known.mean() * (ratio.mean() - 1), rel=0.02)
    assert found["probability_decrease"] == pytest.approx(ratio.cdf(1), abs=3e-3)


@given(MEMBERS, MEMBERS)
def test_strata_share_out_the_members_and_change_reverses(first, last):
    chances = questions.strata(first, WHO)
    assert sum(chances.values()) == pytest.approx(1)
    assert 1 - chances["none"] == pytest.approx(questions.exceedance(first, 0))
    forth, back = questions.change(first, last), questions.change(last, first)
    assert forth["change_lower"] == pytest.approx(-back["change_upper"])
    assert (forth["probability_decrease"] == back["probability_increase"]).all()


def test_rounding_is_not_chance_and_gaps_stay_gaps():
    raked = 100 * (1 + np.array([[-1e-6, 1e-6], [0, 0], [np.nan, np.nan]])) * [[1], [0], [1]]
    np.testing.assert_equal(questions.exceedance(raked, 100), [0, 0, np.nan])
    np.testing.assert_equal(questions.likeliest(questions.strata(raked, WHO)), [[2, 0, -1], [1, 1, np.nan]])
    found = questions.change(raked, raked[:, ::-1])
    np.testing.assert_equal(found["probability_decrease"] + found["probability_increase"], [0, 0, np.nan])
    assert np.isnan(found["percent_change"]).tolist() == [False, True, True]
    assert questions.likeliest(questions.strata(np.array([1.0, 500]), WHO))[0] == 4


def test_thresholds_are_named_or_refused():
    assert questions.starts_of({"high": 50, "middle": 5}) == {"under 5": 0, "middle": 5, "high": 50}
    assert questions.starts_of(np.array([0, 2.5])) == {"under 2.5": 0, "2.5 and over": 2.5}
    for wrong in ([], [5, 1], [1, 1], [0], [-1], [np.nan], ["1"], "1,5", 5, {"none": 0}, {"a": 0, "b": 0}):
        with pytest.raises(InputError, match="threshold"):
            questions.starts_of(wrong)
