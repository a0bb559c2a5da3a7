"""The choices that define a disaggregation model, and the two presets."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, PositiveFloat


@dataclass(frozen=True)
class MapSettings:
    likelihood: Literal["poisson", "negative_binomial"] = "poisson"
    """Of what was counted. Counts with bounds are log-normal where their errors are independent, in the "paper" preset
    and in the bootstrap."""
    link: Literal["bounded", "log"] = "bounded"
    """ "bounded" keeps incidence below `imax`."""
    priors: Literal["penalised", "paper"] = "penalised"
    """The "paper" preset has "paper"."""
    field: bool = True
    """Whether there is a spatial field."""
    iid: Literal["polygon", "top", "none"] = "polygon"
    """Who has an independent effect: each "polygon" with counts, or each "top"-level unit (in the "paper" preset)."""
    level_weights: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] = (1.0,)
    """The weight of each level's counts, coarsest first; the last serves any finer level. The "paper" preset has
    [5, 1, 0.01, 0.005]."""
    centre: Literal["count", "midpoint"] = "count"
    """Of a log-normal count: the "count", or the "midpoint" of its bounds (in the "paper" preset)."""
    floor: PositiveFloat = 0.5
    """The cases below which a log-normal count is censored."""
    mesh_nodes: Annotated[int, Field(ge=50, le=50_000)] = 1500
    """About how many nodes the field's mesh has, or fewer on a small grid. Years that are fitted jointly take at most
    6000."""
    uncertainty: Literal["posterior", "bootstrap"] = "posterior"
    """How members are drawn."""


PRESETS = {
    "default": MapSettings(),
    "paper": MapSettings(priors="paper", iid="top", level_weights=(5.0, 1.0, 0.01, 0.005), centre="midpoint"),
}

_HEADROOM = 1.25


def automatic_imax(rates: np.ndarray) -> float:
    """Twice the largest rate per person-year or 1, whichever is smaller, but always a quarter above that rate.

    >>> [automatic_imax(np.array([0.01, rate])) for rate in (0.2, 0.7, 2.0)]
    [0.4, 1.0, 2.5]
    """
    largest = float(rates.max())
    return max(min(2 * largest, 1.0), _HEADROOM * largest)
