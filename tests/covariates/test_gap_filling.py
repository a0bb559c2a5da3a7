import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from mapcube.covariates.gap_filling import HALO, Flag, fill_gaps


def padded(layers):
    return np.pad(layers, [(0, 0)] * (layers.ndim - 2) + [(HALO, HALO)] * 2, constant_values=np.nan)


def fill(images, mean):
    """The first of the images, from the others as years 1, 2 and so on apart."""
    return fill_gaps(padded(images[0]), enumerate(padded(images[1:]), 1), padded(mean))


def cloudy(seed, size=120, years=5):
    """Synthetic: rough terrain, each year's smooth weather, noise, and cloud over a third."""
    rng = np.random.default_rng(seed)

    def smooth(scale):
        field = gaussian_filter(rng.normal(size=(years, size, size)), (0, scale, scale))
        return field / field.std()

    truth = 2 * smooth(1)[0] + smooth(15) + 0.2 * rng.normal(size=(years, size, size))
    images = np.where(smooth(8) > 0.43, np.nan, truth).astype("f4")
    return truth, images, np.ma.masked_invalid(images).mean(axis=0).filled(np.nan)


@pytest.mark.parametrize("seed", range(3))
def test_both_steps_beat_the_long_term_mean_on_hidden_cells(seed):
    truth, images, mean = cloudy(seed)
    for given_years, flag in ((images, Flag.FROM_OTHER_YEARS), (images[:1], Flag.FROM_NEIGHBOURS)):
        values, flags = fill(given_years, mean)
        hidden = flags == flag
        assert hidden.sum() > 0.8 * np.isnan(images[0]).sum()
        assert np.mean((values - truth[0])[hidden] ** 2) < np.mean((mean - truth[0])[hidden] ** 2)
        assert_array_equal(values[flags == Flag.OBSERVED], images[0][~np.isnan(images[0])])


@settings(max_examples=6)
@given(st.integers(0, 100), st.integers(1, 159), st.integers(1, 159))
def test_any_window_is_filled_as_the_whole_is(seed, row, column):
    _, images, mean = cloudy(seed, size=160, years=3)
    images[0, 20:150, 10:140] = np.nan
    whole = fill(images, mean)
    assert {1, 2, 3} <= set(np.unique(whole[1]))
    images, mean = padded(images), padded(mean)
    for around, window in (
        (np.s_[row:, column:], np.s_[row:, column:]),
        (np.s_[: row + 2 * HALO, : column + 2 * HALO], np.s_[:row, :column]),
    ):
        part = fill_gaps(images[0][around], enumerate(images[1:, *around], 1), mean[around])
        for found, expected in zip(part, whole, strict=True):
            assert_array_equal(found, expected[window])


def test_one_gap_against_a_plain_sum():
    images = np.random.default_rng(1).normal(size=(3, 7, 7))
    images[0, 3, 3] = images[2, 0, :] = images[2, 6, :] = images[2, 1:3, :2] = images[2, 5, 0:2] = np.nan
    proposals = sorted(
        (images[year, 3, 3] + images[0, i, j] - images[year, i, j], 1 / (np.hypot(i - 3, j - 3) * year))
        for year in (1, 2)
        for i, j in np.argwhere(~np.isnan(images[0] + images[year]))
    )
    values, weights = np.array(proposals[1:-1]).T
    assert_allclose(fill(images, images[1])[0][3, 3], np.average(values, weights=weights))


def test_a_wholly_hidden_image_takes_its_season_and_the_sea_stays_empty():
    images = np.array([[[np.nan] * 3], [[1, np.nan, np.nan]], [[3, np.nan, np.nan]]])
    values, flags = fill(images, np.array([[10, 20, np.nan]]))
    assert_array_equal(values, [[2, 20, np.nan]])
    assert flags.tolist() == [[Flag.FROM_USUAL, Flag.FROM_USUAL, Flag.MISSING]]
