"""The part of each unit in which its stated number of people at risk live."""

import numpy as np


def thresholds(unit: np.ndarray, value: np.ndarray, people: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """By unit, the highest value at or above which the `wanted` people live, or all if there are fewer.

    The others are by place, and a `unit` of -1 is none. It is infinite where nobody is wanted.

    >>> thresholds(np.array([0, 0, 0, 1, 2]), np.array([3.0, 1, 2, 5, 5]), np.full(5, 10), np.array([15, 99, 0]))
    array([ 2.,  5., inf])
    """
    order = np.lexsort((-value, unit))
    edges, found = np.searchsorted(unit[order], np.arange(len(wanted) + 1)), np.full(len(wanted), np.inf)
    for k in np.flatnonzero((wanted > 0) & (np.diff(edges) > 0)):
        places = order[edges[k] : edges[k + 1]]
        found[k] = value[places[min(np.searchsorted(people[places].cumsum(dtype=float), wanted[k]), len(places) - 1)]]
    return found
