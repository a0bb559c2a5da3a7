"""Each rate in the formula, from the best place that has it (Battle et al. 2019, 1.2.3.2, .6, .7 and .9).

`rows` has the chosen report of each unit and year. A series of known values is indexed by place and year.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mapcube.surveillance.inputs import COUNTRY_YEAR, SEEKING, UNIT_YEAR
from mapcube.surveillance.settings import SurveillanceSettings
from mapcube.surveillance_columns import PUBLISHED


def species_share(rows: pd.DataFrame, ranked: pd.DataFrame, given: pd.Series) -> pd.DataFrame:
    reported = _latest(ranked, ranked["counted_share"].fillna(ranked["stated_share"]))
    national = _national(given, reported, rows)
    options = {
        "source's counts": rows["counted_share"],
        "stated in source": rows["stated_share"],
        "national": _look_up(national, rows[COUNTRY_YEAR]),
        "national mean": _mean(national, rows["country"]),
        "another source": _look_up(reported, rows[UNIT_YEAR]),
        "rest of the other species' share": rows["remaining_share"],
    }
    return _first_known("species_share", options)


def slide_positivity(rows: pd.DataFrame, ranked: pd.DataFrame, given: pd.Series) -> pd.DataFrame:
    """s, the share of slides that are positive for the species. The species share enters once."""
    reported = _latest(ranked, ranked["counted_positivity"].fillna(ranked["stated_positivity"]))
    national = _national(given, reported, rows)
    all_species = {
        "source's slides": rows["counted_positivity"],
        "stated in source": rows["stated_positivity"],
        "national": _look_up(national, rows[COUNTRY_YEAR]),
        "national mean": _mean(national, rows["country"]),
        "source's RDTs": rows["rdt_positivity"],
    }
    share = rows["species_share"]
    options = {origin: (rate * share).mask(rate == 0, 0) for origin, rate in all_species.items()}
    return _first_known("slide_positivity", {"source's slides by species": rows["own_positivity"], **options})


def reporting_completeness(
    rows: pd.DataFrame, ranked: pd.DataFrame, given: pd.Series, settings: SurveillanceSettings
) -> pd.DataFrame:
    """r. A subnational unit with figures of its own has its gaps filled from those."""
    reported = _latest(ranked, ranked["completeness"])
    subnational = reported[~reported.index.get_level_values(0).isin(rows["country"].unique())]
    national = _national(given, reported, rows)
    options = {
        "elimination phase": pd.Series(1.0, index=rows.index).where(rows["elimination"]),
        "stated in source": rows["completeness"],
        "another source": _look_up(subnational, rows[UNIT_YEAR]),
        "unit's back-cast": _backcast(subnational, rows["unit_id"], rows["year"], settings.backcast_year),
        "unit's mean": _mean(subnational, rows["unit_id"]),
        "national": _look_up(national, rows[COUNTRY_YEAR]),
        "national back-cast": _backcast(national, rows["country"], rows["year"], settings.backcast_year),
        "national mean": _mean(national, rows["country"]),
        "assumed": pd.Series(settings.assumed_completeness, index=rows.index, dtype=np.float64),
    }
    return _first_known("reporting_completeness", options)


def treatment_seeking(rows: pd.DataFrame, seeking: pd.DataFrame, ancestors: pd.DataFrame) -> pd.DataFrame:
    """p and a with their bounds, from the nearest of the unit and its ancestors that has them that year."""
    rates = seeking.rename(columns={"unit_id": "ancestor"})
    ancestors = ancestors[ancestors["ancestor"].isin(rates["ancestor"].unique())].reset_index(names="distance")
    candidates = rows[UNIT_YEAR].reset_index(names="row").merge(ancestors).merge(rates)
    nearest = candidates.sort_values("distance").drop_duplicates("row").set_index("row").reindex(rows.index)
    origin = nearest["ancestor"].fillna("").mask(rows["elimination"], "elimination phase")
    return nearest[SEEKING].mask(rows["elimination"], 1.0, axis=0).assign(treatment_seeking_from=origin)


def _backcast(known: pd.Series, place: pd.Series, year: pd.Series, start: int) -> pd.Series:
    """Before the first figure: even steps back to the base of its band, reached in the year `start`."""
    earliest = known.sort_index().rename_axis(["place", "year"]).reset_index(name="value")
    earliest = earliest.drop_duplicates("place").set_index("place").astype(np.float64)
    first_year, first = place.map(earliest["year"]), place.map(earliest["value"])
    base = np.select([first > 0.8, first >= 0.5], [0.8, 0.5], np.minimum(first, 0.1))
    progress = (year - start).clip(lower=0) / (first_year - start).clip(lower=1)
    return (base + (first - base) * progress).where(year < first_year)


def _latest(ranked: pd.DataFrame, values: pd.Series) -> pd.Series:
    """The most recently published value of each unit and year; of equals, that of the better source."""
    known = ranked[[*UNIT_YEAR, PUBLISHED]].assign(value=values).dropna(subset="value")
    known = known.sort_values(PUBLISHED, ascending=False, kind="stable")
    return known.drop_duplicates(UNIT_YEAR).set_index(UNIT_YEAR)["value"]


def _national(given: pd.Series, reported: pd.Series, rows: pd.DataFrame) -> pd.Series:
    """The user's national figures, then those in the countries' own reports."""
    own = reported[reported.index.get_level_values(0).isin(rows["country"].unique())]
    both = pd.concat([given.dropna(), own])
    return both[~both.index.duplicated()].sort_index()


def _look_up(known: pd.Series, keys: pd.DataFrame) -> pd.Series:
    return pd.Series(known.reindex(pd.MultiIndex.from_frame(keys)).to_numpy(), index=keys.index)


def _mean(known: pd.Series, place: pd.Series) -> pd.Series:
    return place.map(known.groupby(level=0).mean()).astype(np.float64)


def _first_known(name: str, options: Mapping[str, pd.Series]) -> pd.DataFrame:
    """The first option that has a value, and `<name>_from` to say which."""
    known = [option.notna() for option in options.values()]
    origins = np.array([*options, ""], dtype=object)[np.select(known, range(len(known)), -1)]
    values = np.select(known, list(options.values()), np.nan)
    return pd.DataFrame({name: values, f"{name}_from": origins}, index=known[0].index)
