"""Members' totals from a model's joint draws, true to the estimate and the interval that the model published."""

import numpy as np
import scipy

from mapcube.quantities.variables import QUANTILE_METHOD, QUANTILES
from mapcube.stats.shared_errors import spread

_MOST_SWEEPS = 500
_ROUNDS = 3


def members_of(draws: np.ndarray, estimate: np.ndarray, members: int) -> np.ndarray:
    """(units, years, members) from `draws` (units, years, draws) and (cases, lower, upper) by unit and year.

    Member k ranks among the members as draw k does among the first draws, in every unit and year, which keeps their
    correlation. Its value is then set so that the members have the mean `cases`, and the bounds as their interval:
    a hundred skewed draws would miss both.
    """
    totals = np.repeat(estimate[0][..., None], members, axis=2)
    for unit, year in np.argwhere(estimate[2] > estimate[1]):
        cases, lower, upper = estimate[:, unit, year]
        order = np.argsort(draws[unit, year, :members], kind="stable")
        totals[unit, year, order] = _rising(cases, lower, upper, members)
    return totals


def tie(children: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Scale one year's (units, members) until each member adds up to the `parent`'s, keeping each unit's mean."""
    free = np.ptp(children, axis=1) > 0
    own, means = children[free], children[free].mean(axis=1, keepdims=True)
    remainder = np.maximum(parent - children[~free].sum(axis=0), 1e-9 * parent.mean())
    if not free.any() or not remainder.any():
        return children
    for _ in range(_ROUNDS):  # scaling alone would move the bounds, so first deal each unit's values out anew
        for unit in own:
            unit[np.argsort(remainder - own.sum(axis=0) + unit, kind="stable")] = np.sort(unit)
    own = np.where(own.any(axis=0), own, means)
    for _ in range(_MOST_SWEEPS):  # iterative proportional fitting
        own *= remainder / own.sum(axis=0)
        own *= (step := means / own.mean(axis=1, keepdims=True))
        if np.ptp(step) < 1e-9:
            break
    tied = children.copy()
    tied[free] = own
    return tied


def _rising(cases: float, lower: float, upper: float, members: int) -> np.ndarray:
    values = spread(np.array([cases, lower, upper]), members)
    if cases == 0 or members < 3 or np.quantile(values, QUANTILES["upper"], method=QUANTILE_METHOD) > 0.99 * upper:
        return values
    # Too skewed for a log-normal: the highest members stay at the upper bound, and the rest fall away from it.
    ranks = np.arange(members)
    shape = np.minimum(ranks / np.floor(np.quantile(ranks, QUANTILES["upper"], method=QUANTILE_METHOD)), 1)

    def bent(log_power: float) -> np.ndarray:
        return lower + (upper - lower) * shape ** np.exp(log_power)

    if not bent(10).mean() < cases < bent(-10).mean():
        return values
    values = bent(scipy.optimize.brentq(lambda log_power: bent(log_power).mean() - cases, -10, 10))
    return values * (cases / values.mean())
