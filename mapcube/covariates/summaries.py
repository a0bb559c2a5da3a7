"""Means and standard deviations over space and over time."""

from collections.abc import Callable

import numpy as np


class Moments:
    """Each pixel's mean and sd over layers that are given one at a time (Welford's method). NaN is left out."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._count, self._mean, self._squares = np.zeros((3, *shape))

    def add(self, layer: np.ndarray) -> None:
        known = ~np.isnan(layer)
        self._count += known
        departure = np.where(known, layer - self._mean, 0)
        step = departure / np.maximum(self._count, 1)
        self._mean += step
        self._squares += departure * (departure - step)

    @property
    def mean(self) -> np.ndarray:
        return np.where(self._count > 0, self._mean, np.nan)

    @property
    def sd(self) -> np.ndarray:
        """With n as the divisor; NaN for fewer than two values."""
        return np.where(self._count > 1, np.sqrt(self._squares / np.maximum(self._count, 1)), np.nan)


def spatial_moments(fine: np.ndarray, average: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of the fine cells in each pixel. `average` takes fine layers to the pixels."""
    fine = fine.astype(float)
    mean, square = average(np.stack([fine, fine**2]))
    variance = square - mean**2
    return mean, np.sqrt(np.where(variance < 1e-14 * square, 0, variance))  # less is only rounding
