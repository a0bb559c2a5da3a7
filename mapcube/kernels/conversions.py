"""Between prevalence (a fraction) and incidence (per person-year), against the array API `xp`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mapcube.messages import InputError

Array = Any


def expit(eta: Array, xp: Any = np) -> Array:
    return 1 / (1 + xp.exp(-xp.clip(eta, -60.0, 60.0)))


def mean_prevalence(eta: Array, variance: Array, xp: Any = np) -> Array:
    """The mean of expit(eta + noise) over normal noise, to 2% at an sd of 1 and 5% at 1.5; exact in both tails."""
    return expit(eta - variance / 2 * xp.tanh(eta / (2 + 0.8 * variance)), xp)


def with_error(prevalence: Array, error: Array, xp: Any = np) -> Array:
    """Add each member's `error` to the logit, less what keeps the members' mean where it was."""
    odds = xp.exp(error - xp.mean(error * error) * (0.5 - prevalence))
    return prevalence * odds / (1 + prevalence * (odds - 1))


def vivax_prevalence(incidence: Array, intercept: float, slope: Array, offset: float, xp: Any = np) -> Array:
    """logit PvPR = intercept + slope log10(1 + incidence / offset), and zero where incidence is."""
    prevalence = expit(intercept + slope * (xp.log1p(incidence / offset) / math.log(10)), xp)
    return xp.where(incidence == 0, xp.zeros_like(prevalence), prevalence)


@dataclass(frozen=True)
class FalciparumCurve:
    """Incidence = a p + b p^2 + c p^3 for p = PfPR 2-10, held at its peak above that. The defaults are GBD 2023's.

    >>> round(float(FalciparumCurve().incidence(np.array(0.1))), 6)
    0.227234
    """

    coefficients: tuple[float, float, float] = (2.616, -3.596, 1.594)
    errors: tuple[float, ...] = ()  # each member's, in the logit of prevalence

    def __post_init__(self) -> None:
        a, b, c = self.coefficients
        if not (np.isfinite(self.coefficients).all() and a > 0 and b <= 0 and b + 3 * c * self.peak <= 0):
            raise InputError(
                f"The prevalence-to-incidence coefficients {self.coefficients} do not give a curve that rises from "
                "zero ever more slowly; give those of p, p^2 and p^3, in that order"
            )

    @cached_property
    def peak(self) -> float:
        """The prevalence at which incidence is highest."""
        a, b, c = self.coefficients
        return float(min([1, *(p.real for p in np.roots([3 * c, 2 * b, a]) if p.imag == 0 and p.real > 0)]))

    def incidence(self, prevalence: Array, xp: Any = np) -> Array:
        (a, b, c), p = self.coefficients, xp.clip(prevalence, 0.0, self.peak)
        return p * (a + p * (b + p * c))

    def prevalence(self, incidence: Array, xp: Any = np) -> Array:
        """The least prevalence with this incidence, or the peak. Newton's steps rise to it from below."""
        a, b, c = self.coefficients
        p = xp.clip(incidence / a, 0.0, self.peak)
        for _ in range(12):
            slope = xp.clip(a + p * (2 * b + 3 * c * p), 1e-3, None)
            p = xp.clip(p + (incidence - self.incidence(p, xp)) / slope, 0.0, self.peak)
        return p
