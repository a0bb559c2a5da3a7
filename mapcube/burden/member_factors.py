"""The factor by which each member of a map is multiplied, in each leaf and year."""

from collections.abc import Mapping, Sequence

import numpy as np

from mapcube.cases.shared_errors import fill_years
from mapcube.geo.hierarchy import Hierarchy


def by_leaf(
    hierarchy: Hierarchy, cases: Sequence[np.ndarray], factors: Mapping[int, np.ndarray], leaves: np.ndarray
) -> np.ndarray | None:
    """(`leaves`, years, members) from the `factors` of some levels, or None if they all are 1.

    A leaf has the factor of the finest count that holds it, which is 1 for a count that has none. Without a count
    it has that of its nearest year, or else the mean of the nearest leaves in the hierarchy.
    """
    found = np.full((len(leaves), *next(iter(factors.values())).shape[1:]), np.nan, np.float32)
    for depth, level in enumerate(hierarchy.levels):
        unit = level.of_leaf[leaves]
        leaf, year = np.nonzero(np.isfinite(cases[depth][0, unit]) & (unit >= 0)[:, None])
        found[leaf, year] = np.nan_to_num(factors[depth][unit[leaf], year], nan=1) if depth in factors else 1
    if not (np.abs(found - 1) > 1e-6).any():
        return None
    known = fill_years(found)
    for unit in [*(level.of_leaf[leaves] for level in reversed(hierarchy.levels)), np.zeros(len(leaves), int)]:
        for lacking in np.intersect1d(unit[known], unit[np.isnan(found[:, 0, 0]) & (unit >= 0)]):
            found[(unit == lacking) & np.isnan(found[:, 0, 0])] = found[(unit == lacking) & known].mean(axis=0)
    return found
