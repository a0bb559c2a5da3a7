"""Add up each member's cases from the finest units that have any, with no model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mapcube.burden.tables import Sums, risk_table, unit_table
from mapcube.geo.hierarchy import Level
from mapcube.messages import InputError, Note, listing, routine
from mapcube.quantities.variables import PER_PEOPLE, STABLE_INCIDENCE
from mapcube.runs.unit_members import write_members
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography import Groups, groupings
from mapcube.stages.stage import ConfigPart, Context, Outputs, Stage
from mapcube.stats.shared_errors import between, scores

_DISAGREEING = 0.01


@dataclass(frozen=True)
class _Sources(ConfigPart):
    count_files: list[str]
    has_facilities: bool


class UnitTablesStage(Stage):
    name, when, in_check = "unit tables", "tabulates_units", True

    def run(self, context: Context, sources: _Sources, groups: Groups, estimates: Estimates) -> Outputs:
        levels = estimates.hierarchy.levels
        sums = _added_up(context, estimates, sources)
        if not any(np.isfinite(own.cases).any() for own in sums):
            raise InputError(f"{listing(sources.count_files)}: no unit has a count for a whole year. Check `years`.")
        context.notes.append(routine("No map was fitted, so there is no detail within units."))
        apart = [replace(level, of_leaf=np.arange(len(level))) for level in levels]
        tables = {level.name: unit_table(level, own, context.years) for level, own in zip(apart, sums, strict=True)}
        # As in a map, a group and the total have the cases of their units with an estimate.
        top = Sums(
            *(np.nan_to_num(own) for own in (sums[0].population, sums[0].at_risk, sums[0].stable, sums[0].cases))
        )
        top.cases[:, np.isnan(sums[0].at_risk).all(axis=0)] = np.nan
        grouped = groupings(apart[0], groups.labels, context.notes)
        total = Level("total", np.array(["total"]), np.array(["total"]), np.zeros(len(levels[0]), int))
        wider = {level.name: unit_table(level, top, context.years) for level in [*grouped, total]}
        tables |= {level.name: wider[level.name] for level in grouped} | {"populations_at_risk": risk_table(wider)}
        # Units need not be the sums of their children here, so each is stored as a leaf of its own.
        starts = np.cumsum([0, *map(len, levels)])
        stored = [
            replace(
                level, of_leaf=np.pad(level.of_leaf, (at, starts[-1] - at - len(level.of_leaf)), constant_values=-1)
            )
            for level, at in zip([*apart, *grouped], [*starts[:-1], *[0] * len(grouped)], strict=True)
        ]
        cases = np.concatenate([np.nan_to_num(own.cases) for own in sums])
        writer = partial(write_members, years=context.years, cases=cases, levels=stored)
        return Outputs(tables, leading=True, writers=[writer])


def _added_up(context: Context, estimates: Estimates, sources: _Sources) -> list[Sums]:
    """By unit, for each level. A unit's own count stands, and one without takes the sum of its children's."""
    hierarchy, census = estimates.hierarchy, estimates.masked_census
    found: list[Sums] = []
    for depth, level in reversed(list(enumerate(hierarchy.levels))):
        cases, at_risk = _members(context, estimates, depth), level.total(census.at_risk)
        if found:
            parents, below = replace(level, of_leaf=hierarchy.ancestors(depth + 1, depth)), found[0]
            of_children, covered = (
                parents.total(np.nan_to_num(below.cases)),
                parents.total(np.nan_to_num(below.at_risk)),
            )
            is_whole = np.isclose(covered, at_risk) & (parents.total(1.0 * np.isfinite(below.at_risk)) > 0)
            _note_differences(context, level, cases.mean(axis=2), np.where(is_whole, of_children.mean(axis=2), np.nan))
            # A unit with no facility sends its patients elsewhere, so the others still make a sum.
            summed = np.isnan(cases[..., 0]) & (is_whole | (sources.has_facilities & (covered > 0)))
            cases[summed], at_risk[summed] = of_children[summed], covered[summed]
        at_risk[np.isnan(cases[..., 0])] = np.nan
        stable = at_risk * (PER_PEOPLE * cases.mean(axis=2) >= STABLE_INCIDENCE * at_risk)
        found.insert(0, Sums(level.total(census.population), at_risk, stable, cases))
    return found


def _members(context: Context, estimates: Estimates, depth: int) -> np.ndarray:
    """(units, years, members) of a level's own cases. A plain count is the same in every member."""
    count, lower, upper = estimates.cases[depth]
    names = np.add.outer(estimates.keys.by_level[depth], np.array([f" in {year}" for year in context.years], object))
    cases = np.repeat(count[..., None], context.members, axis=2)
    if (bounded := np.isfinite(count + lower + upper)).any():
        order = scores(context.seed, names[bounded].astype(str), context.members)
        cases[bounded] = between(estimates.cases[depth][:, bounded], order)
    if adjustment := estimates.adjustments.get(depth):
        adjusted = count[..., None] * adjustment.factors(context.members)
        cases = np.where(np.isnan(adjusted), cases, adjusted)
    totals = estimates.totals.get(depth, cases)
    return np.where(np.isnan(totals), cases, totals)


def _note_differences(context: Context, level: Level, own: np.ndarray, of_children: np.ndarray) -> None:
    if (where := np.abs(own - of_children) > _DISAGREEING * own).any():
        units = listing(map(level.label, np.flatnonzero(where.any(axis=1))))
        context.notes.append(
            Note(
                f"The counts of level '{level.name}' are not the sums of finer ones in {units}. Both are as given.",
                share=np.abs(own - of_children)[where].sum() / max(np.nansum(own), 1),
                of="cases",
                remedy="Correct one of the tables, or keep one.",
            )
        )
