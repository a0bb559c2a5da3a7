"""The frames that the methods take, checked, and made from surveillance reports."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mapcube.messages import WARN, InputError, Message, Note, Notes, counted, listing
from mapcube.quantities.report_columns import PUBLISHED
from mapcube.quantities.unit_frames import KEYS, Z_95, check_bounds, refuse, tidy
from mapcube.surveillance.figures import all_species
from mapcube.surveillance.inputs import typed_reports
from mapcube.who.distributions import HIGH, range_means
from mapcube.who.settings import WhoSettings

_COUNTS = ("confirmed", "imported", "indigenous", "introduced", "presumed", "tested", "population")
_BOUNDED = ("public", "private", "any", "disruption")
_CARE = [name + end for name in _BOUNDED[:3] for end in ("", "_lower", "_upper")]
_FRACTIONS = (
    *("positivity", "active_positivity", "passive_positivity", "effective_treatment"),
    *(name + end for name in ("completeness", *_BOUNDED) for end in ("", "_lower", "_upper")),
)
INPUT_COLUMNS = (*_COUNTS, *_FRACTIONS)
CARE_MOMENTS = ["public", "public_sd", "private", "private_sd"]


def inputs_from_reports(reports: pd.DataFrame, notes: Notes = WARN) -> pd.DataFrame:
    """The counts and rates that Methods 1 and 3 take, from reports such as `mapcube.downloads` reads.

    A unit-year has the counts of its most recently published source, and the latest completeness of any source.

    >>> report = {"unit_id": "PER", "year": 2020, "source": "NMP", "rdt_positive": 80, "rdt_tested": 400, "total": 100}
    >>> inputs_from_reports(pd.DataFrame([report]))[["confirmed", "presumed", "tested"]].to_numpy().tolist()
    [[80.0, 20.0, 400.0]]
    """
    reports = typed_reports(reports)
    figures = pd.concat([reports[[*KEYS, "source", PUBLISHED]], all_species(reports)], axis=1)
    figures = figures.sort_values([*KEYS, PUBLISHED, "source"], ascending=[True, True, False, True])
    completeness = figures.groupby(KEYS, as_index=False)["completeness"].first()
    counts = figures.dropna(subset=["confirmed", "indigenous", "presumed"], how="all")
    what = Message("several sources have cases; took the latest, then the first by name")
    _note(counts, counts.duplicated(KEYS), what, notes)
    counts = counts.drop_duplicates(KEYS).drop(columns=["source", PUBLISHED, "completeness"])
    what = Message("the total is below the confirmed cases; took none as presumed")
    _note(counts, counts["presumed"] < 0, what, notes)
    return counts.assign(presumed=counts["presumed"].clip(lower=0)).merge(completeness, how="outer")


def check_inputs(inputs: pd.DataFrame, settings: WhoSettings, notes: Notes) -> pd.DataFrame:
    """With `country`, and what the methods need: `local` (a), `positivity` (e), `is_range` and CARE_MOMENTS."""
    rows = tidy(inputs, "inputs", [], INPUT_COLUMNS)
    if unknown := [name for name in inputs if name not in (*KEYS, "country", *INPUT_COLUMNS)]:
        raise InputError(f"inputs: has the column {listing(unknown)}; drop it, or use {listing(INPUT_COLUMNS, 30)}")
    country = inputs.get("country", inputs["unit_id"]).to_numpy(object)
    rows["country"] = np.where(pd.isna(country), rows["unit_id"], country).astype(str)
    countries = rows.groupby("unit_id")["country"].transform("nunique")
    refuse(rows, countries > 1, "inputs", "the unit is in two countries; give each unit an id of its own")
    for name in INPUT_COLUMNS:
        refuse(rows, rows[name] < 0, "inputs", f"{name} is negative; correct it, or leave it empty")
        if name in _FRACTIONS:
            refuse(rows, rows[name] > 1, "inputs", f"{name} is above 1; give a fraction, not a percentage")
    check_bounds(rows, "inputs", "disruption", most=1)
    refuse(rows, rows["passive_positivity"] == 0, "inputs", "passive_positivity is 0 and gives no ratio; empty it")
    rows = rows.sort_values(KEYS, ignore_index=True)
    return rows.assign(**_cases(rows, notes), **_completeness(rows, settings, notes), **_care(rows, "inputs"))


def assumed_moments(assumed: Mapping[str, Mapping[str, float]]) -> dict[str, np.ndarray]:
    """CARE_MOMENTS by unit."""
    name = "assumed care seeking"
    given = pd.DataFrame(list(assumed.values())).assign(unit_id=list(assumed), year=2000)
    rows = tidy(given, name, [], _CARE).assign(year="in every year")
    refuse(rows, rows["public"].isna(), name, "has no `public`; give it, with `any` or `private`")
    return dict(zip(assumed, pd.DataFrame(_care(rows, name))[CARE_MOMENTS].to_numpy(), strict=True))


def people_at_risk(population: pd.DataFrame, shares: Mapping[str, float], notes: Notes) -> pd.DataFrame:
    """One share of the population in all years: the stated one, else that of the last year with people at risk."""
    rows = tidy(population, "population", [], ["population", "population_at_risk"]).sort_values(KEYS)
    given, unit = rows["population_at_risk"], rows["unit_id"]
    people = rows["population"].fillna(given)
    fault = "needs a population, or a population_at_risk, or both with the second from 0 to the first; correct it"
    refuse(rows, ~(people >= 0) | (given < 0) | (given > people * (1 + 1e-6)), "population", fault)
    latest = (given / people).where(given > 0).groupby(unit).transform("last")
    share = unit.map(shares).astype(float).fillna(latest).fillna(0 * given.groupby(unit).transform("last"))
    refuse(rows, share.isna(), "population", "has no population_at_risk in any year; add one, or a share_at_risk")
    unchanged = np.isclose(people * share, given, rtol=1e-6)
    what = Message("the people at risk were changed to the country's fixed share")
    _note(rows, given.notna() & ~unchanged, what, notes)
    return rows.assign(population=people, population_at_risk=np.where(unchanged, given, people * share))


def _cases(rows: pd.DataFrame, notes: Notes) -> dict[str, pd.Series]:
    """Local cases and positivity. Introduced cases are local, and are among those confirmed and not imported."""
    not_imported = rows["confirmed"] - rows["imported"].fillna(0)
    excess = (not_imported < 0) & rows["indigenous"].isna()
    _note(rows, excess, Message("more cases are imported than confirmed; took none as local"), notes)
    local = (rows["indigenous"] + rows["introduced"].fillna(0)).fillna(not_imported.clip(lower=0))
    counted_rate = rows["confirmed"].fillna(local + rows["imported"].fillna(0)) / rows["tested"].replace(0, np.nan)
    impossible = counted_rate > 1
    _note(rows, impossible & (rows["presumed"] > 0), Message("more cases than tests, which give no positivity"), notes)
    return {"local": local, "positivity": rows["positivity"].fillna(counted_rate.mask(impossible))}


def _completeness(rows: pd.DataFrame, settings: WhoSettings, notes: Notes) -> dict[str, pd.Series]:
    """Each row's completeness, and whether it is a range, which stands as its mean."""
    lower, upper = rows["completeness_lower"], rows["completeness_upper"]
    means = range_means(settings.completeness_peak)
    ranged = pd.Series([means.get(pair, np.nan) for pair in zip(lower, upper, strict=True)], dtype=float)
    fault = "completeness_lower and _upper must be 0 and 0.5, 0.5 and 0.8, or 0.8 and 1; correct them"
    refuse(rows, (lower.notna() | upper.notna()) & ranged.isna(), "inputs", fault)
    _note(rows, rows["completeness"] == 0, Message("a completeness of 0 was taken as unknown"), notes)
    value = rows["completeness"].replace(0, np.nan)
    jump = Message(
        "a completeness of 80% or less counts only by WHO's range for it, so cases jump by a quarter as it falls to "
        "80% and 2.6-fold as it falls to 50%, whatever malaria does"
    )
    _note(rows, (value <= HIGH) & settings.uncertainty, jump, notes)
    return {"completeness": value.fillna(ranged), "is_range": 1.0 * value.isna()}


