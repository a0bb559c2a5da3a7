"""Whether a unit's season is short enough for seasonal malaria chemoprevention: 60% in 3, 4 or 5 months."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mapcube.routine.arrays import ratio

SHARE, WINDOWS = 0.6, (3, 4, 5)
LEAST_CASES = 50  # in twelve months; fewer fall into a few months by chance
_ROUNDING = 1e-9


def block_shares(monthly: np.ndarray, least: float = 0) -> np.ndarray:
    """(windows, units, years, first months): each block's share of the twelve months that start with it.

    A year with a month of NaN has none. Where the next year lacks a month, the year's own stands in.

    >>> block_shares(np.array([[0.0] * 6 + [30, 30, 20, 10, 10, 0]]))[:, 0, 0, 6].tolist()
    [0.8, 0.9, 1.0]
    """
    years = monthly.reshape(len(monthly), -1, 12)
    following = np.concatenate([years[:, 1:], years[:, -1:]], axis=1)
    both = np.concatenate([years, np.where(np.isnan(following), years, following)], axis=2)
    blocks = sliding_window_view(both, 12, axis=2)[:, :, :12]
    whole = np.where(np.isnan(years).any(axis=2, keepdims=True), np.nan, blocks.sum(axis=3))
    return np.array([ratio(blocks[..., :n].sum(axis=3), np.where(whole >= least, whole, np.nan)) for n in WINDOWS])


def each_year(shares: np.ndarray) -> dict[str, np.ndarray]:
    """By unit and year: for each window, the largest share and the month in which that block starts."""
    columns: dict[str, np.ndarray] = {}
    for window, blocks in zip(WINDOWS, shares, strict=True):
        best = np.fmax.reduce(blocks, axis=2)
        first = np.argmax(blocks >= best[..., None] - _ROUNDING, axis=2) + 1
        columns |= {f"share_{window}": best, f"first_month_{window}": np.where(np.isnan(best), np.nan, first)}
    reached = [columns[f"share_{window}"] >= SHARE - _ROUNDING for window in WINDOWS]
    return columns | {"smc_months": np.select(reached, WINDOWS, np.nan)}


def eligibility(shares: np.ndarray) -> dict[str, np.ndarray]:
    """By unit. It is eligible if a block with one first month reaches the share in at least half of the years.

    The shortest such window is given, or else the longest, with the first month that does so most often.
    """
    years = np.isfinite(shares).sum(axis=2)
    passed = np.nan_to_num(ratio((shares >= SHARE - _ROUNDING).sum(axis=2), years))
    mean = np.nan_to_num(ratio(np.nansum(shares, axis=2), years))
    first = (passed + 1e-3 * mean.round(9)).argmax(axis=2)
    enough, units = passed.max(axis=2) >= 0.5, np.arange(shares.shape[1])
    eligible, known = enough.any(axis=0), years.any(axis=(0, 2))
    window = np.where(eligible, enough.argmax(axis=0), len(WINDOWS) - 1)
    best = window, units, first[window, units]
    return {
        "smc_eligible": np.where(known, np.where(eligible, "yes", "no"), ""),
        "smc_months": np.where(eligible, np.array(WINDOWS)[window], np.nan),
        "smc_first_month": np.where(eligible, best[2] + 1, np.nan),
        "smc_share": np.where(known, mean[best], np.nan),
        "smc_share_of_years": np.where(known, passed[best], np.nan),
    }
