"""Von Mises fits, the features of single curves, and their summaries over members."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from mapcube.kernels import von_mises
from mapcube.kernels.seasons import features_of, from_highest, shares_of
from mapcube.seasonality.summaries import Grading, summarise, with_interval
from mapcube.stats.circular import later_by, median_and_deviation, wrapped
from validation.seasonal_curves import density, scipy_error, varied_curves

CURVES = varied_curves(300, np.random.default_rng(7)).astype(np.float32)


def curve(*peaks):
    """From (weight, month, kappa) of each peak."""
    values = sum(density(weight, month * np.pi / 6, kappa) for weight, month, kappa in peaks)
    return values / values.sum()


def members(*curves):
    return np.array(curves).T[:, None]


def test_fits_are_as_good_as_scipys_from_many_starts():
    rng, turned = np.random.default_rng(0), from_highest(CURVES[:, :5])[0]
    one = von_mises.fit_one(turned)
    for components, fits in ((1, one), (2, von_mises.fit_two(turned, one))):
        best = np.array([scipy_error(curve, components, 3, rng) for curve in turned.T])
        assert (fits.error <= 1.01 * best + 1e-6).all()
        assert fits.error == pytest.approx(((fits.values - turned) ** 2).sum(axis=0), rel=1e-4)


@pytest.mark.parametrize("month", [0.6, 1.0, 3.3, 6.5, 11.8, 12.4])
@pytest.mark.parametrize("kappa", [0.1, 1.0, 12.0])
def test_one_density_gives_its_own_mean_and_the_months_above_a_twelfth(month, kappa):
    shares = curve((1, month, kappa))
    found, high = features_of(shares), shares >= 1 / 12
    assert found.seasons == 1
    assert [found.peak[0], found.summit[0]] == pytest.approx([month, month], abs=0.01)
    assert found.start[0] == 1 + np.argmax(high & ~np.roll(high, 1))
    assert found.end[0] == 1 + np.argmax(high & ~np.roll(high, -1))
    assert found.length[0] == high.sum()
    assert found.entropy == pytest.approx(entropy(shares, np.full(12, 1 / 12), base=2), abs=1e-6)


@pytest.mark.parametrize("shift", [1, 5, 6, 11])
def test_shifting_a_curve_shifts_every_feature(shift):
    plateau = np.array([0, 0, 0, 1, 3, 3, 3, 3, 2, 0, 0, 0], np.float32) / 15
    curves = np.column_stack([CURVES[:, :100], plateau])
    before, after = features_of(curves), features_of(np.roll(curves, shift, axis=0))
    for name in ("start", "peak", "end", "summit"):
        moved = later_by(getattr(after, name), getattr(before, name) + shift)
        assert np.array_equal(np.isnan(moved), np.isnan(before.start))
        assert np.nanmax(np.abs(moved)) < 1e-5
    for name in ("entropy", "seasons", "length"):
        np.testing.assert_array_equal(getattr(after, name), getattr(before, name))


def test_a_curves_features_owe_nothing_to_the_others():
    for whole, part in zip(features_of(CURVES), features_of(CURVES[:, 283:16:-3]), strict=True):
        np.testing.assert_array_equal(whole[..., 283:16:-3], part)


def test_flat_curves_have_no_season():
    rounded = shares_of(np.random.default_rng(0).normal(0, 1e-6, (12, 50)))
    found = summarise(np.dstack([np.full((12, 50), 1 / 12), rounded]))
    assert (found["seasons"] == 0).all()
    assert (found["seasons_probability"] == 1).all()
    assert np.isnan([found[name] for name in ("start_month", "peak_month", "length", "spray_by_month")]).all()


def test_two_peaks_are_told_apart_as_major_and_minor():
    found = features_of(curve((0.4, 6, 5), (0.6, 12, 5)))
    assert found.seasons == 2
    assert found.peak == pytest.approx([12, 6], abs=0.02)
    assert (found.start.tolist(), found.end.tolist(), found.length.tolist()) == ([11, 5], [1, 7], [3, 3])
    assert features_of(curve((1, 3, 0.9), (1, 9, 0.9))).seasons == 2  # too weak for the error threshold


def test_the_main_season_has_most_cases_though_another_peaks_higher():
    found = summarise(members(curve((0.85, 6, 0.6), (0.15, 1, 40))))
    assert [found[name][0] for name in ("seasons", "start_month", "end_month", "spray_by_month")] == [2, 4, 8, 3]
    peaks = [found[f"{name}peak_month"][0] for name in ("", "second_", "major_", "minor_")]
    assert peaks == pytest.approx([6, 1, 1, 6], abs=0.1)


def test_the_error_threshold_decides_on_a_second_component():
    shares = curve((0.7, 2, 3), (0.3, 8, 5))
    assert (features_of(shares).seasons, features_of(shares, error_threshold=0.5).seasons) == (2, 1)


@given(st.lists(st.floats(-30, 0), min_size=12, max_size=12))
def test_any_curve_has_its_peaks_within_its_seasons(logs):
    found = features_of(shares_of(np.array(logs)))
    for k in range(found.seasons):
        assert (found.end[k] - found.start[k]) % 12 + 1 == found.length[k]
        assert (found.peak[k] - found.start[k] + 0.5001) % 12 <= found.length[k] + 1e-3
        assert 0.5 <= found.peak[k] <= 12.5


@given(st.lists(st.integers(1, 12) | st.floats(0.5, 12.49), min_size=1, max_size=15))
def test_the_circular_median_is_the_value_nearest_to_all(months):
    values = np.array(months, float)
    median, deviation = median_and_deviation(np.array([[*months, np.nan], [np.nan] * (len(months) + 1)]))
    distances = np.abs((values[:, None] - values + 6) % 12 - 6).mean(axis=1)
    assert deviation[0] == pytest.approx(distances.min(), abs=1e-6)
    assert np.abs(later_by(values, median[0])).mean() == pytest.approx(distances.min(), abs=1e-6)
    assert np.isnan([median[1], deviation[1]]).all()


def test_the_majority_is_summarised_across_the_new_year():
    found = summarise(members(*(curve((1, month, 2)) for month in (11, 12, 1, 1, 2)), curve((1, 3, 5), (1, 9, 6))))
    assert (found["seasons"], found["seasons_probability"]) == (1, pytest.approx(5 / 6))
    assert [found["peak_month"][0], found["peak_month_deviation"][0]] == pytest.approx([1, 0.8], abs=1e-3)
    assert [found[name][0] for name in ("start_month", "end_month", "length", "spray_by_month")] == [11, 3, 5, 8]
    assert np.isnan(found["second_peak_month"]).all()


def test_two_seasons_of_like_height_are_not_mixed():
    spring, autumn = curve((0.52, 4, 5), (0.48, 10, 5)), curve((0.48, 4, 5), (0.52, 10, 5))
    found = {name: by_place[0] for name, by_place in summarise(members(*[spring] * 3, *[autumn] * 4)).items()}
    assert [found["peak_month"], found["second_peak_month"]] == pytest.approx([10, 4], abs=0.01)
    assert found["peak_month_deviation"] < 0.01
    assert found["major_peak_month_deviation"] == pytest.approx(6 * 3 / 7, abs=0.01)


def test_summaries_shift_with_their_members():
    shares = shares_of(np.log(CURVES[:, :20, None]) + np.random.default_rng(1).normal(0, 0.3, (12, 20, 16)))
    before, after = summarise(shares), summarise(np.roll(shares, 7, axis=0))
    for name, summary in before.items():
        expected = (
            wrapped(summary + 7)
            if name.endswith("_month")
            else np.roll(summary, 7, axis=0)
            if summary.ndim == 2
            else summary
        )
        np.testing.assert_allclose(after[name], expected, atol=1e-4, err_msg=name)


def test_the_four_months_for_chemoprevention():
    curves = [np.roll([share / 4] * 4 + [(1 - share) / 8] * 8, 10) for share in (0.5, 0.65, 0.7, 0.75)]
    found = summarise(members(*curves))
    assert [found[name][0] for name in ("window_start_month", "window_share", "smc_probability")] == pytest.approx(
        [11, 0.65, 0.75]
    )


def test_the_index_is_entropy_times_relative_incidence_and_is_graded_by_quartiles():
    shares, incidence = curve((1, 3, 2)), np.array([0, 0, 0, 10, 20, 30, 40, np.nan])
    found = summarise(np.broadcast_to(shares[:, None, None], (12, 8, 1)), incidence[:, None])
    graded = Grading.of(found, 40).graded(found)
    np.testing.assert_allclose(graded["seasonality_index"], shares @ np.log2(12 * shares) * incidence / 40, rtol=1e-5)
    np.testing.assert_array_equal(graded["category"], [0, 0, 0, 0, 1, 2, 3, np.nan])
    np.testing.assert_allclose(found["monthly_incidence"].sum(axis=0), incidence)


def test_intervals_are_numpys_quantiles():
    values = np.random.default_rng(0).random((3, 100))
    found = with_interval("x", values)
    np.testing.assert_allclose(
        [found["x_lower"], found["x_upper"]], np.quantile(values, [0.025, 0.975], 1, method="weibull")
    )
