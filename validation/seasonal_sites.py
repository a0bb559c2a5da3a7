"""Synthetic sites from the model and the estimates of Nguyen et al. (2019), on an island of Madagascar's size."""

import numpy as np
import shapely
from scipy.spatial.distance import cdist
from scipy.special import k1

from mapcube.geo.grid import KM_PER_DEGREE, on_sphere
from mapcube.seasonality.model import Sites

TABLE_1 = {"noise_variance": 0.326, "field_variance": 0.245, "kappa_per_degree": 3.163, "autocorrelation": 0.756}
INTERCEPT, SLOPES = -2.655, (0.060, 0.019, 0.051, 0.053, 0.013, 0.074, 0.006, -0.019, 0.011)
ISLAND = shapely.Polygon([(43.3, -25), (47.3, -25), (50.3, -13), (46.3, -13)])


def places(count: int, rng: np.random.Generator, land: shapely.Polygon = ISLAND) -> np.ndarray:
    """(2, count) of longitude and latitude."""
    candidates = rng.uniform(land.bounds[:2], land.bounds[2:], (10 * count, 2)).T
    return candidates[:, shapely.contains_xy(land, *candidates)][:, :count]


def field(points: np.ndarray, rng: np.random.Generator, as_printed: bool = False) -> np.ndarray:
    """(12, points). As printed, Table 1's variance is that of the innovations; else it is every month's."""
    scaled, a = cdist(points, points) / KM_PER_DEGREE * TABLE_1["kappa_per_degree"] + 1e-9, TABLE_1["autocorrelation"]
    covariance = TABLE_1["field_variance"] * scaled * k1(scaled) + 1e-9 * np.eye(len(points))
    values = rng.standard_normal((12, len(points))) @ np.linalg.cholesky(covariance).T
    for month in range(1, 12):
        values[month] = a * values[month - 1] + values[month] * (1 if as_printed else np.sqrt(1 - a**2))
    return values


def simulate(
    count: int, rng: np.random.Generator, land: shapely.Polygon = ISLAND, as_printed: bool = False
) -> tuple[Sites, np.ndarray]:
    """The sites, with one value in twenty missing, and their log shares without noise."""
    points, terms = on_sphere(*places(count, rng, land)), rng.standard_normal((12, count, len(SLOPES)))
    truth = INTERCEPT + terms @ SLOPES + field(points, rng, as_printed)
    observed = truth + rng.normal(0, np.sqrt(TABLE_1["noise_variance"]), truth.shape)
    return Sites(points, np.where(rng.random(truth.shape) < 0.05, np.nan, observed), terms), truth
