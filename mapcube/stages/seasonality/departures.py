"""How each leaf of the map departs from the smooth surface: as its sites do, weighted by their cases."""

import numpy as np
from scipy import sparse

from mapcube.geo.grid import on_sphere
from mapcube.seasonality.counts import mean_year
from mapcube.stages.seasonality.fitting import SeasonalFit
from mapcube.stages.stage import Context
from mapcube.stats.streams import stream

_AREAS_AT_ONCE = 50
_SWEEPS = 6
_NO_CASES = 1e-6  # the weight of a site that has none


def leaf_factors(context: Context, fitted: SeasonalFit, leaves: int) -> str:
    """The entry whose `factors` (12, leaves, members) multiply the surface's shares."""
    entry = context.cache.entry("seasonleaves", fitted.members, leaves)
    if not entry.is_complete:
        (factors,) = context.workers.map("Seasons of the units", _factors, [leaves], fitted=fitted, seed=context.seed)
        entry.save({"factors": factors})
    return entry.name


def _factors(leaves: int, fitted: SeasonalFit, seed: int) -> np.ndarray:
    """(12, leaves, members). A leaf with no site departs as another site does in each member: a wider interval."""
    design, ground, departures = fitted.design, fitted.design.ground, fitted.curves.departures
    members = np.arange(departures.shape[2])
    streams = (stream(seed, "seasonal leaves", member) for member in members.tolist())
    drawn = [rng.choice(design.arrays["used"], leaves) for rng in streams]
    factors = np.exp(departures[:, np.transpose(drawn), members])
    if ground.overlaps.size:
        sites, shape = np.flatnonzero(ground.area_of_site >= 0), (ground.averaging.shape[0], departures.shape[1])
        yearly = np.nansum(mean_year(design.arrays["cases"]), axis=0)[sites] + _NO_CASES
        by_area = sparse.csr_array((yearly, (ground.area_of_site[sites], sites)), shape)
        cases, weights = np.stack([by_area @ month for month in fitted.at_sites()]), ground.in_leaves(leaves)
        for factor, by_areas, smooth in zip(factors, cases, cases / _area_factors(fitted, cases), strict=True):
            expected = weights @ smooth
            np.divide(weights @ by_areas, expected, out=factor, where=expected > 0)
    return factors


def _area_factors(fitted: SeasonalFit, cases: np.ndarray) -> np.ndarray:
    """(12, areas, members) that give the spots of each area, on average, the shares of its `cases`."""
    ground, wanted, factors = fitted.design.ground, cases / cases.sum(axis=0), np.ones_like(cases)
    averaging, at_spots = ground.averaging.tocsr(), fitted.design.arrays["at_spots"]
    for start in range(0, cases.shape[1], _AREAS_AT_ONCE):
        areas = slice(start, start + _AREAS_AT_ONCE)
        spots = np.flatnonzero(ground.area_of_spot // _AREAS_AT_ONCE == start // _AREAS_AT_ONCE)
        surface = fitted.surface(on_sphere(*ground.spots[spots].T), at_spots[:, spots])
        mean = averaging[areas][:, spots]
        for _ in range(_SWEEPS):
            shares = surface * factors[:, ground.area_of_spot[spots]]
            factors[:, areas] *= wanted[:, areas] / np.stack([mean @ month for month in shares / shares.sum(axis=0)])
    return factors
