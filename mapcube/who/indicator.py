"""The indicator for countries, regions and their total (WHO 2024, 4.c and 4.g)."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapcube.messages import WARN, InputError, Message, Note, Notes, counted, listing
from mapcube.quantities.summaries import interval
from mapcube.quantities.unit_frames import KEYS, as_frame, refuse
from mapcube.quantities.variables import PER_PEOPLE
from mapcube.who.estimate import SECTORS, SOURCES, Estimate, Gap, UnitYear, added
from mapcube.who.inputs import check_inputs, people_at_risk
from mapcube.who.modelled import Modelled
from mapcube.who.parameters import Parameters
from mapcube.who.reported import RATES, Reported
from mapcube.who.series import CountrySeries
from mapcube.who.settings import WhoSettings, rule_for

NOT_ESTIMATED = "not estimated"
NOTES_FILE = "sdg333_notes.json"  # in a run: the records of `Indicator.messages`
CASES = ["cases", "cases_lower", "cases_upper"]
_FIGURES = ["confirmed", "missed_by_testing", "presumed", "positivity", "completeness", "public", "private"]
_WORKING = [*_FIGURES, "active_factor", "disruption_factor", *(f"{rate}_from" for rate in RATES)]
_FILLED = {
    "imputed": Message("cases imputed from other years"),
    "interpolated": Message("cases interpolated from other years"),
}
_BORROWED = {
    "other years": Message("taken from the other years"),
    "country": Message("taken from the country"),
    "region": Message("taken from the region"),
    "assumed": Message("assumed"),
}
_Results = Mapping[UnitYear, Estimate | Gap]


@dataclass(frozen=True)
class Indicator:
    """`table` is the indicator. `working` has each estimate's inputs, its split by sector and its uncertainty."""

    table: pd.DataFrame
    working: pd.DataFrame
    draws: Mapping[UnitYear, np.ndarray]  # cases by (unit_id, year), for every row of `working`
    messages: Sequence[Message] = ()  # the sentences in the `note` column of `table`, to be said in other languages


def estimate_incidence(
    population: pd.DataFrame,
    inputs: pd.DataFrame | None,
    settings: WhoSettings,
    *,
    regions: Mapping[str, str] | None = None,
    modelled: pd.DataFrame | None = None,
    earlier: pd.DataFrame | None = None,
    notes: Notes = WARN,
) -> Indicator:
    """Cases and incidence in each year of `population`, for its countries that have a method, and for their sums.

    `inputs` has reported cases and surveys by `unit_id` and `year`; docs/guides/sdg333.md lists its columns. `modelled`
    has Method 2's `cases` for each `draw`, and `earlier` a series that they are spliced onto.

    >>> from mapcube.who import Method
    >>> people = pd.DataFrame({"unit_id": ["GMB"], "year": 2020, "population_at_risk": 100_000})
    >>> inputs = people[["unit_id", "year"]].assign(confirmed=900, completeness=0.9, public=0.5, private=0.3)
    >>> table = estimate_incidence(people, inputs, WhoSettings([Method(1)], uncertainty=False)).table
    >>> table[["unit_id", "method", "cases", "incidence"]]
      unit_id method   cases  incidence
    0     GMB      1  1800.0       18.0
    1   total    sum  1800.0       18.0
    """
    regions = regions or {}
    people = people_at_risk(population, settings.share_at_risk, notes)
    rows = check_inputs(people[KEYS] if inputs is None else inputs, settings, notes)
    _check_names(settings, set(people["unit_id"]), rows, regions, notes)
    people = _with_method(people, settings, notes)
    everybody, at_risk = (people.set_index(KEYS)[name].to_dict() for name in ("population", "population_at_risk"))
    parameters = Parameters(rows, regions, settings)
    methods = Reported(parameters, everybody, settings), Modelled(modelled, earlier, parameters, at_risk, settings)
    results: dict[UnitYear, Estimate | Gap] = {}
    parts: dict[UnitYear, Estimate | Gap] = {}
    for country, of_country in people.groupby("unit_id"):
        series = CountrySeries(country, of_country.set_index("year")["population"].to_dict(), *methods, settings)
        results |= {(country, year): result for year, result in series.estimate().items()}
        parts |= series.parts
    _note_results(results | parts, at_risk, notes)
    levels = dict.fromkeys(people["unit_id"], "country") | {unit: "subnational" for unit, _ in parts}
    for name, countries in _groups(sorted(set(people["unit_id"])), regions, settings.total, notes).items():
        levels[name] = "total" if name == settings.total else "region"
        for year in sorted(set(people["year"])):
            results[name, year] = _total({country: results[country, year] for country in countries})
            at_risk[name, year] = sum(at_risk[country, year] for country in countries)
    return _published(results, dict(sorted(parts.items())), levels, at_risk, settings.draws)


