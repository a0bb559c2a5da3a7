"""Each member's prevalence on a block of sites, from its raked incidence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mapcube.kernels.conversions import FalciparumCurve, with_error
from mapcube.kernels.pixels import Array, Kernels


@dataclass(frozen=True)
class VivaxByLeaf:
    """The incidence-to-prevalence curve, with the slope of each leaf's relapse zone."""

    intercept: float
    offset: float
    slope: np.ndarray
    errors: tuple[float, ...] = ()  # each member's, in the logit of prevalence


Conversion = VivaxByLeaf | FalciparumCurve


def converter(curve: Conversion, leaf: np.ndarray, imax: np.ndarray, kernels: Kernels) -> Callable[[Array], Array]:
    """What takes q to prevalence, at sites with this `leaf` and `imax`."""
    exact = _exact(curve, leaf, imax, kernels)
    if not curve.errors:
        return exact
    errors = kernels.put(np.array(curve.errors, np.float32))
    return lambda q: with_error(exact(q), errors, kernels.xp)


def _exact(curve: Conversion, leaf: np.ndarray, imax: np.ndarray, kernels: Kernels) -> Callable[[Array], Array]:
    scale = kernels.put(imax)
    if isinstance(curve, FalciparumCurve):
        return lambda q: curve.prevalence(q * scale[:, None], kernels.xp)
    slope = kernels.put(curve.slope[leaf].astype(np.float32))
    return lambda q: kernels.vivax_prevalence(q, scale, float(curve.intercept), slope, float(curve.offset))
