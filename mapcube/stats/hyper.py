"""The mode and spread of a few hyperparameters, from a smooth but costly log density."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

_LEAST_CURVATURE = 0.25  # no direction is given an sd above 2
_CLOSE = 0.004  # squared distance to the mode, in posterior sds
_NOISE = 0.02  # of the cost, whose own inner search stops short
_MOST_ITERATIONS = 50


class Cost(Protocol):
    def __call__(self, theta: np.ndarray) -> float: ...

    def accept(self) -> None:
        """Move to where the cost was last evaluated."""

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and an approximate Hessian at the last accepted place."""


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


def minimise(cost: Cost, start: np.ndarray, close: float = _CLOSE) -> tuple[np.ndarray, np.ndarray, bool]:
    """Newton steps in a trust region. Returns the minimum, axes of one sd there, and whether it converged."""
    theta, value, radius = start, cost(start), 1.0
    if not np.isfinite(value):
        raise np.linalg.LinAlgError("no mode was found at the starting hyperparameters")
    move = last_gradient = np.zeros_like(start)
    for _ in range(_MOST_ITERATIONS):
        cost.accept()
        gradient, hessian = cost.derivatives()
        curvatures, directions = principal(_secant(hessian, move, gradient - last_gradient))
        axes = directions / np.sqrt(curvatures)
        decrement = float(np.sum((axes.T @ gradient) ** 2))
        if decrement < close:
            return theta, axes, True
        while True:
            move = _within(radius, gradient, curvatures, directions)
            if (trial := cost(theta + move)) < value + _NOISE:
                break
            radius = np.abs(move).max() / 3
            if radius < 1e-3:
                return theta, axes, decrement < 0.5
        radius = min(2 * radius, 1.5) if trial < value else np.abs(move).max() / 2
        theta, value, last_gradient = theta + move, trial, gradient
        if radius < 1e-3:
            break
    cost.accept()
    return theta, axes, decrement < 0.5


def principal(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positive curvatures, and their directions."""
    curvatures, directions = np.linalg.eigh(hessian)
    return np.maximum(np.abs(curvatures), _LEAST_CURVATURE), directions


def split_normal(cost: Callable[[np.ndarray], float], mode: np.ndarray, value: float, axes: np.ndarray) -> Spread:
    """Stretch or shrink each side of each axis to match the density's fall 1.5 sds out (Rue et al. 2009)."""
    rises = np.array([[cost(mode + z * axis) - value for axis in axes.T] for z in (-1.5, 1.5)])
    below, above = 1.5 / np.sqrt(2 * np.clip(rises, 0.28, 18.0))
    return Spread(mode, axes, below, above)


def hessian_of(function: Callable[[np.ndarray], float], at: np.ndarray) -> np.ndarray:
    """By central differences, for a function that costs nothing."""
    step, hessian = 1e-3, np.empty((len(at), len(at)))
    for i, j in combinations_with_replacement(range(len(at)), 2):
        a, b = step * np.eye(len(at))[[i, j]]
        corners = function(at + a + b) - function(at + a - b) - function(at - a + b) + function(at - a - b)
        hessian[i, j] = hessian[j, i] = corners / (4 * step**2)
    return hessian


def _secant(hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update that makes the Hessian agree with how the gradient changed over the last short move."""
    image = hessian @ move
    if not 0.1 * (move @ image) < move @ change < 10 * (move @ image) or np.abs(move).max() > 0.5:
        return hessian
    return hessian - np.outer(image, image) / (move @ image) + np.outer(change, change) / (move @ change)


def _within(radius: float, gradient: np.ndarray, curvatures: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The Newton step, damped until no hyperparameter moves further than `radius`."""
    damping = 0.0
    while np.abs(step := -directions @ (directions.T @ gradient / (curvatures + damping))).max() > radius:
        damping = 1.3 * damping + 0.1 * curvatures.min()
    return step
