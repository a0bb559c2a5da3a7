"""Varied synthetic monthly curves, and their von Mises fits by SciPy, one curve at a time."""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import i0e

from mapcube.kernels.von_mises import MOST_CONCENTRATION

ANGLE = np.arange(1, 13) * np.pi / 6


def density(scale: float, mean: float, kappa: float) -> np.ndarray:
    """Equation 7 of Nguyen et al. (2019), times a component's share of the scale."""
    return scale * np.exp(kappa * (np.cos(ANGLE - mean) - 1)) / (2 * np.pi * i0e(kappa))


def varied_curves(count: int, rng: np.random.Generator) -> np.ndarray:
    """(12, count): one peak, two peaks, rough fields like the model's, and curves with no shape at all."""
    curves, lags = [], np.abs(np.arange(12)[:, None] - np.arange(12))
    for number in range(count):
        peaks = [density(rng.uniform(0.3, 1), rng.uniform(0, 2 * np.pi), np.exp(rng.uniform(-1, 2.5))) for _ in "ab"]
        noise = np.exp(rng.normal(0, rng.uniform(0, 0.3), 12))
        field = np.exp(rng.uniform(0.2, 1) * np.linalg.cholesky(0.756**lags) @ rng.standard_normal(12))
        kinds = peaks[0] * noise, sum(peaks) * noise, field, field * peaks[0] ** 0.3, rng.dirichlet(np.full(12, 3))
        curves.append(kinds[number % 5] / kinds[number % 5].sum())
    return np.transpose(curves)


def scipy_error(curve: np.ndarray, components: int, starts: int, rng: np.random.Generator) -> float:
    """The least sum of squares from so many starts. The first is at the curve's peak, and the others at random."""

    def residual(parameters: np.ndarray) -> np.ndarray:
        return sum(density(*season) for season in parameters.reshape(-1, 3)) - curve

    bounds = np.tile([[0, -np.inf, 0], [np.inf, np.inf, MOST_CONCENTRATION]], components)
    errors = []
    for start in range(starts):
        means = (
            rng.uniform(0, 2 * np.pi, components) if start else ANGLE[curve.argmax()] + np.pi * np.arange(components)
        )
        kappas = np.exp(rng.uniform(-1, 3, components)) if start else np.ones(components)
        guess = np.column_stack([np.full(components, np.pi / 6 / components), means, kappas]).ravel()
        errors.append(2 * least_squares(residual, guess, bounds=bounds).cost)
    return min(errors)
