"""One population from several sources, for years between and beyond their censuses."""

from collections.abc import Sequence

import numpy as np


def contributions(censuses: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> np.ndarray:
    """One year's people from each source, as (sources, rows, columns); NaN where a source has no part.

    Each source, in order of priority, has its (censuses, rows, columns) and the year's weight of each census.
    Where a census has no value, its weight passes to the later sources.
    """
    parts, left = [], np.ones(censuses[0].shape[1:])
    for layers, weight in zip(censuses, weights, strict=True):
        layers, weight = layers[weight > 0], weight[weight > 0, None, None]
        unknown = np.isnan(layers)
        people = left * np.nansum(weight * layers, axis=0)
        parts.append(np.where(unknown.all(axis=0) | (left == 0), np.nan, people))
        left = left * (weight * unknown).sum(axis=0)
    return np.array(parts)


def known_sum(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """A sum that is NaN only where nothing is known."""
    return np.where(np.isnan(values).all(axis=axis), np.nan, np.nansum(values, axis=axis))
