"""Figures that one report lends to another: what they rest on, and so how far they may be out.

A frame of figures has a `value`, the `weight` that it has in a mean, and the `sample` that it was measured in, which is
NaN for a figure that is only stated. What is lent has a `value` and the `sd` of its logit.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mapcube.quantities.unit_frames import Z_95

YEARLY_SD = 0.5  # of the logit from year to year, until a place's own years say otherwise
_MOST_SD = 1.5
_EDGE = 0.005  # a figure that is stated as 0% or 100% may be this far from it


def measured(known: pd.DataFrame) -> pd.DataFrame:
    """Each figure with the error of its sample."""
    return known[["value"]].assign(sd=np.sqrt(_sampling_variance(known["value"], known["sample"])))


def mean_by_place(known: pd.DataFrame) -> pd.DataFrame:
    """The weighted mean of each place's years, with the error that it has as a figure for another year."""
    place = known.index.get_level_values(0)
    weight = known["weight"].where(known["weight"] > 0)
    weight = weight.fillna(weight.groupby(place).transform("median")).fillna(1)
    weight /= weight.groupby(place).transform("sum")
    sample = known["sample"].groupby(place).sum(min_count=1)
    value = (weight * known["value"]).groupby(place).sum().clip(0, 1)
    edge = (0.5 / (known["sample"] + 1)).fillna(_EDGE)
    departure = logit(known["value"].clip(edge, 1 - edge)) - logit(value[place].to_numpy().clip(edge, 1 - edge))
    yearly = (weight * departure**2 + (weight * YEARLY_SD) ** 2).groupby(place).sum()
    yearly *= 1 + (weight**2).groupby(place).sum()  # the mean itself is uncertain
    return pd.DataFrame({"value": value, "sd": np.sqrt(yearly + _sampling_variance(value, sample))})


def with_bounds(name: str, value: pd.Series, sd: pd.Series) -> pd.DataFrame:
    """The columns `name`, `name_lower` and `name_upper`."""
    reach = Z_95 * sd.fillna(0).clip(upper=_MOST_SD)
    lower, upper = (expit(logit(value) + side * reach).where(reach > 0, value) for side in (-1, 1))
    return pd.DataFrame({name: value, f"{name}_lower": lower, f"{name}_upper": upper})


def _sampling_variance(value: pd.Series, sample: pd.Series) -> pd.Series:
    return (1 / (value * sample + 0.5) + 1 / ((1 - value) * sample + 0.5)).fillna(0)
