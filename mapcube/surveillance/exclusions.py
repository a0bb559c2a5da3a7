"""Why an estimate is not used: a value is lacking, or it is an outlier (Battle et al. 2019, 1.2.3.12)."""

from collections.abc import Collection, Mapping

import pandas as pd

from mapcube.messages import Message
from mapcube.surveillance.settings import SurveillanceSettings
from mapcube.surveillance.sources import NO_BAND

LISTED, NO_ANCHOR, TOO_HIGH = Message("listed in exclusions"), Message("no anchor estimate"), Message("incidence above")
_LIMITS = {"vivax": 600.0, "falciparum": 3000.0}  # per 1,000 at risk. The paper's is for P. vivax
_SPARSE = 1 / 6  # of the limit, where few are at risk
_OVER_PEERS, _FEWEST_PEERS, _HIGHEST_LIMIT = 3, 5, 5000.0


def exclusions(rows: pd.DataFrame, settings: SurveillanceSettings) -> dict[Message, pd.Series]:
    """Each reason, and the rows that it holds for. Of several, the first is the row's `exclusion`."""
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
        Message("no figure for the species"): rows["band"] == NO_BAND,
        Message("no population"): rows["population_at_risk"].isna() | rows["unconfirmed"].isna(),
        Message("no population at risk"): rows["population_at_risk"] == 0,
        Message("no species share"): uncounted & rows["species_share"].isna(),
        Message("no slide positivity"): uncounted,
        Message("no reporting completeness"): unknown & rows["reporting_completeness"].isna(),
        Message("no treatment seeking"): unknown & rows["public"].isna(),
        Message("public treatment seeking may be 0"): unknown,
        NO_ANCHOR: rows["lacks_anchor"],
    }
    high, high_for_few = judged & (incidence > limit), judged & sparse & (incidence > sparse_limit)
    for most in limit[high].unique():
        reasons[Message("{above} {most:g}", above=TOO_HIGH, most=most)] = high & (limit == most)
    few = 100 * rule.sparse_share
    for most in sparse_limit[high_for_few].unique():
        reason = Message("{above} {most:g} with under {few:g}% at risk", above=TOO_HIGH, most=most, few=few)
        reasons[reason] = high_for_few & (sparse_limit == most)
    return reasons


def listed(place: pd.Series, year: pd.Series, years_by_place: Mapping[str, Collection[int]]) -> pd.Series:
    pairs = {(name, listed_year) for name, years in years_by_place.items() for listed_year in years}
    return pd.Series([pair in pairs for pair in zip(place.tolist(), year.tolist(), strict=True)], place.index)
