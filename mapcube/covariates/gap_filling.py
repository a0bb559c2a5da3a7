"""Fill the gaps that cloud leaves in a satellite image, after Weiss et al. (2014).

A cell's result depends only on the inputs within HALO cells of it, so it is the same for any tiling.
"""

from collections.abc import Iterable
from enum import IntEnum
from functools import cache

import numba
import numpy as np
from scipy import ndimage

RADIUS = 31  # cells, within which neighbours propose a value
SPREAD = 24  # cells, over which a departure from the long-term mean spreads into a gap
HALO = RADIUS + SPREAD
LEAST_PROPOSALS, MOST_PROPOSALS = 40, 80

_AROUND = [(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column]


class Flag(IntEnum):
    OBSERVED = 0
    FROM_OTHER_YEARS = 1  # its value in other years, plus its neighbours' change since
    FROM_NEIGHBOURS = 2  # its long-term mean, plus its neighbours' departure from theirs
    FROM_USUAL = 3  # too deep in a gap for either: its mean on that date in other years, else its long-term mean
    MISSING = 4  # never observed, like the sea


def fill_gaps(
    image: np.ndarray, other_years: Iterable[tuple[int, np.ndarray]], long_term_mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The filled image and each cell's Flag. The inputs have HALO more cells on every side.

    `other_years` gives years apart and the image of the same date, nearest first. It is read only as far as needed.
    """
    flags = np.where(np.isnan(image), Flag.MISSING, Flag.OBSERVED).astype(np.uint8)
    if not _inner(np.isnan(image) & ~np.isnan(long_term_mean), HALO).any():
        return _inner(image, HALO), _inner(flags, HALO)
    proposed, usual = _from_other_years(image, other_years, long_term_mean)
    values, flags, mean = _inner(image, RADIUS).copy(), _inner(flags, RADIUS), _inner(long_term_mean, RADIUS)

    def take(estimate: np.ndarray, flag: Flag) -> None:
        taken = np.isnan(values) & ~np.isnan(estimate)
        values[taken], flags[taken] = estimate[taken], flag

    take(proposed, Flag.FROM_OTHER_YEARS)
    take(mean + _spread_inward(values - mean, np.isnan(values) & ~np.isnan(mean)), Flag.FROM_NEIGHBOURS)
    take(usual, Flag.FROM_USUAL)
    take(mean, Flag.FROM_USUAL)
    return _inner(values, SPREAD), _inner(flags, SPREAD)


def _inner(layer: np.ndarray, margin: int) -> np.ndarray:
    return layer[margin:-margin, margin:-margin]


def _from_other_years(
    image: np.ndarray, other_years: Iterable[tuple[int, np.ndarray]], long_term_mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Without a margin of RADIUS: the neighbours' proposal, and the mean of the other years where that falls short."""
    gaps = np.isnan(image)
    wanted = _inner(gaps & ~np.isnan(long_term_mean), RADIUS)
    rows, columns = (index + RADIUS for index in np.nonzero(wanted))
    offsets, distances = _offsets()
    to_observed = np.full(len(rows), np.inf) if gaps.all() else ndimage.distance_transform_edt(gaps)[rows, columns]
    first = np.searchsorted(distances, to_observed - 1e-6)
    count, sums = np.zeros(len(rows), np.int64), np.zeros((len(rows), 6))
    total, years = np.zeros((2, len(rows)))
    for apart, other in other_years:
        then = other[rows, columns]
        _propose(image - other, then, rows, columns, first, offsets, 1 / (distances * apart), count, sums)
        total += np.nan_to_num(then)
        years += ~np.isnan(then)
        if (count >= MOST_PROPOSALS).all():
            break
    weight, weighted, low, low_weight, high, high_weight = sums.T
    proposed, usual = np.full((2, *wanted.shape), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        trimmed = (weighted - low * low_weight - high * high_weight) / (weight - low_weight - high_weight)
        proposed[wanted], usual[wanted] = np.where(count >= LEAST_PROPOSALS, trimmed, np.nan), total / years
    return proposed, usual


@cache
def _offsets() -> tuple[np.ndarray, np.ndarray]:
    """The steps to each neighbour within RADIUS, nearest first, and their lengths."""
    steps = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1).T
    lengths = np.sqrt((steps**2).sum(axis=1))
    order = np.argsort(lengths, kind="stable")[1 : (lengths <= RADIUS).sum()]
    return steps[order], lengths[order]


@numba.njit(cache=True, nogil=True)
def _propose(
    change: np.ndarray,
    then: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    first: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    count: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add one year's proposals to each gap's `count` and `sums`.

    The sums are of weights and of weighted proposals; then the lowest proposal, its weight, the highest, its weight.
    """
    for gap in range(len(rows)):
        if np.isnan(then[gap]):
            continue
        of_gap = sums[gap]
        for k in range(first[gap], len(weights)):
            if count[gap] >= MOST_PROPOSALS:
                break
            proposal = then[gap] + change[rows[gap] + offsets[k, 0], columns[gap] + offsets[k, 1]]
            if np.isnan(proposal):
                continue
            of_gap[0] += weights[k]
            of_gap[1] += weights[k] * proposal
            if count[gap] == 0 or proposal < of_gap[2]:
                of_gap[2], of_gap[3] = proposal, weights[k]
            if count[gap] == 0 or proposal >= of_gap[4]:
                of_gap[4], of_gap[5] = proposal, weights[k]
            count[gap] += 1


def _spread_inward(departure: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Ring by ring, a gap takes the mean of those of its eight neighbours that have a departure."""
    padded = np.pad(departure, 1, constant_values=np.nan)
    rows, columns = (index + 1 for index in np.nonzero(gaps))
    for _ in range(SPREAD):
        total, count = np.zeros((2, len(rows)))
        for down, across in _AROUND:
            neighbour = padded[rows + down, columns + across]
            known = ~np.isnan(neighbour)
            total += np.where(known, neighbour, 0)
            count += known
        if not (reached := count > 0).any():
            break
        padded[rows[reached], columns[reached]] = total[reached] / count[reached]
        rows, columns = rows[~reached], columns[~reached]
    return _inner(padded, 1)
