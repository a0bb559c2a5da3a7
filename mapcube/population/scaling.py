"""Scale people to official totals. Factors are by leaf, so units that share a pixel each meet their own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.messages import InputError, Note, Notes, counted, listing, routine

_ROUNDING = 1e-6  # of a total
_SUSPECT = 2.0  # a factor beyond this, or its inverse, is more often a slip than a correction


@dataclass(frozen=True)
class OfficialTotals:
    source: str  # for messages
    level: str
    people: np.ndarray  # (units, years); NaN where there is none


def scaling_factors(
    hierarchy: Hierarchy, people: np.ndarray, totals: Sequence[OfficialTotals], years: Sequence[int], notes: Notes
) -> np.ndarray:
    """By leaf and year, like `people`. Finer totals come first; a coarser one scales what they leave of its unit."""
    factors, settled = np.ones(people.shape), np.zeros(people.shape, bool)
    for official in sorted(totals, key=lambda table: -hierarchy.index(table.level)):
        level = hierarchy.levels[hierarchy.index(official.level)]
        fixed, free = (level.total(people * factors * part) for part in (settled, ~settled))
        free[free <= _ROUNDING * fixed] = 0
        _check(official, level, fixed, free, years, notes)
        by_unit = np.divide(
            np.maximum(official.people - fixed, 0), free, out=np.full(free.shape, np.nan), where=free > 0
        )
        _describe(official, level, by_unit, free, years, notes)
        factors *= np.where(settled, 1, level.spread(_through_the_years(by_unit, years), 1))
        settled |= level.spread(np.isfinite(official.people), False)
    return factors


def _through_the_years(factors: np.ndarray, years: Sequence[int]) -> np.ndarray:
    """A unit's factor is interpolated and held like its rasters, so that a missing total makes no jump."""
    filled = np.ones(factors.shape)
    for unit in np.flatnonzero(np.isfinite(factors).any(axis=1)):
        known = np.isfinite(factors[unit])
        filled[unit] = np.interp(years, np.asarray(years)[known], factors[unit, known])
    return filled


def _check(
    official: OfficialTotals, level: Level, fixed: np.ndarray, free: np.ndarray, years: Sequence[int], notes: Notes
) -> None:
    def places(where: np.ndarray) -> str:
        return listing(
            f"{level.label(unit)} in {years[year]} "
            f"({official.people[unit, year]:,.0f} against {fixed[unit, year]:,.0f})"
            for unit, year in np.argwhere(where)
        )

    rest, slack = official.people - fixed, _ROUNDING * official.people
    if (where := (rest > 0) & (fixed + free == 0)).any():
        raise InputError(
            f"{official.source}: the population rasters have nobody to scale in {places(where)}. Add a raster that "
            "covers these units to `fallbacks`, or remove their totals."
        )
    if (where := (rest <= slack) & (fixed > 0) & (free > 0)).any():
        raise InputError(
            f"{official.source}: the totals of finer units leave nobody for the rest of {places(where)}. "
            "Correct one of the tables."
        )
    if (where := (np.abs(rest) > slack) & (fixed > 0) & (free == 0)).any():
        notes.append(
            Note(
                f"{official.source}: kept the sum of finer units' totals, which differs, for {places(where)}.",
                share=np.abs(rest[where]).sum() / np.nansum(official.people),
                remedy="Correct one of the tables.",
            )
        )


def _describe(
    official: OfficialTotals, level: Level, factors: np.ndarray, free: np.ndarray, years: Sequence[int], notes: Notes
) -> None:
    known, source = np.isfinite(factors), official.source
    if known.any():
        notes.append(
            routine(
                f"{source}: scaled the population of {counted(int(known.sum()), 'unit-year')} of level '{level.name}' "
                f"to official totals, by factors from {factors[known].min():.3g} to {factors[known].max():.3g}."
            )
        )
    if len(far := np.argwhere((factors > _SUSPECT) | (factors < 1 / _SUSPECT))):
        places = listing(f"{level.label(unit)} in {years[year]} (x {factors[unit, year]:.3g})" for unit, year in far)
        notes.append(
            f"{source}: totals are over twice or under half of the rasters' people in {places}. Check the ids, and "
            "set scale = 1000 if the table is in thousands."
        )
    lacking = ~known & (free > 0)
    if between := int(lacking[known.any(axis=1)].sum()):
        notes.append(
            routine(
                f"{source}: for {counted(between, 'unit-year')} with no total, the unit's factor was interpolated "
                "between its other years, or held beyond them."
            )
        )
    if len(never := np.flatnonzero(lacking.any(axis=1) & ~known.any(axis=1))):
        notes.append(
            Note(
                f"{source}: has no total for {listing(map(level.label, never.tolist()))}, which it leaves unscaled.",
                share=free[never].sum() / free.sum(),
                remedy="Add their totals to the table.",
            )
        )
