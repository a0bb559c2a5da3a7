"""The seasons and the months of admin units or sites, as tables for planners."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapcube.quantities.variables import MONTHLY_INCIDENCE, SEASONALITY_INDEX, SEASONS, SHARES
from mapcube.seasonality.summaries import CATEGORIES, Grading, Summaries, summarise, with_interval
from mapcube.stats.circular import wrapped

_MONTHS = np.array(["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"])


@dataclass(frozen=True)
class Places:
    """The units of one level, or the sites. One whose shares are NaN keeps its rows, with no values."""

    level: str
    ids: np.ndarray
    names: np.ndarray
    shares: np.ndarray  # (12, places, members)
    incidence: np.ndarray | None = None  # (places, members or 1), a year's per 1,000 at risk
    cases: np.ndarray | None = None  # likewise


def season_tables(
    places: Places, error_threshold: float, grading: Grading | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each place, and a row for each place and month. Without `grading` they are graded among themselves."""
    known = np.flatnonzero(np.isfinite(places.shares).all(axis=(0, 2)))
    incidence = None if places.incidence is None else places.incidence[known]
    found = summarise(places.shares[:, known], incidence, error_threshold)
    if incidence is not None:
        found |= (grading or Grading.of(found, np.nan_to_num(incidence.mean(axis=1)).max(initial=0))).graded(found)
    keys = pd.DataFrame({"level": places.level, "unit_id": places.ids, "name": places.names})
    monthly = {name: found[name] for name in SHARES | MONTHLY_INCIDENCE if name in found}
    if places.cases is not None:
        monthly |= with_interval("cases", places.shares[:, known] * places.cases[known])
    rows = (12 * known[:, None] + np.arange(12)).ravel()
    months = pd.DataFrame({name: by_month.T.ravel() for name, by_month in monthly.items()}, rows, dtype=float)
    return keys.join(_readable(found, known)), keys.merge(pd.DataFrame({"month": range(1, 13)}), "cross").join(months)


def _readable(found: Summaries, rows: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(
        {name: found[name] for name in SEASONS | SEASONALITY_INDEX if name in found}, rows, dtype=float
    )
    for name in table:
        if name.endswith("_month"):
            table[name] = wrapped(table[name].round(2)).round(2)
        elif name.endswith(("month_deviation", "length_deviation")):
            table[name] = table[name].round(2)
    spans = [_spans(found[f"{prefix}start_month"], found[f"{prefix}end_month"]) for prefix in ("", "second_")]
    table.insert(2, "months", [" and ".join(filter(None, seasons)) or "none" for seasons in zip(*spans, strict=True)])
    if "category" in table:
        table["category"] = table["category"].map(dict(enumerate(CATEGORIES))).astype(object)
    return table


def _spans(starts: np.ndarray, ends: np.ndarray) -> list[str]:
    return [
        "" if np.isnan(start) else " to ".join(dict.fromkeys(_MONTHS[[round(start) - 1, round(end) - 1]]))
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
    ]
