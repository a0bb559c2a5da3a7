"""The prior of log incidence through time: moving averages, and the grid of their sizes."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from mapcube.timeseries.settings import Settings

# Mean and sd of log tau. The paper's is its hierarchy on log tau^2, with gamma and zeta integrated out.
_LOG_SCALE = {"accumulated": (np.log(0.3), 1.0), "printed": (-2.0, np.sqrt(1 + np.exp(-3.5)) / 2)}
_SCALES = np.geomspace(0.02, 4, 18)
_MINOR = 0.03  # the variance of a minor component, beside 1 for a major one


@dataclass(frozen=True)
class Trends:
    """A unit's own covariance is a sum of `shapes`, weighted by one row of `variances`."""

    shapes: np.ndarray  # (components, years, years)
    variances: np.ndarray  # (grid, components): tau^2 times each component's share, rho
    log_prior: np.ndarray  # (grid,)
    shared: np.ndarray  # (years, innovations); no columns when the group shares no trend
    log_scale: tuple[float, float]

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        return np.tensordot(variances, self.shapes, axes=1)


def moving_average(years: int, bandwidth: float) -> np.ndarray:
    """w = result @ epsilon: each year's Gaussian-weighted mean of its own innovation and earlier ones.

    This is the paper's w at j + 1, which averages the innovations before j + 1.
    """
    lag = np.subtract.outer(np.arange(years), np.arange(years)) + 1.0
    weights = np.exp((1 - np.maximum(lag, 1) ** 2) / bandwidth**2) * (lag >= 1)
    return weights / weights.sum(axis=1, keepdims=True)


def trends_for(years: np.ndarray, seen: np.ndarray, settings: Settings) -> Trends:
    """For a group whose data lie where `seen` (units, years) is true."""
    long, short = (
        _loadings(years, seen.sum(axis=0), bandwidth, settings.form)
        for bandwidth in (settings.long_bandwidth, settings.short_bandwidth)
    )
    shares = settings.long_term == "shared" and len(seen) > 1
    components = [short] if settings.short_term else []
    if settings.long_term != "none" and not shares:
        components.append(long)
    if settings.form == "accumulated":
        components.append(np.eye(len(years)))
    shapes = np.array([loadings @ loadings.T for loadings in components] or [np.zeros((len(years), len(years)))])
    mixes = np.array([mix for mix in product((1, _MINOR), repeat=len(shapes)) if 1 in mix])
    mixes = mixes / mixes.sum(axis=1, keepdims=True)
    centre, sd = _LOG_SCALE[settings.form]
    return Trends(
        shapes,
        np.concatenate([scale**2 * mixes for scale in _SCALES]),
        np.repeat(-(((np.log(_SCALES) - centre) / sd) ** 2) / 2, len(mixes)),
        long if shares else long[:, :0],
        (centre, sd),
    )


def _loadings(years: np.ndarray, counts: np.ndarray, bandwidth: float, form: str) -> np.ndarray:
    """From independent innovations to log incidence in the wanted years."""
    place = years - years[0]
    span = place[-1] + 1
    if form == "printed":  # year j takes w at j - 1, an empty mean in the first two years
        return np.vstack([np.zeros((2, span)), moving_average(span, bandwidth)])[place]
    run_in = int(min(np.ceil(2 * bandwidth), 20))  # so that the first years vary no more than the rest
    path = moving_average(span + run_in, bandwidth)[run_in:].cumsum(axis=0)[place]
    # Centred where the data are. Otherwise the offset's prior would balance years of zeros with huge gaps.
    return path - np.average(path, axis=0, weights=counts if counts.any() else None)
