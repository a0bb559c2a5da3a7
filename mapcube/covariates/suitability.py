"""Temperature suitability (Weiss et al. 2014): the infectious mosquitoes alive, if one is infected each day."""

from typing import NamedTuple

import numpy as np

LIFESPAN = 31  # days


class Sporogony(NamedTuple):
    degree_days: float
    base_temperature: float  # Celsius


SPOROGONY = {"pf_suitability": Sporogony(111.0, 16.0), "pv_suitability": Sporogony(105.0, 14.5)}


def daily_survival(celsius: np.ndarray) -> np.ndarray:
    """exp(-1 / (-4.4 + 1.31 T - 0.03 T^2)), and zero where the quadratic is not positive."""
    expected_life = -4.4 + 1.31 * celsius - 0.03 * celsius**2
    return np.exp(-1 / np.maximum(expected_life, 1e-9))


class Cohorts:
    """The mosquitoes infected on each of the last 31 days, in every pixel."""

    def __init__(self, shape: tuple[int, ...], sporogony: Sporogony) -> None:
        self._sporogony = sporogony
        self._alive, self._degree_days = np.zeros((2, LIFESPAN, *shape))
        self._age = np.arange(1, LIFESPAN + 1)
        self._celsius = np.full(shape, np.nan)

    def advance(self, celsius: np.ndarray, days: int) -> np.ndarray:
        """The mean suitability over days at this temperature.

        A pixel's first temperature is taken to have held before. Where one is unknown the result is NaN, and the
        mosquitoes live on at the last one.
        """
        first = np.isnan(self._celsius) & ~np.isnan(celsius)
        self._celsius = np.where(np.isnan(celsius), self._celsius, celsius)
        survival = daily_survival(self._celsius)
        warmth = np.maximum(self._celsius - self._sporogony.base_temperature, 0)
        self._alive[:, first] = survival[first] ** self._age[:, None]
        self._degree_days[:, first] = warmth[first] * self._age[:, None]
        total = np.zeros(celsius.shape)
        for _ in range(days):
            self._age = self._age % LIFESPAN + 1
            newest = self._age.argmin()
            self._alive[newest], self._degree_days[newest] = 1, 0
            self._alive *= survival
            self._degree_days += warmth
            total += self._alive.sum(axis=0, where=self._degree_days >= self._sporogony.degree_days)
        return np.where(np.isnan(celsius), np.nan, total / days)
