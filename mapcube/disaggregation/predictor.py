"""The pixels of one year's fit, which a `Sweep` sums to polygons."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Pieces:
    """The parts of pixels that lie in each leaf of the admin hierarchy, with people at risk in them."""

    leaf: np.ndarray
    people: np.ndarray
    covariates: np.ndarray  # (pieces, covariates), standardised
    points: np.ndarray  # (pieces, 3), the pixels' centres in the mesh's coordinates
