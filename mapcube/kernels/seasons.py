"""The seasons of many monthly curves at once: Algorithm 1 of Nguyen et al. (2019)."""

from typing import NamedTuple

import numpy as np

from mapcube.kernels import von_mises

ERROR_THRESHOLD = 0.0015  # the paper's
LEAST_ENTROPY = 1e-5  # bits; that of months which differ from a twelfth by about 0.4% of it

_LEAST_SWING = 1e-4  # between a fitted curve's highest and lowest month
_TIE = 1e-5  # between two seasons' shares of the cases; the higher is then the main one
_BLOCK = 16_384  # curves
_MONTH = np.arange(12, dtype=np.int8)[:, None]


class Features(NamedTuple):
    """By curve. The last five have a first axis for two seasons, with NaN where there is none.

    The main season, which has most cases, is first; but of the `summit`s the higher is.
    A `summit` is the fitted curve's highest point in a season. So is a `peak`, but for a curve's only season: there
    it is the mean of the one-component fit, which a small hump at either end of the season does not carry off.
    """

    entropy: np.ndarray
    seasons: np.ndarray
    start: np.ndarray
    peak: np.ndarray
    end: np.ndarray
    length: np.ndarray
    summit: np.ndarray


def shares_of(log_shares: np.ndarray) -> np.ndarray:
    """Rescaled to sum to one over the first axis."""
    shares = np.exp(log_shares - log_shares.max(axis=0))
    shares /= shares.sum(axis=0)
    return shares


def entropy_of(shares: np.ndarray) -> np.ndarray:
    """D, the divergence from a uniform year in bits, over the first axis."""
    return np.maximum((shares * np.log2(12 * np.maximum(shares, 1e-30))).sum(axis=0), 0)


def features_of(shares: np.ndarray, error_threshold: float = ERROR_THRESHOLD) -> Features:
    """Of curves with the twelve months on their first axis. Months run from 1, the middle of January.

    >>> wet = shares_of(2 * np.cos((np.arange(1, 13) - 1.25) * np.pi / 6))
    >>> [round(float(feature[0]), 2) for feature in features_of(wet)[2:]]
    [12.0, 1.25, 3.0, 4.0, 1.25]
    """
    curves = shares.reshape(12, -1).astype(np.float32, copy=False)
    starts = range(0, max(curves.shape[1], 1), _BLOCK)
    blocks = [_features(curves[:, start : start + _BLOCK], error_threshold) for start in starts]
    joined = (np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True))
    return Features(*(feature.reshape((*feature.shape[:-1], *shares.shape[1:])) for feature in joined))


def from_highest(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each curve turned to begin at its highest month, and that month's index.

    A shifted curve is then fitted by the very same arithmetic. Between equal months, those that follow decide.
    """
    is_highest = curves == curves.max(axis=0)
    tied = np.flatnonzero(is_highest.sum(axis=0) > 1)
    for ahead in range(1, 12 if len(tied) else 0):
        following = np.where(is_highest[:, tied], np.roll(curves[:, tied], -ahead, axis=0), -1)
        is_highest[:, tied] = following == following.max(axis=0)
    first = is_highest.argmax(axis=0)
    return _turned(curves, first), first


def _fit(curves: np.ndarray, error_threshold: float) -> np.ndarray:
    """(start, peak, end, length and summit; seasons; curves) of curves that begin at their highest month."""
    one = von_mises.fit_one(curves)
    fitted = one.values
    is_flat = np.ptp(fitted, axis=0) < _LEAST_SWING  # as it is for two weak peaks half a year apart
    if len(poor := np.flatnonzero((one.error > error_threshold) | is_flat)):
        fitted[:, poor] = von_mises.fit_two(curves.take(poor, axis=1), one.take(poor)).values
    start, summit, end, length = _seasons(fitted)
    peak, opening = summit.copy(), start[0] - 0.5
    mean = opening + (np.arctan2(one.parameters[2], one.parameters[1]) * np.float32(6 / np.pi) - opening) % 12
    np.copyto(peak[0], mean, where=np.isnan(start[1]) & ~is_flat & (mean < end[0] + 0.5))
    timing = np.stack([start, peak, end, length])
    cases = (curves * ((_MONTH - start[:, None]) % 12 < length[:, None])).sum(axis=1)
    return np.concatenate([np.where(cases[1] > cases[0] + _TIE, timing[:, ::-1], timing), summit[None]])


def _features(curves: np.ndarray, error_threshold: float) -> Features:
    turned, first = from_highest(curves)
    entropy = entropy_of(turned)
    found = np.full((5, 2, len(entropy)), np.nan, np.float32)
    if len(seasonal := np.flatnonzero(entropy > LEAST_ENTROPY)):
        found[..., seasonal] = _fit(turned.take(seasonal, axis=1), error_threshold)
    months = found[[0, 1, 2, 4]] + (first.astype(np.float32) + 1)
    found[[0, 1, 2, 4]] = months - 12 * np.floor((months - 0.5) / 12)
    return Features(entropy, np.isfinite(found[0]).sum(axis=0, dtype=np.int8), *found)


def _seasons(fitted: np.ndarray) -> np.ndarray:
    """(start, summit, end and length; higher and lower; curves), with months as indices that may leave the year."""
    high = (fitted >= np.float32(1 / 12)) & (np.ptp(fitted, axis=0) >= _LEAST_SWING)
    high &= ~high.all(axis=0)
    found, left = np.full((4, 2, fitted.shape[1]), np.nan, np.float32), np.arange(fitted.shape[1])
    turn = np.zeros(len(left), int)
    for season in range(2):
        some = np.flatnonzero(high.any(axis=0))
        left, turn, fitted, high = left[some], turn[some], fitted.take(some, axis=1), high.take(some, axis=1)
        top = (fitted * high).argmax(axis=0)
        turn += top
        fitted, high = _turned(fitted, top), _turned(high, top)
        after, before = high.argmin(axis=0), high[::-1].argmin(axis=0)
        found[:, season, left] = turn - before, turn + _summit(fitted), turn + after - 1, after + before
        high &= (after <= _MONTH) & (12 - before > _MONTH)
    return found


def _summit(fitted: np.ndarray) -> np.ndarray:
    """How far after the first month the von Mises density through it and its neighbours has its mean."""
    before, after = np.log(fitted[-1] / fitted[0]), np.log(fitted[1] / fitted[0])
    angle = np.arctan2(after - before, -(before + after) / (2 - np.sqrt(3)))
    return np.clip(angle * 6 / np.pi, -0.5, 0.499)


def _turned(curves: np.ndarray, first: np.ndarray) -> np.ndarray:
    size = curves.shape[1]
    return np.vstack([curves, curves]).take(first * size + np.arange(size) + size * np.arange(12)[:, None])
