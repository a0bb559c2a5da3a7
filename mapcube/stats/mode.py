"""The mode of the latent vector for given hyperparameters, by Gauss-Newton steps with a line search."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.stats.effects import Gaussian
from mapcube.stats.factors.curvature import Curvature, Linearised, factor
from mapcube.stats.factors.dissection import Dissection
from mapcube.stats.factors.elimination import Grouped
from mapcube.stats.likelihoods import Terms

# Takes the latent vector to each observation's predictor and the Jacobian of those.
Predictor = Callable[[np.ndarray], tuple[np.ndarray, sparse.csr_array]]

_MOST_STEPS = 200
_LEAST_WEIGHT = 1e-10
_FAR = 10.0  # a Newton decrement above which the likelihood's quadratic model is not trusted
_LONGEST_PULL = 2.0  # on one predictor, while far from the mode


@dataclass(frozen=True)
class Point:
    latent: np.ndarray
    predictor: np.ndarray
    jacobian: sparse.csr_array


@dataclass(frozen=True)
class Mode:
    point: Point
    curvature: Curvature  # made here or nearby
    converged: bool


@dataclass(frozen=True)
class Conditional:
    """The posterior of the latent vector given the hyperparameters. `centre` stands for the prior's mean."""

    predict: Predictor
    terms: Callable[[np.ndarray], Terms]
    prior: Gaussian
    centre: np.ndarray
    dissection: Dissection | Grouped | None = None

    def point(self, latent: np.ndarray) -> Point:
        return Point(latent, *self.predict(latent))

    def cost(self, point: Point) -> float:
        """Minus the log of likelihood times prior, without the prior's normalising constant."""
        offset = point.latent - self.centre
        return float(offset @ self.prior.precision_times(offset) / 2 - self.terms(point.predictor)[0].sum())

    def linearise(self, point: Point, cautious: bool = False) -> Linearised:
        _, score, weight = self.terms(point.predictor)
        least = np.abs(score) / _LONGEST_PULL if cautious else 0.0
        weight = np.maximum(np.maximum(weight, least), _LEAST_WEIGHT)
        return Linearised(self.prior, point.jacobian, weight, score, point.latent - self.centre, self.dissection)


def find_mode(posterior: Conditional, start: Mode | None, tolerance: float) -> Mode:
    """Step until the Newton decrement, the squared distance left in posterior sds, is below `tolerance`."""
    point = start.point if start else posterior.point(posterior.centre)
    curvature = start.curvature if start else factor(posterior.linearise(point, cautious=True))
    search = _Newton(posterior, curvature, tolerance)
    cost, decrement = posterior.cost(point), np.inf
    for _ in range(_MOST_STEPS):
        step, decrement = search.step(point, decrement)
        if decrement < tolerance or (better := search.descend(point, cost, step, decrement)) is None:
            break
        point, cost = better
    return Mode(point, search.curvature, bool(decrement < max(tolerance, 1e-2)))


@dataclass
class _Newton:
    posterior: Conditional
    curvature: Curvature
    tolerance: float
    guess: np.ndarray | None = None
    length: float = 1.0

    def step(self, point: Point, last_decrement: float) -> tuple[np.ndarray, float]:
        """A Newton step whose error is small beside its length, and its decrement."""
        at = self.posterior.linearise(point, cautious=last_decrement > _FAR)
        finest = self.tolerance / 5
        accuracy = max(min(last_decrement, 1e4) / 200, finest)
        while True:
            solved = self.curvature.step(at, accuracy, self.guess)
            if solved is None:
                self.curvature = factor(at)
                solved = self.curvature.step(at, accuracy, None)
            if solved is None:
                raise np.linalg.LinAlgError("the curvature is too ill-conditioned to solve with")
            step, self.guess = solved
            decrement = float(at.gradient @ step)
            if decrement > 5 * accuracy or accuracy == finest:
                return step, decrement
            accuracy = max(decrement / 20, accuracy / 1e3, finest)

    def descend(self, point: Point, cost: float, step: np.ndarray, decrement: float) -> tuple[Point, float] | None:
        """A point along the step, or just beside it, that costs enough less."""
        length = self.length
        for _ in range(25):
            trial = self.posterior.point(point.latent + length * step)
            gain = cost - self.posterior.cost(trial)
            if gain < 0.35 * length * decrement and length > 0.05:
                corrected = self._corrected(point, trial, length * step, decrement)
                if (more := cost - self.posterior.cost(corrected)) > gain:
                    trial, gain = corrected, more
            if gain >= 0.1 * length * decrement:
                # Gauss-Newton leaves out some curvature. The parabola through this step tells the next how much.
                ideal = length / max(2 - 2 * gain / (length * decrement), 1e-3)
                self.length = float(np.clip(ideal, 0.4, 1.0)) if decrement < 1e2 else 1.0
                return trial, cost - gain
            length /= 2
        return None

    def _corrected(self, point: Point, trial: Point, step: np.ndarray, decrement: float) -> Point:
        """Large counts confine the mode to a thin curved sheet, which a straight step leaves. Return to it."""
        at = self.posterior.linearise(point)
        overshoot = trial.predictor - point.predictor - point.jacobian @ step
        back = Linearised(at.prior, trial.jacobian, at.weight, -at.weight * overshoot, np.zeros_like(step))
        correction = self.curvature.step(back, decrement / 50, None)
        return trial if correction is None else self.posterior.point(trial.latent + correction[0])
