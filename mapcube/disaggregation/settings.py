"""The choices that define a disaggregation model, and the two presets."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Settings:
    likelihood: Literal["poisson", "negative_binomial"] = "poisson"  # of counts that come without bounds
    link: Literal["bounded", "log"] = "bounded"
    priors: Literal["penalised", "paper"] = "penalised"
    field: bool = True
    iid: Literal["polygon", "top", "none"] = "polygon"
    level_weights: tuple[float, ...] = (1.0,)  # coarsest first; the last serves any finer level
    centre: Literal["count", "midpoint"] = "count"  # of a count with bounds
    floor: float = 0.5  # cases; a count with bounds is censored below this
    mesh_nodes: int = 1500
    uncertainty: Literal["posterior", "bootstrap"] = "posterior"


PRESETS = {
    "default": Settings(),
    "paper": Settings(priors="paper", iid="top", level_weights=(5.0, 1.0, 0.01, 0.005), centre="midpoint"),
}

_HEADROOM = 1.25


def automatic_imax(rates: np.ndarray) -> float:
    """Twice the largest rate per person-year or 1, whichever is smaller, but always a quarter above that rate.

    >>> [automatic_imax(np.array([0.01, rate])) for rate in (0.2, 0.7, 2.0)]
    [0.4, 1.0, 2.5]
    """
    largest = float(rates.max())
    return max(min(2 * largest, 1.0), _HEADROOM * largest)
