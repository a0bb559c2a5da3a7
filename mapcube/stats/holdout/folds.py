"""Folds for cross-validation. Each takes (rows, 3) Earth-centred km, and keeps the rows of one site together."""

import numpy as np

from mapcube.stats.streams import stream


def sites_of(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places that differ by a metre or more, in an order that owes nothing to the rows', and each row's."""
    return np.unique(points.round(3), axis=0, return_inverse=True)


def random_folds(points: np.ndarray, folds: int, seed: int) -> np.ndarray:
    sites, site = sites_of(points)
    return stream(seed, "folds").permutation(len(sites))[site] % folds


def site_year_folds(points: np.ndarray, years: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """The one exception: each year of a site is dealt on its own."""
    pairs, pair = np.unique(np.column_stack([sites_of(points)[1], years]), axis=0, return_inverse=True)
    return stream(seed, "site-year folds").permutation(len(pairs))[pair] % folds


def interleaved_folds(points: np.ndarray, folds: int) -> np.ndarray:
    """Sites are dealt out in the order of their first rows, which other software can do too."""
    site = sites_of(points)[1]
    first_row = np.unique(site, return_index=True)[1]
    return np.argsort(np.argsort(first_row))[site] % folds


def spatial_folds(points: np.ndarray, folds: int, blocks: int, seed: int) -> np.ndarray:
    """Compact blocks with equal numbers of sites, dealt to the folds at random."""
    sites, site = sites_of(points)
    parts = _blocks(sites, np.arange(len(sites)), min(blocks, len(sites)))
    fold = np.empty(len(sites), int)
    for part, number in zip(parts, stream(seed, "blocks").permutation(len(parts)), strict=True):
        fold[part] = number % folds
    return fold[site]


def _blocks(sites: np.ndarray, rows: np.ndarray, blocks: int) -> list[np.ndarray]:
    """Cut across the direction in which the sites spread most, then do the same to each side."""
    if blocks == 1:
        return [rows]
    centred = sites[rows] - sites[rows].mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = centred @ (axis * np.sign(axis[np.abs(axis).argmax()]))  # LAPACK may give either sign
    rows, half = rows[np.argsort(along.round(3), kind="stable")], blocks // 2
    cut = len(rows) * half // blocks
    return _blocks(sites, rows[:cut], half) + _blocks(sites, rows[cut:], blocks - half)
