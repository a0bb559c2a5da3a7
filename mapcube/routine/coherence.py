"""Counts of one report that contradict each other. They are listed, and not changed."""

from itertools import pairwise

import numpy as np
import pandas as pd

from mapcube.routine.extract import Counts, Series

# In each chain a count should not exceed the nearest one before it that the extract has.
_CHAINS = (
    ("outpatients", "suspected", "tested", "confirmed"),
    ("all_admissions", "admissions", "deaths"),
)


def contradictions(counts: Counts) -> pd.DataFrame:
    """A row for each failed check of all ages, with the positions of its `facility` and `month`."""
    pairs = []
    for chain in _CHAINS:
        given = [name for name in chain if Series(name) in counts]
        pairs += [(low, high, counts[Series(high)]) for high, low in pairwise(given)]
    if Series("treated") in counts:
        bounds = [name for name in ("confirmed", "presumed") if Series(name) in counts]
        pairs.append(("treated", " + ".join(bounds), np.sum([counts[Series(name)] for name in bounds], axis=0)))
    found = [pd.DataFrame({"facility": 0, "month": 0, "check": "", "value": 0.0, "limit": 0.0}, index=[])]
    for name, bound, limit in pairs:
        facility, month = where = np.nonzero(counts[Series(name)] > limit)
        cells = {"check": f"{name} > {bound}", "value": counts[Series(name)][where], "limit": limit[where]}
        found.append(pd.DataFrame({"facility": facility, "month": month} | cells))
    return pd.concat(found, ignore_index=True).sort_values(["facility", "month"], kind="stable")
