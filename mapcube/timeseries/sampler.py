"""Gibbs sampling of each unit's variances and the group's common vector, own series integrated out."""

from dataclasses import dataclass

import numpy as np

from mapcube.timeseries.gaussian import GroupModel, StandIns, data_precision

_CHAINS = 20
_WARM_UP = 25
_SCALE_STEP = 0.7  # of the Metropolis proposal for the shared trend's log sd
_MOST_R_HAT = 1.2


@dataclass(frozen=True)
class Sample:
    cells: np.ndarray  # (draws, units): rows of the grid of variances
    common: np.ndarray  # (draws, common)
    log_scale: np.ndarray  # (draws,): of the shared trend
    mixed: bool


@dataclass(frozen=True)
class _Evidence:
    """For each unit and grid cell, the log density of common vector z: constant + b'z - z'Az / 2."""

    constant: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def at(self, common: np.ndarray) -> np.ndarray:
        """(chains, units, grid)."""
        squares = (common[:, :, None] * common[:, None, :]).reshape(len(common), -1)
        size = self.constant.size
        value = common @ self.linear.reshape(size, -1).T - squares @ self.quadratic.reshape(size, -1).T / 2
        return self.constant + value.reshape(-1, *self.constant.shape)


def sample(model: GroupModel, sites: StandIns, draws: int, rng: np.random.Generator) -> Sample:
    """At least `draws` draws. With nothing in common they are independent and exact."""
    evidence = _evidence(model, sites)
    units, _, size = evidence.linear.shape
    if size == 0:
        cells = _choose(evidence.constant, rng.random((draws, units)))
        return Sample(cells, np.zeros((draws, 0)), np.zeros(draws), True)
    log_scale, common = rng.normal(*model.trends.log_scale, _CHAINS), np.zeros((_CHAINS, size))
    states = []
    for _ in range(_WARM_UP + -(-draws // _CHAINS)):
        cells = _choose(evidence.at(common), rng.random((_CHAINS, units)))
        chosen = np.arange(units), cells
        linear, quadratic = evidence.linear[chosen].sum(axis=1), evidence.quadratic[chosen].sum(axis=1)
        log_scale, common = _draw_common(model, linear, quadratic, log_scale, rng)
        states.append((cells, common, log_scale))
    kept = [np.array(chain) for chain in zip(*states[_WARM_UP:], strict=True)]
    cells, common, log_scale = (np.concatenate(chain) for chain in kept)
    order = rng.permutation(len(cells))
    return Sample(cells[order], common[order], log_scale[order], _mixed(kept[1]))


def _evidence(model: GroupModel, sites: StandIns) -> _Evidence:
    trends, design = model.trends, model.design
    grid = trends.covariance(trends.variances)
    shape, size = (len(design), len(grid)), design.shape[2]
    constant, linear, quadratic = np.empty(shape), np.empty((*shape, size)), np.empty((*shape, size, size))
    for unit, precision in enumerate(sites.precision):
        seen = precision > 0
        covariance = (model.known[unit] + grid)[:, seen][:, :, seen]
        inverse, log_determinant = data_precision(covariance, precision[seen])
        residual, rows = sites.value[unit, seen] - model.level[unit], design[unit, seen]
        pull = inverse @ residual
        constant[unit] = trends.log_prior - (log_determinant + pull @ residual) / 2
        linear[unit], quadratic[unit] = pull @ rows, rows.T @ inverse @ rows
    return _Evidence(constant, linear, quadratic)


def _choose(log_weights: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    running = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return (running < (uniform * running[..., -1])[..., None]).sum(axis=-1)


def _draw_common(
    model: GroupModel, linear: np.ndarray, quadratic: np.ndarray, log_scale: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A Metropolis step for the shared scale with the common vector integrated out, then that vector."""
    scales = np.stack([log_scale, log_scale + _SCALE_STEP * rng.standard_normal(_CHAINS)])
    prior = model.common_precision(scales)
    root = np.linalg.cholesky(quadratic + prior[..., None] * np.eye(prior.shape[-1]))
    white = np.linalg.solve(root, linear[None, ..., None])[..., 0]
    centre, sd = model.trends.log_scale
    density = (np.log(prior) + white**2 - 2 * np.log(np.diagonal(root, axis1=2, axis2=3))).sum(axis=2) / 2
    density -= ((scales - centre) / sd) ** 2 / 2
    taken = (density[0] - density[1] < rng.exponential(size=_CHAINS)).astype(int), np.arange(_CHAINS)
    shifted = white[taken] + rng.standard_normal(linear.shape)
    return scales[taken], np.linalg.solve(root[taken].mT, shifted[..., None])[..., 0]


def _mixed(chains: np.ndarray) -> bool:
    """Whether the chains of (sweeps, chains, quantities) agree, by the Gelman-Rubin ratio."""
    within = chains.var(axis=0).mean(axis=0)
    return bool((chains.var(axis=(0, 1)) <= _MOST_R_HAT**2 * within).all())