def _care(rows: pd.DataFrame, name: str) -> dict[str, pd.Series]:
    """CARE_MOMENTS. Where f is `any` less g, it has the error of a survey as large as g's interval implies."""
    sd = {}
    for sector in _BOUNDED[:3]:
        check_bounds(rows, name, sector, most=1)
        width = (rows[f"{sector}_upper"] - rows[f"{sector}_lower"]).where(rows[sector].between(0, 1, "neither"))
        sd[sector] = width.fillna(0) / (2 * Z_95)
    public, private = rows["public"], rows["private"].fillna(rows["any"] - rows["public"])
    lone = public.isna() != (rows["private"].isna() & rows["any"].isna())
    refuse(rows, lone, name, "care seeking needs `public` with `private` or `any`; add what is missing")
    wrong = (public == 0) | (private < 0) | (public + private > 1 + 1e-9)
    refuse(rows, wrong, name, "`public` must be above 0, at most `any`, and at most 1 with `private`; correct them")
    implied = sd["public"] * np.sqrt(private * (1 - private) / (public * (1 - public)))
    private_sd = sd["private"].where(rows["private"].notna(), implied.fillna(0))
    # Beyond these, 1 / g has no mean, or no beta has such an sd.
    vague = sd["public"] ** 2 * (1 + public) > public**2 * (1 - public)
    vague |= (private_sd > 0) & (private_sd**2 >= private * (1 - private))
    refuse(rows, vague, name, "an interval of care seeking is too wide for its rate; correct it, or drop the survey")
    return {"public": public, "public_sd": sd["public"], "private": private, "private_sd": private_sd}


def _note(rows: pd.DataFrame, where: pd.Series, what: Message, notes: Notes) -> None:
    if where.any():
        places = [f"{unit} {year}" for unit, year in rows.loc[where, KEYS].drop_duplicates().to_numpy()]
        years, shown = counted(len(places), "unit-year"), listing(places, 4)
        notes.append(Note("sdg333: in {years} {what}: {places}.", years=years, what=what, places=shown))
