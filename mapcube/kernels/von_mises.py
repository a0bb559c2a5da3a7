"""Least-squares fits of rescaled von Mises densities to many monthly curves at once.

A component is exp(a + b cos t + c sin t), which is equation 7 of Nguyen et al. (2019) with its share of the scale,
for kappa = |(b, c)|. Curves are the columns of float32 (12, curves) arrays, and every step of Levenberg and
Marquardt's method is a few dozen sweeps along their rows. No curve's fit depends on another's.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

MOST_CONCENTRATION = 60.0  # the months beside such a peak hold 0.03% as much as it does

_ANGLE = np.arange(12) * np.pi / 6
_BASIS = np.column_stack([np.ones(12), np.cos(_ANGLE), np.sin(_ANGLE)]).astype(np.float32)
_PAIRS = list(combinations_with_replacement(range(3), 2))
_PRODUCTS = np.array([_BASIS[:, i] * _BASIS[:, j] for i, j in _PAIRS])
_LEAST_EXPONENT = -18.0  # lower values would make subnormal products, which are slow
_HALVES = np.arange(24) * np.pi / 12
_BUMPS = ((40.0, 3), (8.0, 2))  # kappa, and the number of starts with it
_SETTLED = 1e-4  # a relative fall in the error
_MOST_ROUNDS = 20
_COLUMNS = 8192  # so many fits at once stay in the processor's cache
_LANES = 64  # BLAS may round the columns beyond its last whole block differently


class Fits(NamedTuple):
    parameters: np.ndarray  # (3 x components, curves): a, b and c of each component
    error: np.ndarray  # the sum of squares
    damping: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """(12, curves)"""
        return _values(self.parameters)

    def take(self, columns: np.ndarray) -> "Fits":
        return Fits(*(field.take(columns, axis=-1) for field in self))

    def put(self, columns: np.ndarray, fits: "Fits") -> None:
        for whole, part in zip(self, fits, strict=True):
            whole[..., columns] = part


def fit_one(curves: np.ndarray) -> Fits:
    """One component, for curves whose largest value is their first."""
    cosine, sine = _times(_BASIS[:, 1:].T, curves)
    length = np.minimum(np.hypot(cosine, sine), 0.95)
    stretch = (2 - length**2) / (1 - length**2)  # about kappa over the mean resultant length
    broad = _scaled(np.stack([0 * cosine, stretch * cosine, stretch * sine]), curves)
    fits = _improve(curves, _begin(broad), 2)
    # Another minimum needs a second peak, which leaves a large share of the curve's variation unexplained.
    doubtful = np.flatnonzero(fits.error > 0.2 * (curves**2).sum(axis=0) - 0.2 / 12)
    doubtful_curves = curves.take(doubtful, axis=1)
    far = _peak(doubtful_curves, 3 + _smoothed(doubtful_curves)[3:10].argmax(axis=0))
    starts = [fits.parameters[:, doubtful], _peak(doubtful_curves, np.zeros(len(doubtful), int)), far]
    fits.put(doubtful, _tournament(doubtful_curves, starts, ((5, 1),)))
    return _settle(curves, fits, 1)


def fit_two(curves: np.ndarray, one: Fits) -> Fits:
    """Two components, from starts that add a peak to the fit of `one`, split it, or ignore it."""
    first = one.parameters
    starts = [np.vstack([first, bump]) for bump in _promising_bumps(curves, one.values)]
    starts.append(np.vstack([_turned(first, -1.0), _turned(first, 1.0)]))
    top = _peak(curves, np.zeros(curves.shape[1], int))
    rest = np.maximum(curves - 0.7 * _values(top), 0)
    starts.append(np.vstack([top, _scaled(first * np.float32(0.3), rest)]))
    starts.append(np.vstack([top, _peak(rest, _smoothed(rest).argmax(axis=0))]))
    return _settle(curves, _tournament(curves, starts, ((6, 5), (5, 3), (6, 1))), 4)


def _tournament(curves: np.ndarray, starts: list[np.ndarray], rounds: tuple[tuple[int, int], ...]) -> Fits:
    """Each round is so many steps, after which so many of each curve's best fits go on."""
    size, fits = curves.shape[1], _begin(np.hstack(starts))
    if not size:
        return fits
    for steps, kept in rounds:
        fits = _improve(np.tile(curves, len(fits.error) // size), fits, steps)
        best = np.argsort(fits.error.reshape(-1, size), axis=0, kind="stable")[:kept]
        fits = fits.take((best * size + np.arange(size)).ravel())
    return fits


def _settle(curves: np.ndarray, fits: Fits, steps: int) -> Fits:
    """In place: so many steps at a time, on the fits that the last ones still improved."""
    moving = np.arange(curves.shape[1])
    for _ in range(_MOST_ROUNDS):
        before = fits.take(moving)
        fits.put(moving, after := _improve(curves.take(moving, axis=1), before, steps))
        if not len(moving := moving[after.error < before.error * np.float32(1 - _SETTLED) - np.float32(1e-9)]):
            break
    return fits


def _promising_bumps(curves: np.ndarray, fitted: np.ndarray) -> list[np.ndarray]:
    """Second components of each width, at the half-months where they would most lower the error of a first.

    That gain is in closed form once the first component is linearised, which lets it give way to the second.
    """
    size, tangents, bumps = curves.shape[1], list[np.ndarray](), []
    for column in _BASIS.T:
        tangent = fitted * column[:, None]
        for other in tangents:
            tangent -= other * (other * tangent).sum(axis=0)
        tangents.append(tangent / np.sqrt((tangent**2).sum(axis=0) + np.float32(1e-12)))
    for kappa, count in _BUMPS:
        shapes = np.float32(kappa) * np.stack([-np.ones(24), np.cos(_HALVES), np.sin(_HALVES)], dtype=np.float32)
        values = _values(shapes).T
        overlap, squares = _times(values, curves - fitted), (values**2).sum(axis=1, keepdims=True)
        height = overlap / (np.float32(1.01) * squares - sum(_times(values, tangent) ** 2 for tangent in tangents))
        gain = height * np.abs(overlap)
        for _ in range(count):
            best = gain.argmax(axis=0)
            bumps.append(shapes[:, best])
            bumps[-1][0] += np.log(np.clip(height[best, np.arange(size)], 1e-4, 2 * curves[0]))
            gain[(best + np.arange(-1, 2)[:, None]) % 24, np.arange(size)] = -np.inf
    return bumps


def _begin(parameters: np.ndarray) -> Fits:
    size = parameters.shape[1]
    return Fits(parameters.astype(np.float32), np.zeros(size, np.float32), np.full(size, 0.01, np.float32))


def _improve(curves: np.ndarray, fits: Fits, steps: int) -> Fits:
    improved = Fits(*map(np.empty_like, fits))
    for start in range(0, curves.shape[1], _COLUMNS):
        part = np.s_[..., start : start + _COLUMNS]
        found = _steps(_padded(curves[part]), _padded(fits.parameters[part]), _padded(fits.damping[part]), steps)
        for whole, of_part in zip(improved, found, strict=True):
            whole[part] = of_part[..., : whole[part].shape[-1]]
    return improved


def _padded(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, np.repeat(values[..., -1:], -values.shape[-1] % _LANES, axis=-1)], axis=-1)


def _steps(curves: np.ndarray, parameters: np.ndarray, damping: np.ndarray, steps: int) -> Fits:
    components = _components(parameters)
    residual = curves - components.sum(axis=0)
    error = np.einsum("mc,mc->c", residual, residual)
    for _ in range(steps):
        with np.errstate(all="ignore"):  # a step that is not finite is refused like any other bad one
            trial = _bounded(parameters + _step(components, residual, damping))
            moved = _components(trial)
            left = curves - moved.sum(axis=0)
            lower = np.einsum("mc,mc->c", left, left)
        refused = ~(lower < error)
        for new, old in ((trial, parameters), (moved, components), (left, residual), (lower, error)):
            _restore(new, old, -refused.astype(np.int32))
        parameters, components, residual, error = trial, moved, left, lower
        damping = np.where(refused, np.clip(10 * damping, 1e-3, 1e6), np.maximum(damping / 5, 2e-6))
    return Fits(parameters, error, damping)


def _restore(new: np.ndarray, old: np.ndarray, mask: np.ndarray) -> None:
    """In place, the columns whose mask has every bit set. It spoils `old`, and is faster than any indexing."""
    bits, difference = new.view(np.int32), old.view(np.int32)
    difference ^= bits
    difference &= mask
    bits ^= difference


def _components(parameters: np.ndarray) -> np.ndarray:
    """(components, 12, curves)"""
    exponent = _BASIS @ parameters.reshape(len(parameters) // 3, 3, parameters.shape[1])
    return np.exp(np.clip(exponent, _LEAST_EXPONENT, 2, out=exponent), out=exponent)


def _step(components: np.ndarray, residual: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """A component's derivatives are itself times 1, cos and sin, so the normal equations are matrix products."""
    matrix = {}
    for k, m in combinations_with_replacement(range(len(components)), 2):
        for (i, j), sums in zip(_PAIRS, _PRODUCTS @ (components[k] * components[m]), strict=True):
            matrix[3 * k + i, 3 * m + j] = matrix[3 * k + j, 3 * m + i] = sums
    for k in range(0, 3 * len(components), 3):
        ridge = matrix[k, k] * damping * np.float32(0.2) + np.float32(1e-12)
        for i in range(k, k + 3):
            matrix[i, i] += ridge
    return _solve(matrix, (_BASIS.T @ (components * residual)).reshape(3 * len(components), -1))


def _solve(matrix: dict[tuple[int, int], np.ndarray], right: np.ndarray) -> np.ndarray:
    """Gaussian elimination of symmetric systems, given by their upper entries. It overwrites `right`."""
    size = len(right)
    for k in range(size):
        for i in range(k + 1, size):
            ratio = matrix[k, i] / matrix[k, k]
            right[i] -= ratio * right[k]
            for j in range(i, size):
                matrix[i, j] = matrix[i, j] - ratio * matrix[k, j]
    for k in reversed(range(size)):
        for j in range(k + 1, size):
            right[k] -= matrix[k, j] * right[j]
        right[k] /= matrix[k, k]
    return right


def _bounded(parameters: np.ndarray) -> np.ndarray:
    """In place: a component that is too concentrated is widened, at the same height."""
    for component in parameters.reshape(len(parameters) // 3, 3, parameters.shape[1]):
        if len(over := np.flatnonzero(component[1] ** 2 + component[2] ** 2 > MOST_CONCENTRATION**2)):
            kappa = np.hypot(component[1, over], component[2, over])
            component[0, over] += kappa - MOST_CONCENTRATION
            component[1:, over] *= MOST_CONCENTRATION / kappa
    return parameters


def _times(matrix: np.ndarray, curves: np.ndarray) -> np.ndarray:
    return (matrix @ _padded(curves))[:, : curves.shape[1]]


def _values(parameters: np.ndarray) -> np.ndarray:
    return _components(_padded(parameters)).sum(axis=0)[:, : parameters.shape[1]]


def _scaled(parameters: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """One component, at the height that fits best."""
    shape = np.vstack([-np.hypot(*parameters[1:]), *parameters[1:]])
    values = _values(shape)
    shape[0] += np.log(np.maximum((values * curves).sum(axis=0) / (values**2).sum(axis=0), 1e-4))
    return shape


def _smoothed(curves: np.ndarray) -> np.ndarray:
    return (2 * curves + np.roll(curves, 1, axis=0) + np.roll(curves, -1, axis=0)) / 4


def _peak(curves: np.ndarray, month: np.ndarray) -> np.ndarray:
    """The component through a month and its neighbours, each of which is taken to be somewhat lower than it."""
    columns = np.arange(curves.shape[1])
    height = np.maximum(curves[month, columns], 1e-3)
    before, after = (np.log(np.clip(curves[(month + k) % 12, columns] / height, 0.1, 0.85)) for k in (-1, 1))
    along, across = -(before + after) / np.float32(2 - np.sqrt(3)), after - before
    cosine, sine = _BASIS[month, 1:].T
    return np.stack([np.log(height) - along, along * cosine - across * sine, along * sine + across * cosine])


def _turned(parameters: np.ndarray, months: float) -> np.ndarray:
    """A lower and narrower component, so many months later."""
    level, kappa = parameters[0], np.hypot(*parameters[1:])
    narrower, angle = np.minimum(1.5 * kappa + 1, MOST_CONCENTRATION), np.arctan2(parameters[2], parameters[1])
    angle = angle + np.float32(months * np.pi / 6) * np.minimum(2.5 / np.sqrt(narrower), 2)
    return np.stack([level + kappa - narrower - np.float32(0.3), narrower * np.cos(angle), narrower * np.sin(angle)])
