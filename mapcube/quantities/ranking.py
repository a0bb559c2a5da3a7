"""The order in which figures are shown, which must not depend on the processor's rounding."""

import numpy as np
from numpy.typing import ArrayLike

ROUNDING = 1e-6  # the relative error of a figure that was summed from float32 pixels


def largest_first(values: ArrayLike, scale: ArrayLike | None = None) -> np.ndarray:
    """The positions of the values, with NaN last. Those that differ only by rounding stay in the order given.

    Rounding is in proportion to each value, or to its `scale`: a difference has that of the figures it came from.

    >>> largest_first([99.99999, 100.00001, 300]).tolist()
    [2, 0, 1]
    """
    values = np.asarray(values, float)
    order = np.argsort(-values, kind="stable")
    error = ROUNDING * np.nan_to_num(np.abs(values if scale is None else np.asarray(scale, float)), posinf=0)[order]
    ordered, is_lower = values[order], np.zeros(len(order), bool)
    is_lower[1:] = ~(ordered[1:] >= ordered[:-1] - np.maximum(error[1:], error[:-1]))
    return order[np.lexsort((order, np.cumsum(is_lower)))]
