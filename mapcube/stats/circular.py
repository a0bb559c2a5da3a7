"""Medians and deviations of months, which lie on a circle (Fisher's definitions, as in Nguyen et al. 2019).

Month 1 is the middle of January, so a year runs from 0.5 up to 12.5.
"""

import numpy as np

_YEAR = 12
_TIE = 1e-7  # of a month; too little to outweigh any true difference between two sums of distances


def wrapped(months: np.ndarray) -> np.ndarray:
    """From 0.5 up to 12.5.

    >>> wrapped(np.array([0.0, 12.5, 13.0])).tolist()
    [12.0, 0.5, 1.0]
    """
    return months - _YEAR * np.floor((months - 0.5) / _YEAR)


def later_by(months: np.ndarray, than: np.ndarray) -> np.ndarray:
    """The shorter way round, from -6 up to 6."""
    difference = months - than
    return difference - _YEAR * np.floor(difference / _YEAR + 0.5)


def median_and_deviation(months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the value with the least mean distance to the others, and that distance. NaN is left out.

    Of values that tie, the one nearest to the mean direction is taken, and then the earlier.

    >>> [by_row.tolist() for by_row in median_and_deviation(np.array([[11.0, 12.0, 2.0, np.nan]]))]
    [[12.0], [1.0]]
    """
    ordered = np.sort(wrapped(months.astype(float)), axis=1)
    known = ~np.isnan(ordered)
    values, count = np.where(known, ordered, _YEAR + 0.5), known.sum(axis=1)
    distances = _distances(values, known)
    angle = (values * (2 * np.pi / _YEAR)).astype(np.float32)
    mean = np.arctan2((np.sin(angle) * known).sum(axis=1), (np.cos(angle) * known).sum(axis=1)) * _YEAR / (2 * np.pi)
    tie_break = _TIE * np.abs(later_by(values, mean[:, None] - 0.01))
    best = np.arange(len(values)), np.where(known, distances + tie_break, np.inf).argmin(axis=1)
    deviation = np.round(np.abs(distances[best]) / np.maximum(count, 1), 9)
    return ordered[best], np.where(count > 0, deviation, np.nan)


def _distances(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each sorted value's summed distance to those of its row, from running sums over two turns of the circle."""
    rows, size = values.shape
    twice, weight = np.hstack([values, values + _YEAR]), np.hstack([known, known])
    counts, sums = np.zeros((2, rows, 2 * size + 1))
    np.cumsum(weight, axis=1, out=counts[:, 1:])
    np.cumsum(twice * weight, axis=1, out=sums[:, 1:])
    row = np.arange(rows)[:, None]
    apart = 4 * _YEAR * row  # lets one search serve all rows
    opposite = np.searchsorted((twice + apart).ravel(), values + apart + _YEAR / 2) + row
    count, total = counts.ravel()[opposite], sums.ravel()[opposite]
    ahead = total - sums[:, :size] - values * (count - counts[:, :size])
    behind = (values + _YEAR) * (counts[:, size:-1] - count) - (sums[:, size:-1] - total)
    return ahead + behind
