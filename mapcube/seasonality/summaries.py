"""What the members of many places say together: their seasons, how sure those are, and what to plan for.

Shares are (12, places, members) throughout, and each summary is named as in `mapcube.quantities.variables`.
"""

from typing import NamedTuple

import numpy as np

from mapcube.kernels.seasons import ERROR_THRESHOLD, Features, features_of
from mapcube.quantities.summaries import quantile_ranks
from mapcube.stats.circular import later_by, median_and_deviation, wrapped

CATEGORIES = ("non-seasonal", "low", "medium", "high")
SMC_MONTHS, SMC_SHARE = 4, 0.6  # WHO's criterion for seasonal malaria chemoprevention

_LATE_SPRAYING = 0.1  # the accepted probability that the season starts before spraying ends
_TIMING = ("start_month", "peak_month", "end_month", "length")

Summaries = dict[str, np.ndarray]


def with_interval(name: str, members: np.ndarray) -> Summaries:
    """The mean and the 95% interval over the last axis."""
    ordered, found = np.sort(members, axis=-1), {name: members.mean(axis=-1, dtype=float)}
    for bound, (below, above, share) in zip(("lower", "upper"), quantile_ranks(members.shape[-1])[1:], strict=True):
        low, high = ordered[..., below], ordered[..., above]
        found[f"{name}_{bound}"] = low + (high - low) * np.float64(share)
    return found


def summarise(
    shares: np.ndarray, incidence: np.ndarray | None = None, error_threshold: float = ERROR_THRESHOLD
) -> Summaries:
    """Every summary of the shares. Annual `incidence`, (places, members or 1), adds an index that is not yet graded."""
    features = features_of(shares, error_threshold)
    found = with_interval("share", shares) | _seasons(features) | _window(shares)
    found["entropy"] = np.median(features.entropy, axis=1)
    if incidence is not None:
        found |= with_interval("monthly_incidence", shares * incidence)
        index = _median_and_deviation(features.entropy * incidence)
        found["seasonality_index"], found["seasonality_index_deviation"] = index
    return found


class Grading(NamedTuple):
    """What the seasonality index of a place is judged against: the other places of a map."""

    highest_incidence: float
    quartiles: np.ndarray  # (0, 1 and 2 seasons; 3) of entropy times incidence

    @classmethod
    def of(cls, found: Summaries, highest_incidence: float) -> "Grading":
        """Places with no malaria take no part, or they could fill several quartiles."""
        index, quartiles = found["seasonality_index"], np.full((3, 3), np.inf)
        for count in (1, 2):
            alike = index[(found["seasons"] == count) & (index > 0)]
            peers = alike if len(alike) else index[index > 0]
            if len(peers):
                quartiles[count] = np.quantile(peers, [0.25, 0.5, 0.75])
        return cls(highest_incidence, quartiles)

    def graded(self, found: Summaries) -> Summaries:
        """The index S and its deviation, and the number of its category."""
        index = found["seasonality_index"]
        scale = 1 / self.highest_incidence if self.highest_incidence > 0 else 0.0
        category = (index[:, None] >= self.quartiles[found["seasons"].astype(int)]).sum(axis=1)
        scaled = {name: found[name] * scale for name in ("seasonality_index", "seasonality_index_deviation")}
        return scaled | {"category": np.where(np.isnan(index), np.nan, category)}


def _seasons(features: Features) -> Summaries:
    """The majority's call, with a tie going to fewer seasons, and the features of the members that share it."""
    votes = np.stack([(features.seasons == count).mean(axis=1) for count in range(3)])
    called = votes.argmax(axis=0)
    timing, (summits,) = np.split(np.where(features.seasons == called[:, None], np.stack(features[2:]), np.nan), [4])
    some, two = np.flatnonzero(called > 0), np.flatnonzero(called == 2)
    timing[:, :, two] = np.where(_is_swapped(*timing[1][:, two]), timing[:, ::-1, two], timing[:, :, two])
    found = {"seasons": called, "seasons_probability": votes.max(axis=0)}
    for name, (main, second) in zip(_TIMING, timing, strict=True):
        found |= _centre(name, main, some, len(called))
        found |= _centre(f"second_{name}", second, two, len(called))
    found |= _centre("major_peak_month", summits[0], some, len(called))
    found |= _centre("minor_peak_month", summits[1], two, len(called))
    return found | {"spray_by_month": _spray_by(timing[0, 0], found["start_month"])}


def _is_swapped(main: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The members whose main season peaks when most others have their second.

    Without this, two seasons of like size would have medians that mix them.
    """
    chord = np.nan_to_num(np.exp(1j * np.pi / 6 * main) - np.exp(1j * np.pi / 6 * second))
    along = (chord * np.exp(-0.5j * np.angle((chord**2).sum(axis=1, keepdims=True)))).real
    lead = np.sign(along).sum(axis=1, keepdims=True) + 1e-6 * along.sum(axis=1, keepdims=True)
    return along * lead < 0


def _centre(name: str, members: np.ndarray, places: np.ndarray, size: int) -> Summaries:
    found = np.full((2, size), np.nan)
    summary = _median_and_deviation if name.endswith("length") else median_and_deviation
    found[:, places] = summary(members[places])
    return {name: found[0], f"{name}_deviation": found[1]}


def _median_and_deviation(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower of two middle values, so that whole months stay whole. NaN is left out."""
    median, count = _ranked(members, 0.5), np.isfinite(members).sum(axis=1)
    return median, np.nansum(np.abs(members - median[:, None]), axis=1) / np.where(count > 0, count, np.nan)


def _ranked(members: np.ndarray, share: float) -> np.ndarray:
    rank = np.maximum(np.ceil(share * np.isfinite(members).sum(axis=1) - 1e-9).astype(int) - 1, 0)
    return np.sort(members, axis=1)[np.arange(len(members)), rank]


def _spray_by(starts: np.ndarray, median: np.ndarray) -> np.ndarray:
    return wrapped(median + _ranked(later_by(starts, median[:, None]), _LATE_SPRAYING) - 1)


def _window(shares: np.ndarray) -> Summaries:
    """One window for all members, as a programme must choose one: that with the highest mean share."""
    mean = shares.mean(axis=2, dtype=float)
    first = np.sum([np.roll(mean, -ahead, axis=0) for ahead in range(SMC_MONTHS)], axis=0).argmax(axis=0)
    held = shares[(first + np.arange(SMC_MONTHS)[:, None]) % 12, np.arange(len(first))].sum(axis=0)
    found = {"window_start_month": first + 1, **with_interval("window_share", held)}
    return found | {"smc_probability": (held > SMC_SHARE).mean(axis=1)}
