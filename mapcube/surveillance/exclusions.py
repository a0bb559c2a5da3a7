"""Why an estimate is not used: a value is lacking, or it is an outlier (Battle et al. 2019, 1.2.3.12)."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from mapcube.surveillance.settings import SurveillanceSettings
from mapcube.surveillance.sources import NO_BAND

LISTED, NO_ANCHOR, TOO_HIGH = "listed in exclusions", "no anchor estimate", "incidence above"
_LIMITS = {"vivax": 600.0, "falciparum": 3000.0}  # per 1,000 at risk. The paper's is for P. vivax
_SPARSE = 1 / 6  # of the limit, where few are at risk
_OVER_PEERS, _FEWEST_PEERS, _HIGHEST_LIMIT = 3, 5, 5000.0


def exclusions(rows: pd.DataFrame, settings: SurveillanceSettings) -> np.ndarray:
    """The first reason that holds for each row, or ""."""
    rule, incidence = settings.outliers, rows["incidence"]
    uncounted, unknown = rows["reported_cases"].isna(), rows["cases"].isna()
    judged = (rows["unit_id"] != rows["country"]) & ~rows["country"].isin(list(rule.exempt))
    sparse = rows["population_at_risk"] < rule.sparse_share * rows["population"]
    peers = incidence.groupby([rows["country"], rows["level"], rows["year"]], dropna=False)
    usual = peers.transform("median").where(peers.transform("count") >= _FEWEST_PEERS, 0)
    suited = (_OVER_PEERS * usual).round().clip(_LIMITS[settings.species], _HIGHEST_LIMIT)
    limit = pd.Series(rule.incidence or suited, rows.index)
    sparse_limit = pd.Series(rule.sparse_incidence or (_SPARSE * suited).round(), rows.index)
    reasons = {
        LISTED: listed(rows["unit_id"], rows["year"], settings.exclusions),
        "no figure for the species": rows["band"] == NO_BAND,
        "no population": rows["population_at_risk"].isna() | rows["unconfirmed"].isna(),
        "no population at risk": rows["population_at_risk"] == 0,
        "no species share": uncounted & rows["species_share"].isna(),
        "no slide positivity": uncounted,
        "no reporting completeness": unknown & rows["reporting_completeness"].isna(),
        "no treatment seeking": unknown & rows["public"].isna(),
        "public treatment seeking may be 0": unknown,
        NO_ANCHOR: rows["lacks_anchor"],
    }
    conditions = [*reasons.values(), judged & (incidence > limit), judged & sparse & (incidence > sparse_limit)]
    few = f" with under {100 * rule.sparse_share:g}% at risk"
    above = [limits.map(f"{TOO_HIGH} {{:g}}{end}".format) for limits, end in ((limit, ""), (sparse_limit, few))]
    return np.select(conditions, [np.asarray(reason, object) for reason in (*reasons, *above)], "")


def listed(place: pd.Series, year: pd.Series, years_by_place: Mapping[str, Collection[int]]) -> pd.Series:
    pairs = {(name, listed_year) for name, years in years_by_place.items() for listed_year in years}
    return pd.Series([pair in pairs for pair in zip(place.tolist(), year.tolist(), strict=True)], place.index)
