"""The distributions of Method 1's inputs (WHO 2024, 4.c).

Each turns standard normal scores into draws that rise with them, so figures with one source err together.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import betaincinv, ndtr, ndtri

from mapcube.cases.bounds import even_shares
from mapcube.quantities.unit_frames import Z_95

HIGH, LOW = 0.8, 0.5  # the edges of the three ranges of reporting completeness
_MOST_COMPLETE, _COMPLETENESS_SD = 0.95, 0.05 / Z_95
_KNOTS = np.linspace(-5, 5, 101)  # the beta's quantiles are slow, and smooth in the score


def truncated_normal(score: np.ndarray, mean: float, sd: float, most: float) -> np.ndarray:
    """A normal confined to 0 to `most`, where its centre lies too."""
    if not sd:
        return np.full(len(score), mean)
    below, above = ndtr(-mean / sd), ndtr((most - mean) / sd)
    return np.clip(mean + sd * ndtri(below + (above - below) * ndtr(score)), 0, most)


def beta(score: np.ndarray, mean: float, sd: float) -> np.ndarray:
    """A beta with these moments. With no spread, it is the mean."""
    if not sd:
        return np.full(len(score), mean)
    concentration = mean * (1 - mean) / sd**2 - 1
    return np.interp(score, _KNOTS, betaincinv(mean * concentration, (1 - mean) * concentration, ndtr(_KNOTS)))


def positivity(score: np.ndarray, rate: float) -> np.ndarray:
    """e, the test positivity rate."""
    return truncated_normal(score, rate, 0.244 * rate**0.5547, 1)


def completeness(score: np.ndarray, value: float, is_range: float, peak: float) -> np.ndarray:
    """d. A range is given by any value inside it."""
    if value <= LOW:
        return triangular(score, 0, LOW, LOW)
    if value <= HIGH:
        return LOW + (HIGH - LOW) * ndtr(score)
    return triangular(score, HIGH, peak, 1) if is_range else beta(score, min(value, _MOST_COMPLETE), _COMPLETENESS_SD)


def triangular(score: np.ndarray, least: float, peak: float, most: float) -> np.ndarray:
    below, width = ndtr(score), most - least
    rising = least + np.sqrt(below * width * (peak - least))
    return np.where(below * width < peak - least, rising, most - np.sqrt((1 - below) * width * (most - peak)))


def range_means(peak: float) -> dict[tuple[float, float], float]:
    return {(0, LOW): 2 * LOW / 3, (LOW, HIGH): (LOW + HIGH) / 2, (HIGH, 1): (HIGH + peak + 1) / 3}


def care_seeking(public: np.ndarray, private: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """g, f and 1 - g - f, which add up to one, from draws of g and of f."""
    seeking = np.maximum(public + private, 1)
    public, private = public / seeking, private / seeking
    return public, private, np.maximum(1 - public - private, 0)


def even_fractions(rng: Generator, size: int) -> np.ndarray:
    """Evenly spaced from 0 to 1, in random order, so that each part of a mixture gets its exact share of draws."""
    return rng.permutation(even_shares(size))
