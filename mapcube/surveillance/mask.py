"""The post-hoc mask: where and when there is no malaria (Battle et al. 2019, 1.2.3.13)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mapcube.messages import WARN, InputError, Notes, listing, routine
from mapcube.quantities.unit_frames import require
from mapcube.surveillance.inputs import UNIT_YEAR, check_audit, check_units, lineage, note_rows

_BEYOND_CHANCE = 10  # a Poisson count with this mean is zero once in 22,000 times


def zero_mask(
    audit: pd.DataFrame, units: pd.DataFrame, years: Sequence[int], *, beyond_chance: bool = False, notes: Notes = WARN
) -> pd.DataFrame:
    """The unit-years whose pixels are exactly zero: unit_id, year, and reason.

    A usable zero is masked ("reported zero") unless a unit inside it has cases that year. It is "carried
    forward" if neither the unit nor any inside it has cases later. Cases count even if their row is excluded.
    `beyond_chance` spares the zeros that small numbers explain, and needs the audit's `population_at_risk`.

    >>> units = pd.DataFrame({"unit_id": ["X"], "parent_id": None, "country": "X", "level": 0})
    >>> audit = pd.DataFrame({"unit_id": "X", "year": [2018, 2019], "confirmed": [5, 0], "reported_cases": [5, 0]})
    >>> zero_mask(audit.assign(usable=True), units, range(2018, 2021), notes=[]).to_numpy().tolist()
    [['X', 2019, 'reported zero'], ['X', 2020, 'carried forward']]
    """
    given = audit
    audit, units = check_audit(given), check_units(units)
    if strangers := sorted(set(audit["unit_id"]) - set(units["unit_id"])):
        raise InputError(f"audit: {listing(strangers)} are not among the units; pass the units that made it")
    has_cases = (audit["reported_cases"] > 0) | (audit["confirmed"] > 0)
    with_cases = audit.loc[has_cases, UNIT_YEAR].merge(lineage(units))[["ancestor", "year"]]
    with_cases = with_cases.drop_duplicates().set_axis(UNIT_YEAR, axis=1)
    zeros = audit.loc[audit["usable"] & (audit["reported_cases"] == 0), UNIT_YEAR]
    contradicted = pd.Series(_among(zeros, with_cases), index=zeros.index)
    note_rows(notes, zeros, contradicted, routine("a zero was not masked, since a unit inside has cases,"))
    zeros = zeros[~contradicted]
    if beyond_chance:
        require(given, "audit", ["population_at_risk"])
        chance = _by_chance(audit.assign(at_risk=given["population_at_risk"].to_numpy(float)), units)[zeros.index]
        note_rows(notes, zeros, chance, routine("a zero was not masked, since chance explains it,"))
        zeros = zeros[~chance]

    last_cases = zeros["unit_id"].map(with_cases.groupby("unit_id")["year"].max()).astype(np.float64)
    since = zeros[~(last_cases > zeros["year"])].groupby("unit_id", as_index=False).agg(since=("year", "min"))
    later = since.merge(pd.DataFrame({"year": np.unique(np.array(years, dtype=np.int64))}), how="cross")
    carried = later.loc[(later["year"] > later["since"]) & ~_among(later[UNIT_YEAR], zeros), UNIT_YEAR]
    mask = pd.concat([zeros.assign(reason="reported zero"), carried.assign(reason="carried forward")])
    mask = mask[mask["year"].isin(years)].sort_values(UNIT_YEAR, ignore_index=True)
    note_rows(notes, mask, mask["reason"] == "carried forward", routine("carried a reported zero forward"))
    return mask


def _by_chance(audit: pd.DataFrame, units: pd.DataFrame) -> pd.Series:
    """Whether a unit would have few cases in its run of zero years, at the rate of its level in its country.

    Top-level units are compared with each other. Where none has a case, chance explains nothing.
    """
    rows = audit.join(units.set_index("unit_id"), on="unit_id").sort_values(UNIT_YEAR)
    cases, at_risk = (rows[name].where(rows["usable"], 0) for name in ("reported_cases", "at_risk"))
    peers = [rows["country"].where(rows["country"] != rows["unit_id"], ""), rows["level"], rows["year"]]
    rate = cases.groupby(peers, dropna=False).transform("sum") / at_risk.groupby(peers, dropna=False).transform("sum")
    run = [rows["unit_id"], (cases > 0).cumsum()]
    expected = (rate * at_risk).where(cases == 0, 0).groupby(run).transform("sum")
    return (rate > 0) & (expected < _BEYOND_CHANCE)


def _among(keys: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    return (keys.merge(others, how="left", indicator=True)["_merge"] == "both").to_numpy()
