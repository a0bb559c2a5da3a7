"""The factors that make each member's surface add up to its totals (Battle et al. 2019).

A surface that is too high is scaled down. One that is too low is raised through a transform that never passes
Imax: with L = -ln(I / Imax), the new L is (alpha / 2)^power L^(1 + power), where the paper's phi is 1 + power.
"""

from dataclasses import dataclass

import numpy as np

from mapcube.kernels.pixels import LOG_HALF_ALPHA
from mapcube.kernels.sketch import Sketch


@dataclass(frozen=True)
class Factors:
    """Each is (units, years, members). Scale 1 and power 0 leave a surface as it is."""

    scale: np.ndarray
    power: np.ndarray

    @classmethod
    def neutral(cls, shape: tuple[int, int, int]) -> "Factors":
        return cls(np.ones(shape, np.float32), np.zeros(shape, np.float32))

    def of(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scale and power of these units, where -1 is a place that is not raked."""
        scale, power = self.scale[units], self.power[units]
        scale[units < 0], power[units < 0] = 1, 0
        return scale, power


def solve(sketch: Sketch, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One unit's scale and power for its `totals` (years, members). NaN is no target."""
    odds, capacity = sketch.quadrature()
    depth = np.log1p(1 / odds)
    predicted, most = capacity @ np.exp(-depth), capacity.sum(axis=2)
    totals = np.broadcast_to(totals, predicted.shape)
    down, up = totals < predicted, (totals > predicted) & (most > 0)
    scale, power = np.ones(predicted.shape), np.zeros(predicted.shape)
    scale[down] = totals[down] / predicted[down]
    power[up] = _power(depth, capacity[up] / most[up, None], np.minimum(totals[up] / most[up], 1 - 1e-7))
    return scale, power


def _power(depth: np.ndarray, share: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Newton's method on ln(-ln(mean q)), which is linear in the power where the surface is flat."""
    rate = np.log(depth) + LOG_HALF_ALPHA
    power, goal, open_ = np.zeros(len(target)), np.log(-np.log(target)), np.arange(len(target))
    for _ in range(50):
        raised = depth * np.exp(power[open_, None] * rate)
        cases = share[open_] * np.exp(-raised)
        mean, slope = np.minimum(cases.sum(axis=1), 1 - 1e-12), -(cases * raised) @ rate
        power[open_] -= (np.log(-np.log(mean)) - goal[open_]) * mean * np.log(mean) / np.maximum(slope, 1e-300)
        power = np.clip(power, 0, 5)
        open_ = open_[np.abs(mean / target[open_] - 1) > 1e-4]  # the step just taken squares this error
        if not len(open_):
            break
    return power
