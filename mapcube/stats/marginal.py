"""The Laplace marginal posterior of a latent model's hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np

from mapcube.stats.factors.cholesky import Ordering
from mapcube.stats.factors.curvature import Curvature, factor, in_data_space, quickest_ordering
from mapcube.stats.hyper import hessian_of
from mapcube.stats.mode import Conditional, Mode, Point, find_mode
from mapcube.stats.model import LatentModel

_TOLERANCE = 1e-3  # squared distance from the latent mode, in posterior sds
_NUDGE = 1e-4  # of a hyperparameter, for differences


@dataclass(frozen=True)
class Evaluation:
    theta: np.ndarray
    posterior: Conditional
    mode: Mode
    value: float


class Marginal:
    """Minus the log marginal, with the Gauss-Newton curvature. Each evaluation starts from the accepted one."""

    def __init__(self, model: LatentModel, start: Mode | None = None) -> None:
        self._model, self._start = model, start
        self._ordering: Ordering | None = None  # the first evaluation chooses it, or none, for all
        self._has_chosen = False
        self._last: Evaluation
        self.accepted: Evaluation

    def __call__(self, theta: np.ndarray) -> float:
        try:
            posterior = self._model.given(theta)
            mode = find_mode(posterior, self._start, _TOLERANCE)
            value, curvature = self._value(theta, posterior, mode.point)
        except np.linalg.LinAlgError:
            return np.inf
        self._last = Evaluation(theta, posterior, replace(mode, curvature=curvature), value)
        return value

    def accept(self) -> None:
        last = self._last
        if self._ordering and in_data_space(at := last.posterior.linearise(last.mode.point)):
            last = replace(last, mode=replace(last.mode, curvature=factor(at)))  # the searches from here need the best
        self.accepted, self._start = last, last.mode

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient follows the mode as it moves, by two Newton steps instead of a search.

        The Hessian is the average information of Gilmour et al. (1995), plus the hyperprior's.
        """
        here = self.accepted
        point, curvature = here.mode.point, here.mode.curvature
        at = here.posterior.linearise(point)
        pull = here.posterior.prior.precision_times(at.offset)
        gradient, shifts = np.empty(len(here.theta)), np.empty((len(here.theta), len(at.weight)))
        for k, theta in enumerate(here.theta + _NUDGE * np.eye(len(here.theta))):
            posterior, moved = self._model.given(theta), point
            for _ in range(2):
                step = curvature.covariance_times(posterior.linearise(moved).gradient - at.gradient)
                moved = posterior.point(moved.latent + step)
            gradient[k] = (self._value(theta, posterior, moved)[0] - here.value) / _NUDGE
            # How far the change would move each predictor from its datum, were the data's pull held still.
            shifts[k] = at.jacobian @ (posterior.prior.covariance_times(pull) - at.offset)
            shifts[k] -= (posterior.terms(point.predictor)[1] - at.score) / at.weight
        information = np.array([shifts @ curvature.data_precision_times(shift) for shift in shifts])
        information = information.reshape(len(shifts), len(shifts)) / (2 * _NUDGE**2)
        return gradient, information - hessian_of(self._model.log_hyperprior, here.theta)

    def _value(self, theta: np.ndarray, posterior: Conditional, point: Point) -> tuple[float, Curvature]:
        at = posterior.linearise(point)
        if not self._has_chosen:
            self._ordering, self._has_chosen = quickest_ordering(at), True
        curvature = factor(at, self._ordering)
        value = posterior.cost(point) + curvature.log_determinant_ratio / 2 - self._model.log_hyperprior(theta)
        if leading := self._model.maximised:
            unit = np.eye(leading, len(posterior.centre))
            for sign, gaussian in ((1, curvature), (-1, posterior.prior)):
                covariance = gaussian.covariance_times(unit)[:, :leading]
                value += sign * np.linalg.slogdet(covariance)[1] / 2
        return value, curvature
