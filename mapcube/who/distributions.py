"""The distributions of Method 1's inputs (WHO 2024, 4.c). A parameter is one number, or one for each draw."""

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from mapcube.unit_frames import Z_95

HIGH, LOW = 0.8, 0.5  # the edges of the three ranges of reporting completeness
_MOST_COMPLETE, _COMPLETENESS_SD = 0.95, 0.05 / Z_95

Parameter = float | np.ndarray


def truncated_normal(rng: Generator, mean: Parameter, sd: Parameter, most: float, size: int) -> np.ndarray:
    """A normal confined to 0 to `most`, where its centre lies too."""
    scale = np.maximum(sd, 1e-150)
    below, above = ndtr(-mean / scale), ndtr((most - mean) / scale)
    return np.clip(mean + scale * ndtri(below + (above - below) * rng.random(size)), 0, most) * (mean + sd > 0)


def beta(rng: Generator, mean: Parameter, sd: Parameter, size: int) -> np.ndarray:
    """A beta with these moments. With no spread, it is the mean."""
    varies = np.asarray(sd > 0)
    if not varies.any():
        return np.zeros(size) + mean
    centre, spread = np.where(varies, mean, 0.5), np.where(varies, sd, 0.1)
    concentration = centre * (1 - centre) / spread**2 - 1
    return np.where(varies, rng.beta(centre * concentration, (1 - centre) * concentration, size), mean)


def positivity(rng: Generator, rate: Parameter, size: int) -> np.ndarray:
    """e, the test positivity rate."""
    return truncated_normal(rng, rate, 0.244 * rate**0.5547, 1, size)


def completeness(rng: Generator, value: Parameter, is_range: Parameter, peak: float, size: int) -> np.ndarray:
    """d. A range is given by any value inside it."""
    values, ranged = np.broadcast_to(value, size), np.broadcast_to(is_range, size) > 0
    high, low = values > HIGH, values <= LOW
    draws, stated, middle = np.empty(size), high & ~ranged, ~high & ~low
    mean = np.minimum(values[stated] if np.size(value) > 1 else values[0], _MOST_COMPLETE)
    if stated.any():
        draws[stated] = beta(rng, mean, _COMPLETENESS_SD, stated.sum())
    draws[high & ranged] = rng.triangular(HIGH, peak, 1, (high & ranged).sum())
    draws[middle] = rng.uniform(LOW, HIGH, middle.sum())
    draws[low] = rng.triangular(0, LOW, LOW, low.sum())
    return draws


def range_means(peak: float) -> dict[tuple[float, float], float]:
    return {(0, LOW): 2 * LOW / 3, (LOW, HIGH): (LOW + HIGH) / 2, (HIGH, 1): (HIGH + peak + 1) / 3}


def care_seeking(rng: Generator, moments: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """g, f and 1 - g - f, which add up to one, from the mean and sd of g and of f."""
    public, private = beta(rng, moments[0], moments[1], size), beta(rng, moments[2], moments[3], size)
    seeking = np.maximum(public + private, 1)
    public, private = public / seeking, private / seeking
    return public, private, np.maximum(1 - public - private, 0)


def even_fractions(rng: Generator, size: int) -> np.ndarray:
    """Evenly spaced from 0 to 1, in random order, so that each part of a mixture gets its exact share of draws."""
    return rng.permutation((np.arange(size) + 0.5) / size)
