"""The mode and spread of a few hyperparameters, from a smooth but costly log density."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

_STEP = 0.05  # of the finite differences, on the log scale
_LEAST_CURVATURE = 0.25  # no direction is given an sd above 2
_CLOSE = 0.01  # squared distance to the mode, in posterior sds
_MOST_ITERATIONS = 30

Cost = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Spread:
    """A split normal: along each column of `axes`, its scale is `below` on one side and `above` on the other."""

    mode: np.ndarray
    axes: np.ndarray
    below: np.ndarray
    above: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        size = np.minimum(np.abs(rng.standard_normal(len(self.mode))), 3)
        upward = rng.random(len(self.mode)) < self.above / (self.above + self.below)
        return self.mode + self.axes @ (size * np.where(upward, self.above, -self.below))


def minimise(cost: Cost, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Newton steps in a trust region. Returns the minimum, axes of one sd there, and whether it converged."""
    theta, value, radius = start, cost(start), 1.0
    for _ in range(_MOST_ITERATIONS):
        gradient, hessian = _differences(cost, theta, value)
        if not np.isfinite(hessian).all():
            return theta, np.zeros_like(hessian), False
        curvatures, directions = np.linalg.eigh(hessian)
        axes = directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        step = -axes @ (axes.T @ gradient)
        decrement = -gradient @ step
        if decrement < _CLOSE:
            return theta + step, axes, True
        while not (trial := cost(theta + (move := step * min(1, radius / np.abs(step).max())))) < value:
            radius = np.abs(move).max() / 3
            if radius < 1e-3:
                return theta, axes, bool(decrement < 0.5)
        if decrement < 0.25 and abs(value - trial - decrement / 2) < _CLOSE:
            return theta + move, axes, True  # the quadratic model held, so this step reached the mode
        theta, value, radius = theta + move, trial, min(2 * radius, 1.5)
    return theta, axes, False


def spread(cost: Cost, mode: np.ndarray, value: float, axes: np.ndarray) -> Spread:
    """Stretch or shrink each side of each axis to match the density's fall 1.5 sds out (Rue et al. 2009)."""
    rises = np.array([[cost(mode + z * axis) - value for axis in axes.T] for z in (-1.5, 1.5)])
    below, above = 1.5 / np.sqrt(2 * np.clip(rises, 0.28, 18.0))
    return Spread(mode, axes, below, above)


def _differences(cost: Cost, theta: np.ndarray, value: float) -> tuple[np.ndarray, np.ndarray]:
    steps = _STEP * np.eye(len(theta))
    up, down = (np.array([cost(theta + sign * step) for step in steps]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up - 2 * value + down)
        for i, j in combinations(range(len(theta)), 2):
            hessian[i, j] = hessian[j, i] = cost(theta + steps[i] + steps[j]) - up[i] - up[j] + value
        return (up - down) / (2 * _STEP), hessian / _STEP**2
