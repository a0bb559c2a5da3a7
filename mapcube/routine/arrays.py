"""Sums and ratios of arrays by facility or unit, and month."""

import numpy as np
from scipy import sparse


def adding(group: np.ndarray, groups: int | None = None) -> sparse.csr_array:
    """The matrix that adds up rows by their group."""
    shape = (int(group.max()) + 1 if groups is None else groups, len(group))
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=shape)


def by_year(monthly: np.ndarray) -> np.ndarray:
    return monthly.reshape(len(monthly), -1, 12).sum(axis=2)


def ratio(part: np.ndarray | np.floating, whole: np.ndarray) -> np.ndarray:
    """NaN where the whole is zero."""
    return part / np.where(whole > 0, whole, np.nan)
