"""One unit's cases in one year, as draws that can be scaled, added and mixed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mapcube.messages import Message
from mapcube.stats.streams import stream
from mapcube.who.distributions import even_fractions
from mapcube.who.settings import WhoSettings

SECTORS = ("public", "private", "not_seeking")
SOURCES = (
    "positivity",
    "completeness",
    "care_seeking",
    "not_seeking",
    "active_detection",
    "model",
    "disruption",
    "mixture",
)
UnitYear = tuple[str, int]


@dataclass(frozen=True)
class Gap:
    """Why there is no estimate."""

    reason: Message


@dataclass(frozen=True)
class Estimate:
    method: str
    draws: np.ndarray  # of length 1 where nothing is uncertain
    sectors: np.ndarray  # mean cases by SECTORS; NaN where the split is unknown
    variance: np.ndarray = field(default_factory=lambda: variances())  # what each of SOURCES would cause alone
    note: Message | None = None
    working: dict[str, float | str] = field(default_factory=dict)
    lacks_parts: bool = False  # it is national, since some subnational units have no estimate

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.method, self.draws * factor, self.sectors * factor, self.variance * factor**2)

    def labelled(self, method: str, note: Message) -> "Estimate":
        return replace(self, method=method, note=note)


def variances(**by_source: float) -> np.ndarray:
    return np.array([by_source.get(source, 0.0) for source in SOURCES])


def added(parts: Sequence[Estimate], method: str, note: Message | None = None) -> Estimate:
    draws = sum((part.draws for part in parts), np.zeros(1))
    sectors, variance = np.sum([p.sectors for p in parts], axis=0), np.sum([p.variance for p in parts], axis=0)
    return Estimate(method, draws, sectors, variance, note)


def mixed(parts: Sequence[Estimate], weights: Sequence[float], settings: WhoSettings, *names: str | int) -> Estimate:
    """Each draw comes from one part. Without uncertainty, it is their weighted mean."""
    shares = np.array(weights) / np.sum(weights)
    means = np.array([part.draws.mean() for part in parts])
    sectors, variance = shares @ [p.sectors for p in parts], shares @ [p.variance for p in parts]
    if not settings.uncertainty:
        return Estimate("", np.array([shares @ means]), sectors)
    chosen = np.searchsorted(shares.cumsum(), even_fractions(stream(settings.seed, "mixture", *names), settings.draws))
    draws = np.select([chosen == k for k in range(len(parts))], [part.draws for part in parts])
    between = shares @ (means - shares @ means) ** 2
    chance = draws.mean() / (shares @ means) if means.any() else 1.0  # so that the sectors add up to the draws' mean
    return Estimate("", draws, sectors * chance, variance + variances(mixture=between))
