"""A group's linear Gaussian model: log incidence = level + design @ common + the unit's own series.

The common vector holds the coefficients and the innovations of the shared trend. Given it, units are
independent, so the cost grows with the number of units and not with its cube.
"""

from dataclasses import dataclass

import numpy as np

from mapcube.timeseries.trends import Trends


@dataclass(frozen=True)
class StandIns:
    """Normal observations of log incidence, (units, years). A precision of 0 is a gap."""

    value: np.ndarray
    precision: np.ndarray


@dataclass(frozen=True)
class GroupModel:
    trends: Trends
    level: np.ndarray  # (units, 1): the prior mean of the offset
    known: np.ndarray  # (units, years, years): the part of the covariance with no unknown size
    covariates: np.ndarray  # (units, years, covariates)

    @property
    def design(self) -> np.ndarray:
        shared = np.broadcast_to(self.trends.shared, (len(self.level), *self.trends.shared.shape))
        return np.concatenate([self.covariates, shared], axis=2)

    def common_precision(self, log_scale: np.ndarray) -> np.ndarray:
        """(..., common): 1 for each coefficient, then that of the shared innovations."""
        sizes = [self.covariates.shape[2], self.trends.shared.shape[1]]
        return np.exp(-2 * np.multiply.outer(log_scale, np.repeat([0, 1], sizes)))


def data_precision(covariance: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K + W^-1)^-1 and log |I + K W| for stacks of K, in a form that allows zeros in W."""
    root = np.sqrt(precision)
    outer = root[..., :, None] * root[..., None, :]
    scaled = covariance * outer + np.eye(covariance.shape[-1])
    return np.linalg.inv(scaled) * outer, np.linalg.slogdet(scaled)[1]


def marginals(
    model: GroupModel, sites: StandIns, variances: np.ndarray, log_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of log incidence, given each unit's variances and the shared scale."""
    covariance, design = model.known + model.trends.covariance(variances), model.design
    inverse, _ = data_precision(covariance, sites.precision)
    residual = (sites.value - model.level)[..., None]
    information = (design.mT @ inverse @ design).sum(axis=0)
    of_common = np.linalg.inv(information + np.diag(model.common_precision(np.array(log_scale))))
    common = of_common @ (design.mT @ inverse @ residual).sum(axis=0)
    gain = covariance @ inverse
    unexplained = design - gain @ design
    mean = model.level + (gain @ residual + unexplained @ common)[..., 0]
    of_unit = np.diagonal(covariance - gain @ covariance, axis1=1, axis2=2)
    return mean, of_unit + (unexplained @ of_common * unexplained).sum(axis=2)


def draw_unit(
    model: GroupModel, sites: StandIns, unit: int, cells: np.ndarray, common: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(years, draws) of log incidence, given each draw's grid cell and common vector.

    Each is a draw from the prior, moved by the kriged difference between the data and its simulated data.
    """
    used, which = np.unique(cells, return_inverse=True)
    covariance = model.known[unit] + model.trends.covariance(model.trends.variances[used])
    precision = sites.precision[unit]
    gain = covariance @ data_precision(covariance, precision)[0]
    root = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(precision)))
    innovations, noise = rng.standard_normal((2, len(precision), len(cells)))
    data = sites.value[unit, :, None] + noise / np.sqrt(np.where(precision > 0, precision, 1))[:, None]
    draws = model.level[unit] + np.hstack([model.covariates[unit], model.trends.shared]) @ common.T
    for cell in range(len(used)):
        these = which == cell
        prior = draws[:, these] + root[cell] @ innovations[:, these]
        draws[:, these] = prior + gain[cell] @ (data[:, these] - prior)
    return draws
