"""Which counts can be held out of a fit, what must go with them, and how a new count varies about the map."""

from collections.abc import Sequence

import numpy as np

from mapcube.geo.hierarchy import Hierarchy

_MOST_CASES = 1e15  # NumPy draws no Poisson number far beyond this


def finest_units(hierarchy: Hierarchy, counted: Sequence[np.ndarray]) -> list[np.ndarray]:
    """By level, marks the `counted` units that hold no other counted unit. No two of them overlap."""
    below, finest = np.zeros(hierarchy.leaves, bool), []
    for level, has_count in reversed(list(zip(hierarchy.levels, counted, strict=True))):
        finest.append(has_count & (level.total(1.0 * below) == 0))
        below |= level.spread(has_count, False)
    return finest[::-1]


def new_counts(
    expected: np.ndarray, log_sd: float, offset: float, overdispersion: float, floor: float, rng: np.random.Generator
) -> np.ndarray:
    """A count for each member's expected cases, from the likelihood of the fit.

    `log_sd` is that of a count with bounds, which is zero below the `floor`, or NaN for a raw count. A raw count
    has the variance mean + (overdispersion x mean)^2, and an adjusted one is `offset` times a raw one.
    """
    if not np.isnan(log_sd):
        counts = expected * np.exp(log_sd * rng.standard_normal(len(expected)))
        return np.where(counts < floor, 0.0, counts)
    if overdispersion:
        expected = expected * rng.gamma(overdispersion**-2, overdispersion**2, len(expected))
    return float(offset) * rng.poisson(np.minimum(expected / offset, _MOST_CASES))
