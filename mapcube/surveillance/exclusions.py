"""Why an estimate is not used: a value is lacking, or it is an outlier (Battle et al. 2019, 1.2.3.12)."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from mapcube.surveillance.settings import SurveillanceSettings
from mapcube.surveillance.sources import NO_BAND


def exclusions(rows: pd.DataFrame, settings: SurveillanceSettings) -> np.ndarray:
    """The first reason that holds for each row, or ""."""
    rule, incidence = settings.outliers, rows["incidence"]
    uncounted, unknown = rows["reported_cases"].isna(), rows["cases"].isna()
    judged = (rows["unit_id"] != rows["country"]) & ~rows["country"].isin(list(rule.exempt))
    sparse = rows["population_at_risk"] < rule.sparse_share * rows["population"]
    reasons = {
        "listed in exclusions": listed(rows["unit_id"], rows["year"], settings.exclusions),
        "no figure for the species": rows["band"] == NO_BAND,
        "no population": rows["population_at_risk"].isna() | rows["unconfirmed"].isna(),
        "no population at risk": rows["population_at_risk"] == 0,
        "no species share": uncounted & rows["species_share"].isna(),
        "no slide positivity": uncounted,
        "no reporting completeness": unknown & rows["reporting_completeness"].isna(),
        "no treatment seeking": unknown & rows["public"].isna(),
        "public treatment seeking may be 0": unknown,
        "no anchor estimate": rows["lacks_anchor"],
        f"incidence above {rule.incidence:g}": judged & (incidence > rule.incidence),
        f"incidence above {rule.sparse_incidence:g} with under {100 * rule.sparse_share:g}% at risk": (
            judged & sparse & (incidence > rule.sparse_incidence)
        ),
    }
    return np.array([*reasons, ""], dtype=object)[np.select(list(reasons.values()), range(len(reasons)), -1)]


def listed(place: pd.Series, year: pd.Series, years_by_place: Mapping[str, Collection[int]]) -> pd.Series:
    pairs = {(name, each) for name, years in years_by_place.items() for each in years}
    return pd.Series([pair in pairs for pair in zip(place.tolist(), year.tolist(), strict=True)], place.index)
