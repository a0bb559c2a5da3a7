"""Each member's prevalence on a block of sites, from its raked incidence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mapcube.kernels.conversions import FalciparumCurve
from mapcube.kernels.pixels import Array, Kernels


@dataclass(frozen=True)
class VivaxByLeaf:
    """The incidence-to-prevalence curve, with the slope of each leaf's relapse zone."""

    intercept: float
    offset: float
    slope: np.ndarray


Conversion = VivaxByLeaf | FalciparumCurve


def converter(curve: Conversion, leaf: np.ndarray, imax: np.ndarray, kernels: Kernels) -> Callable[[Array], Array]:
    """What takes q to prevalence, at sites with this `leaf` and `imax`."""
    scale = kernels.put(imax)
    if isinstance(curve, FalciparumCurve):
        return lambda q: curve.prevalence(q * scale[:, None], kernels.xp)
    slope = kernels.put(curve.slope[leaf].astype(np.float32))
    return lambda q: kernels.vivax_prevalence(q, scale, float(curve.intercept), slope, float(curve.offset))
