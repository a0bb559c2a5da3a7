"""A small, additive summary of a unit's surface, from which any raking transform's total can be read.

Write q for incidence as a share of Imax. The odds q / (1 - q) fall into bins, four to an octave, and each bin
keeps the population-weighted sums of t^0 ... t^3, where t is the place within the bin. That integrates any
smooth function of q to about one part in a million, so one pass over the pixels finds every raking factor.
"""

from dataclasses import dataclass

import numpy as np

LOWEST_OCTAVE, HIGHEST_OCTAVE, PER_OCTAVE, POWERS = -40, 23, 4, 4
BINS = (HIGHEST_OCTAVE - LOWEST_OCTAVE) * PER_OCTAVE
LEAST_ODDS, MOST_ODDS = 2.0**LOWEST_OCTAVE, 2.0**HIGHEST_OCTAVE * (1 - 2.0**-20)

_PLACES = (1 - np.cos((np.arange(POWERS) + 0.5) * np.pi / POWERS)) / 2  # Chebyshev's
_TO_WEIGHTS = np.linalg.inv(np.vander(_PLACES, increasing=True))


@dataclass(frozen=True)
class Sketch:
    """`sums` is (years, bins, members, powers), for the run of bins that begins at `first`."""

    first: int
    sums: np.ndarray

    @classmethod
    def trimmed(cls, sums: np.ndarray) -> "Sketch":
        used = np.flatnonzero(sums[..., 0].any(axis=(0, 2)))
        first, last = (used[0], used[-1]) if len(used) else (0, 0)
        return cls(int(first), sums[:, first : last + 1].astype(np.float32))

    def __add__(self, other: "Sketch") -> "Sketch":
        first = min(self.first, other.first)
        bins = max(part.first + part.sums.shape[1] for part in (self, other)) - first
        sums = np.zeros((len(self.sums), bins, *self.sums.shape[2:]))
        for part in (self, other):
            sums[:, part.first - first :][:, : part.sums.shape[1]] += part.sums
        return Sketch(first, sums)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Odds (nodes) and people (years, members, nodes) that stand for the unit's pixels in any sum."""
        years, bins, members, _ = self.sums.shape
        octave, step = np.divmod(self.first + np.arange(bins), PER_OCTAVE)
        odds = 2.0 ** (LOWEST_OCTAVE + octave[:, None]) * (1 + (step[:, None] + _PLACES) / PER_OCTAVE)
        people = self.sums.transpose(0, 2, 1, 3).reshape(-1, POWERS) @ _TO_WEIGHTS
        return odds.ravel(), people.reshape(years, members, -1)
