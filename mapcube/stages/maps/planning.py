"""Decide what is fitted and what it is raked to, and refuse cases that no surface could hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mapcube.burden.totals import hold_below, raking_totals
from mapcube.cases import Cases
from mapcube.disaggregation.earlier import in_year, within
from mapcube.disaggregation.observations import Observations, observe
from mapcube.disaggregation.settings import automatic_imax
from mapcube.geo.hierarchy import Level
from mapcube.messages import InputError, Note, Notes, Problems, as_note, counted, listing
from mapcube.prevalence.geostatistics import FEWEST_SURVEYS
from mapcube.stages.maps.config import MapConfig, Region
from mapcube.stages.units import Census, places_with

_LEAST_IMAX = 1e-6  # keeps it positive where every vivax share is zero


@dataclass(frozen=True)
class RegionPlan:
    name: str
    informing: np.ndarray  # by leaf: those that it predicts, and those that only inform it
    observations: dict[int, Observations]  # by anchor year
    imax: float
    cartographic: bool = False  # fitted to surveys, and so without observations


@dataclass(frozen=True)
class Surveyed:
    """What the cartographic route has to go on."""

    leaf: np.ndarray  # of each survey
    highest: np.ndarray  # (leaves, years): the most cases per person-year that any prevalence gives


@dataclass(frozen=True)
class Plan:
    regions: list[RegionPlan]
    region: np.ndarray  # by leaf; -1 is not modelled
    raking_unit: np.ndarray  # by leaf; -1 is not raked
    totals: np.ndarray | None  # (raking units, years, members or 1); NaN is not raked
    top_totals: np.ndarray | None  # the same for the top level, to which the bootstrap refits


def make_plan(config: MapConfig, census: Census, given: Cases, surveyed: Surveyed | None, notes: Notes) -> Plan:
    hierarchy, top, problems = census.hierarchy, census.hierarchy.levels[0], Problems()
    cases, earlier = given.figures, [level.figures for level in given.earlier]
    sections = config.regions_of(top.ids.tolist())
    region = _assign(sections, census, cases, notes)
    totals_at = partial(raking_totals, given, census.at_risk, config.members, config.seed)
    offsets = {depth: adjustment.offset for depth, adjustment in given.adjustments.items()}
    highest = [figures[::2].copy() for figures in cases]  # by level: the cases, and the most that a factor makes them
    for counts, most in zip(given.levels, highest, strict=True):
        most[1, np.isnan(counts.adjustment.offset) if counts.adjustment else ...] = np.nan
        if counts.modelled is not None:
            most[0] = np.fmax(most[0], counts.modelled.mean(axis=2))

    plans = []
    for number, section in enumerate(sections):
        with problems.gathering():
            informing = (region == number) | top.spread(np.isin(top.ids, section.informed_by), False)
            if surveyed and config.is_cartographic(section):
                plans.append(_plan_surveyed(config, section, informing, census, highest, surveyed, notes))
            else:
                plans.append(_plan_region(config, section, informing, census, cases, earlier, offsets, highest, notes))
    problems.raise_any()
    mapped = [plan.informing for plan in plans if plan.cartographic]
    if surveyed and mapped and (unused := int((~np.any(mapped, axis=0))[surveyed.leaf].sum())):
        notes.append(
            f"The cartographic route leaves out {counted(unused, 'survey')} in other units. To use them, add their "
            "units to a region's `informed_by`."
        )

    totals, raking_unit = None, np.full(hierarchy.leaves, -1)
    if config.rake:
        level = hierarchy.index(config.rake.level)
        totals, units = totals_at(level), hierarchy.levels[level]
        if level and (modelled := given.levels[level].modelled) is not None:
            totals, units = _or_whole(totals, units, totals_at(0), top, np.isnan(modelled).all(axis=(1, 2)))
        raking_unit = units.of_leaf
        imax = np.array([*(plan.imax for plan in plans), 0])[region]
        if surveyed:
            _check_shares(config, units, totals, census.at_risk, surveyed)
        last = np.array([*(max(plan.observations, default=np.inf) for plan in plans), np.inf])[region]
        forecast = (np.array(config.years) > last[:, None]) & config.is_joint
        _check_totals(config, units, totals, census.at_risk, imax, forecast, notes)
    top_totals = totals_at(0) if config.model.settings.uncertainty == "bootstrap" else None
    return Plan(plans, region, raking_unit, totals, top_totals)


def _or_whole(
    totals: np.ndarray, level: Level, top_totals: np.ndarray, top: Level, undrawn: np.ndarray
) -> tuple[np.ndarray, Level]:
    """A top-level unit that has no series at the raking level is raked as a whole."""
    whole = top.spread(top.total(1.0 * ~level.spread(undrawn, True)) == 0, False)
    of_leaf = np.where(whole, len(level) + top.of_leaf, level.of_leaf)
    units = Level(level.name, np.r_[level.ids, top.ids], np.r_[level.names, top.names], of_leaf)
    return np.concatenate([totals, np.broadcast_to(top_totals, (len(top), *totals.shape[1:]))]), units


def _assign(sections: Sequence[Region], census: Census, cases: Sequence[np.ndarray], notes: Notes) -> np.ndarray:
    hierarchy, top = census.hierarchy, census.hierarchy.levels[0]
    named = [unit for section in sections for unit in (*section.units, *section.informed_by)]
    if unknown := sorted(set(named) - set(top.ids)):
        raise InputError(
            f"[[regions]]: {listing(unknown)} is not an id of level '{top.name}'. Use ids like {listing(top.ids, 3)}."
        )
    member = np.array([np.isin(top.ids, section.units) for section in sections])
    if len(twice := np.flatnonzero(member.sum(axis=0) > 1)):
        raise InputError(
            f"[[regions]]: {listing(map(top.label, twice))} is in the `units` of two regions. "
            "Keep it in one, and put it in the other's `informed_by`."
        )
    left_out = ~member.any(axis=0)
    reporting = np.zeros(len(top), bool)
    for k, (count, _, _) in enumerate(cases):
        reporting[hierarchy.ancestors(k, 0)[(count > 0).any(axis=1)]] = True
    if len(lost := np.flatnonzero(left_out & reporting & ~np.isin(top.ids, named))):
        raise InputError(
            f"[[regions]]: {listing(map(top.label, lost))} has cases but is in no region. Add it to a region's `units`."
        )
    if left_out.any():
        notes.append(
            f"In no region's `units`, and so not modelled: {listing(map(top.label, np.flatnonzero(left_out)))}."
        )
    return top.spread(np.where(left_out, -1, member.argmax(axis=0)), -1)


def _plan_region(
    config: MapConfig,
    section: Region,
    informing: np.ndarray,
    census: Census,
    cases: Sequence[np.ndarray],
    earlier: Sequence[np.ndarray],
    offsets: Mapping[int, np.ndarray],
    highest: Sequence[np.ndarray],
    notes: Notes,
) -> RegionPlan:
    at_risk, wanted = census.at_risk * informing[:, None], config.model.anchor_years or config.years
    observations, earlier = {}, within(census.hierarchy, earlier, informing, section.name, notes)
    for year in wanted:
        t = config.years.index(year)
        units, counts, of_year = in_year(census.hierarchy, earlier, cases, offsets, t)
        found = observe(units, counts, at_risk[:, t], year, conflicts := Notes(), of_year)
        notes += [
            Note(conflict, share=(as_note(conflict).share or 0) / len(wanted), of="cases") for conflict in conflicts
        ]
        if len(found):
            observations[year] = found
    if not observations:
        raise InputError(
            f"{listing(config.count_files)}: no unit with people at risk in "
            f"region '{section.name}' has a count for {listing(wanted)}. Check `years`, `anchor_years` and the "
            "tables' `year` columns."
        )
    if config.model.settings.uncertainty == "bootstrap":
        if any(np.isfinite(figures[0]).any() for figures in earlier):
            raise InputError('[model]: the bootstrap cannot resample `earlier` units. Use uncertainty = "posterior".')
        fixed = [
            year
            for year, of_year in observations.items()
            if not (of_year.level.any() or (of_year.upper > of_year.lower).any())
        ]
        if fixed:
            raise InputError(
                f"[model]: the bootstrap has nothing to resample in region '{section.name}' in {listing(fixed)}, so "
                'its intervals would have no width. Use uncertainty = "posterior", or give bounds or a finer level.'
            )
    notes += _uncounted_years(config, section.name, wanted, list(observations))
    imax = _imax(config, section, census, at_risk, highest, earlier, notes)
    return RegionPlan(section.name, informing, observations, imax)


def _uncounted_years(config: MapConfig, region: str, wanted: list[int], counted_years: list[int]) -> Notes:
    empty = [year for year in wanted if year not in counted_years]
    later = [year for year in empty if year > max(counted_years) and config.is_joint]
    filled = "is blended from the nearest fitted years, and its intervals leave out any change since"
    if config.is_joint:
        filled = "is inferred from its other years"
    fates = (
        ([year for year in empty if year not in later], f"its surface there {filled}"),
        (later, "they are forecasts"),
    )
    return [f"Region '{region}' has no counts for {listing(years)}, so {fate}." for years, fate in fates if years]


def _plan_surveyed(
    config: MapConfig,
    section: Region,
    informing: np.ndarray,
    census: Census,
    cases: Sequence[np.ndarray],
    surveyed: Surveyed,
    notes: Notes,
) -> RegionPlan:
    top = census.hierarchy.levels[0]
    if (found := int(informing[surveyed.leaf].sum())) < FEWEST_SURVEYS:
        raise InputError(
            f"{listing(table.path for table in config.surveys if table.species == 'falciparum')}: region '{section.name}' "
            f"has {counted(found, 'survey')} of P. falciparum, and the cartographic route needs {FEWEST_SURVEYS}. "
            "Check that longitude and latitude are not swapped, widen `years`, or add neighbours to `informed_by`."
        )
    in_region = np.isin(top.ids, section.units)
    if len(bare := np.flatnonzero(in_region & (np.bincount(top.of_leaf[surveyed.leaf], minlength=len(top)) == 0))):
        notes.append(f"Mapped from surveys elsewhere, for want of its own: {listing(map(top.label, bare))}.")
    leaves = top.spread(in_region, False)
    most = max(rate.max() for rate in _rates(census.hierarchy.levels, census.at_risk * leaves[:, None], cases))
    if most and not config.rake:
        notes.append(f"Region '{section.name}' is mapped from surveys alone. Add [rake] to make it meet its counts.")
    imax = automatic_imax(np.array([most, surveyed.highest[leaves].max(initial=0), _LEAST_IMAX]))
    return RegionPlan(section.name, informing, {}, imax, cartographic=True)


def _rates(levels: Sequence[Level], at_risk: np.ndarray, cases: Sequence[np.ndarray]) -> list[np.ndarray]:
    """By level, cases per person-year; zero where there is no count, or nobody `at_risk`."""
    people = [level.total(at_risk) for level in levels]
    return [np.nan_to_num(figures[0] / np.where(n > 0, n, np.nan)) for figures, n in zip(cases, people, strict=True)]


def _imax(
    config: MapConfig,
    section: Region,
    census: Census,
    at_risk: np.ndarray,
    cases: Sequence[np.ndarray],
    earlier: Sequence[np.ndarray],
    notes: Notes,
) -> float:
    levels, cases = (
        [*census.hierarchy.levels, *(former.level for former in census.hierarchy.earlier)],
        [*cases, *earlier],
    )
    rates = _rates(levels, at_risk, cases)
    least = config.model.settings.floor / at_risk.sum(axis=0).max()
    given = section.imax or config.model.imax
    uppers = _rates(levels, at_risk, [figures[1:] for figures in cases])
    imax = given or automatic_imax(np.array([least, *(rate.max() for rate in (*rates, *uppers))]))
    for level, figures, rate in zip(levels, cases, rates, strict=True):
        if given and config.model.settings.link == "bounded" and (rate >= given).any():
            notes.append(
                f"The map cannot reach the counts of {places_with(level, rate >= given, figures[0], config.years)}, which "
                f"need more than imax = {given:g} cases per person per year."
            )
        elif (rate > 1).any():
            notes.append(
                f"More cases than people at risk in {places_with(level, rate > 1, figures[0], config.years)}: check the "
                f"counts and the population. Imax of region '{section.name}' is {imax:.3g} to hold them."
            )
    return imax


def _check_shares(config: MapConfig, level: Level, totals: np.ndarray, at_risk: np.ndarray, surveyed: Surveyed) -> None:
    """Raking cannot raise a surface that a vivax share of zero has emptied."""
    target = totals.mean(axis=2)
    if (emptied := (target > 0) & (level.total(at_risk * (surveyed.highest == 0)) > 0)).any():
        raise InputError(
            f"[rake]: the vivax share is 0 in {places_with(level, emptied, target, config.years)}, so the cases "
            "cannot be placed. Correct `prevalence.vivax_shares`, or the counts."
        )


def _check_totals(
    config: MapConfig,
    level: Level,
    totals: np.ndarray,
    at_risk: np.ndarray,
    imax: np.ndarray,
    forecast: np.ndarray,
    notes: Notes,
) -> None:
    """`imax` is by leaf, and 0 where not modelled. Draws above a unit's cases at Imax are held there, in place."""
    capacity = at_risk * imax[:, None]
    target, most = totals.mean(axis=2), level.total(capacity)
    if (stranded := (target > 0) & (most == 0) & (level.total(imax) > 0)[:, None]).any():
        raise InputError(
            f"[rake]: nobody is at risk in {places_with(level, stranded, target, config.years)}, so the cases cannot "
            "be placed. Correct [mask] or the population, or leave these units out of [[regions]]."
        )
    if not np.isfinite(target[most > 0]).any():
        raise InputError(
            f"[rake]: no unit of level '{level.name}' has a count, of its own or from all of its children. Rake to a "
            'level that has cases, or set absent = "zero" if absent rows mean no cases.'
        )
    if (beyond := (target > most) & (most > 0)).any():
        raise InputError(
            f"[rake]: even at Imax in every pixel, the people at risk cannot have the cases of "
            f"{places_with(level, beyond, target, config.years)}. Raise `imax`, or check the counts and the population."
        )
    totals[most == 0] = np.nan
    if held := hold_below(totals, most):
        notes.append(f"Held {counted(held, 'draw')} of the raking totals at Imax, keeping each unit's mean.")
    if len(unknown := np.argwhere(np.isnan(target) & (level.total(capacity * ~forecast) > 0))):
        places = listing(f"{level.label(unit)} in {config.years[year]}" for unit, year in unknown)
        text = f"Not raked, for want of a count of its own or from all of its children: {places}."
        people = level.total(at_risk)
        notes.append(Note(text, share=people[tuple(unknown.T)].sum() / people.sum(), remedy="Add counts for them."))
    if capacity[level.of_leaf < 0].any():
        notes.append(f"Places in no unit of level '{level.name}' are not raked.")