def _check_names(
    settings: WhoSettings, countries: set[str], rows: pd.DataFrame, regions: Mapping[str, str], notes: Notes
) -> None:
    units = countries | set(rows["unit_id"])
    for key, known in (
        *((key, countries) for key in ("methods", "imputations", "mixtures", "share_at_risk")),
        *((key, units) for key in ("private_included", "disrupted_testing", "assumed_care_seeking")),
    ):
        given = getattr(settings, key)
        named = given if isinstance(given, Mapping) else [unit for rule in given for unit in rule.units]
        if unknown := sorted(set(named) - known):
            raise InputError(f"{key}: {listing(unknown)} is no unit; use ids like {listing(sorted(known), 3)}")
    inner = rows["unit_id"] != rows["country"]
    refuse(rows, inner & rows["unit_id"].isin(countries), "inputs", "a subnational unit has a country's id; change it")
    refuse(rows, inner & ~rows["country"].isin(countries), "inputs", "its country has no population; correct either")
    if strangers := sorted(set(rows["country"]) - countries):
        notes.append(
            Note("sdg333: {units} has inputs but no population, and so no estimate.", units=listing(strangers))
        )
    if settings.total in regions.values() or (units & {settings.total, *regions.values()}):
        raise InputError("regions: a region, a unit and the total must not share a name; rename one")


def _with_method(people: pd.DataFrame, settings: WhoSettings, notes: Notes) -> pd.DataFrame:
    rules = [*settings.methods, *settings.mixtures]
    units = {unit for unit, year in people[KEYS].to_numpy() if rule_for(rules, unit, year)}
    if not units:
        raise InputError("methods: none is for a country and year that has a population; correct `units` or `years`")
    if others := sorted(set(people["unit_id"]) - units):
        notes.append(Note("sdg333: left out of every row, for want of a method: {units}.", units=listing(others)))
    people = people[people["unit_id"].isin(units)]
    wanted = as_frame(sorted(units), np.unique(people["year"])).merge(people, how="left")
    refuse(wanted, wanted["population"].isna(), "population", "has no row, although other countries have; add it")
    return wanted


def _groups(countries: Sequence[str], regions: Mapping[str, str], total: str, notes: Notes) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for country in countries:
        groups[regions.get(country, "")].append(country)
    if (outside := groups.pop("", [])) and regions:
        notes.append(Note("sdg333: in no region, and so only in the total: {units}.", units=listing(outside)))
    return dict(sorted(groups.items())) | {total: list(countries)}


def _total(results: Mapping[str, Estimate | Gap]) -> Estimate | Gap:
    if lacking := [country for country, result in results.items() if isinstance(result, Gap)]:
        return Gap(Message("The sum lacks {units}", units=listing(lacking, 4)))
    return added([result for result in results.values() if isinstance(result, Estimate)], "sum")


def _note_results(results: _Results, at_risk: Mapping[UnitYear, float], notes: Notes) -> None:
    events: dict[Message, Counter[str]] = defaultdict(Counter)
    for (unit, year), result in results.items():
        if isinstance(result, Gap):
            events[Message("not estimated ({reason})", reason=result.reason)][unit] += 1
            continue
        if result.method in _FILLED:
            events[_FILLED[result.method]][unit] += 1
        if result.lacks_parts:
            events[Message("estimated nationally, as some subnational units could not be")][unit] += 1
        if result.draws.mean() > at_risk.get((unit, year), np.inf):
            events[Message("more cases than people at risk; check both")][unit] += 1
        for rate, words in RATES.items():
            if how := _BORROWED.get(str(result.working.get(f"{rate}_from"))):
                events[Message("{rate} {how}", rate=words, how=how)][unit] += 1
    for event, units in events.items():
        years = counted(units.total(), "unit-year")
        notes.append(Note("sdg333: {years} of {units}: {event}.", years=years, units=listing(units), event=event))


def _published(
    results: _Results, parts: _Results, levels: Mapping[str, str], at_risk: Mapping[UnitYear, float], draws: int
) -> Indicator:
    everything = {**results, **parts}
    rows = pd.DataFrame(
        {"level": levels[unit], "unit_id": unit, "year": year, **_row(result)}
        for (unit, year), result in everything.items()
    )
    head, split = ["level", *KEYS, "method"], [f"cases_{sector}" for sector in SECTORS]
    shares = [f"uncertainty_{source}" for source in SOURCES]
    rows = rows.reindex(columns=[*head, *CASES, *split, *shares, *_WORKING, "note"])
    table = rows[: len(results)][head].assign(population_at_risk=[at_risk[key] for key in results])
    table[CASES] = rows[CASES]
    people = table["population_at_risk"]
    for name in CASES:
        rate = (PER_PEOPLE * table[name] / people).where(people > 0).mask(table[name] == 0, 0)
        table[name.replace("cases", "incidence")] = rate
    drawn = {
        key: np.broadcast_to(result.draws, draws) for key, result in everything.items() if isinstance(result, Estimate)
    }
    working = rows[rows["method"] != NOT_ESTIMATED].reset_index(drop=True)
    said = dict.fromkeys(result.reason if isinstance(result, Gap) else result.note for result in results.values())
    return Indicator(table.assign(note=rows["note"]), working, drawn, [message for message in said if message])


def _row(result: Estimate | Gap) -> dict[str, float | str]:
    if isinstance(result, Gap):
        return {"method": NOT_ESTIMATED, "note": str(result.reason)}
    bounds = interval(result.draws)
    cases = bounds[0] if np.ptp(result.draws) == 0 else result.draws.mean()
    shares = result.variance / (result.variance.sum() if bounds[1] > bounds[0] and result.variance.any() else np.nan)
    return {
        "method": result.method,
        **dict(zip(CASES, (cases, *bounds), strict=True)),
        **{f"cases_{sector}": mean for sector, mean in zip(SECTORS, result.sectors, strict=True)},
        **{f"uncertainty_{source}": share for source, share in zip(SOURCES, shares, strict=True)},
        **result.working,
        "note": str(result.note or ""),
    }
