"""How each leaf of the map departs from the smooth surface: as its sites do, weighted by their cases."""

import numpy as np
from scipy import sparse

from mapcube.geo.grid import on_sphere
from mapcube.io.store import save_arrays
from mapcube.runtime.cache import ARRAYS
from mapcube.seasonality.counts import mean_year
from mapcube.stages.seasonality.fitting import Fitted
from mapcube.stages.stage import Context
from mapcube.stats.streams import stream

_SPOTS_AT_ONCE = 500
_NO_CASES = 1e-6  # the weight of a site that has none


def leaf_factors(context: Context, fitted: Fitted, leaves: int) -> str:
    """The entry whose `factors` (12, leaves, members) multiply the surface's shares."""
    entry = context.cache.entry("seasonleaves", fitted.members, leaves)
    if not entry.is_complete:
        (factors,) = context.workers.map("Seasons of the units", _factors, [leaves], fitted=fitted, seed=context.seed)
        entry.begin()
        save_arrays(entry.path / ARRAYS, {"factors": factors})
        entry.finish()
    return entry.name


def _factors(leaves: int, fitted: Fitted, seed: int) -> np.ndarray:
    """A leaf with no site departs as a different site does in each member, so its interval is the wider."""
    design, ground, departures = fitted.design, fitted.design.ground, fitted.curves.departures
    members = np.arange(departures.shape[2])
    drawn = [stream(seed, "seasonal leaves", member).choice(design.arrays["used"], leaves) for member in members.tolist()]
    factors = np.exp(departures[:, np.transpose(drawn), members])
    sites, averaging = np.flatnonzero(ground.area_of_site >= 0), ground.averaging
    cases = np.nansum(mean_year(design.arrays["cases"]), axis=0)[sites] + _NO_CASES
    by_area = sparse.csr_array((cases, (ground.area_of_site[sites], sites)), (averaging.shape[0], departures.shape[1]))
    weights, surface = ground.in_leaves(leaves), np.zeros((12, averaging.shape[0], len(members)))
    for start in range(0, len(ground.spots), _SPOTS_AT_ONCE):
        own = slice(start, start + _SPOTS_AT_ONCE)
        shares = fitted.surface(on_sphere(*ground.spots[own].T), design.arrays["at_spots"][:, own])
        surface += [averaging[:, own] @ month for month in shares]
    total = by_area.sum(axis=1)[:, None]
    for factor, own_shares, smooth in zip(factors, fitted.at_sites(), surface, strict=True):
        expected = weights @ (total * smooth)
        np.divide(weights @ (by_area @ own_shares), expected, out=factor, where=expected > 0)
    return factors
