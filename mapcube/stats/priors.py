"""Priors of hyperparameters, each a log density on the log scale, up to a constant."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mapcube.geo.grid import KM_PER_DEGREE


class Hyperprior(Protocol):
    @property
    def start(self) -> tuple[float, ...]:
        """Where the search for the mode begins: one value for each hyperparameter."""

    def log_density(self, theta: np.ndarray) -> float: ...


@dataclass(frozen=True)
class Fixed:
    """No hyperparameter to estimate."""

    start: tuple[float, ...] = ()

    def log_density(self, theta: np.ndarray) -> float:
        return 0.0


@dataclass(frozen=True)
class PenalisedSd:
    """P(sd > `above`) = `probability`, on log sd (Simpson et al. 2017)."""

    above: float
    probability: float

    @property
    def start(self) -> tuple[float, ...]:
        return (np.log(self.above / 2),)

    def log_density(self, theta: np.ndarray) -> float:
        return float(theta[0] + np.log(self.probability) / self.above * np.exp(theta[0]))


@dataclass(frozen=True)
class PenalisedMatern:
    """P(range < `range_below`) = `probability`, on (log range, log sd) (Fuglstad et al. 2019)."""

    range_below: float
    probability: float
    sd: PenalisedSd

    @property
    def start(self) -> tuple[float, ...]:
        return np.log(2 * self.range_below), np.log(self.sd.above)

    def log_density(self, theta: np.ndarray) -> float:
        of_range = np.log(self.probability) * self.range_below * np.exp(-theta[0]) - theta[0]
        return float(of_range) + self.sd.log_density(theta[1:])


@dataclass(frozen=True)
class NormalKappaTau:
    """Normal (mean, sd) priors on the SPDE's log kappa and log tau in degrees, on (log range in km, log sd).

    range = sqrt(8) / kappa and sd = 1 / (sqrt(4 pi) kappa tau). The map is linear, with a constant Jacobian.
    """

    log_kappa: tuple[float, float]
    log_tau: tuple[float, float]

    @property
    def start(self) -> tuple[float, ...]:
        return np.log(np.sqrt(8) * KM_PER_DEGREE) - self.log_kappa[0] - 2 * self.log_kappa[1], 0.5

    def log_density(self, theta: np.ndarray) -> float:
        log_kappa = np.log(np.sqrt(8) * KM_PER_DEGREE) - theta[0]
        log_tau = -np.log(4 * np.pi) / 2 - log_kappa - theta[1]
        (kappa_mean, kappa_sd), (tau_mean, tau_sd) = self.log_kappa, self.log_tau
        return -float(((log_kappa - kappa_mean) / kappa_sd) ** 2 + ((log_tau - tau_mean) / tau_sd) ** 2) / 2
