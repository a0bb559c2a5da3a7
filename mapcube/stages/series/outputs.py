"""What the time series publish, and what they give the map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mapcube.cases import Basis, Cases, LevelCases
from mapcube.cases.bounds import members_between, tie
from mapcube.messages import InputError, Note, counted, listing
from mapcube.quantities.summaries import interval
from mapcube.quantities.unit_frames import KEYS, as_array
from mapcube.stages.maps import Rake
from mapcube.stages.series.config import Timeseries
from mapcube.stages.stage import Context
from mapcube.stages.units import Census, places_in
from mapcube.surveillance.cases import ESTIMATES
from mapcube.timeseries import TimeSeries, split_urban_rural

_NARROWED = 0.8  # members whose interval is less than this share of the series' are worth a warning


@dataclass(frozen=True)
class Family:
    """The series of the top level, or of one unit's children at a finer level."""

    depth: int
    series: TimeSeries
    parent: str = ""
    total: str = ""  # how it adds up to the parent


@dataclass(frozen=True)
class UrbanRuralParts:
    frame: pd.DataFrame
    curve: Sequence[tuple[float, float]]


def series_tables(
    section: Timeseries, census: Census, families: Sequence[Family], parts: UrbanRuralParts | None, has_map: bool
) -> dict[str, pd.DataFrame]:
    keys = census.keys
    shown = [family.series for family in families]
    if has_map:  # as in the map's tables, nobody is at risk where the mask lies
        at_risk = [level.total(census.with_malaria.at_risk) for level in keys.levels]
        shown = [replace(f.series, population_at_risk=at_risk[f.depth][_rows(census, f)]) for f in families]
    tables = {
        "timeseries": keys.published(pd.concat(series.table for series in shown)),
        "timeseries_fits": keys.published(pd.concat(series.fits for series in shown)),
    }
    if section.sum:
        modelled = _only(shown[0], ~np.isnan(shown[0].cases).any(axis=1))
        total = replace(modelled.total(section.sum), cases=modelled.cases.sum(axis=0, keepdims=True)).table
        tables["timeseries"] = pd.concat(
            [tables["timeseries"], total.assign(level="sum", name=section.sum)], ignore_index=True
        )
    if parts:
        tables["timeseries_urban_rural"] = _split(parts.frame, parts.curve, shown, census)
    return tables


def series_cases(census: Census, given: Cases, families: Sequence[Family]) -> Cases:
    """The series' estimates and bounds, all as predictions."""
    figures = [np.full(level.shape, np.nan) for level in given.figures]
    for family in families:
        series = family.series
        columns = [as_array(series.table, column, series.units, series.years) for column in ESTIMATES]
        figures[family.depth][:, _rows(census, family)] = columns
    levels = tuple(LevelCases.of(of_level, basis=Basis.PREDICTED) for of_level in figures)
    return Cases(given.hierarchy, given.periods, levels, meaning=given.meaning)


def hand_to_map(
    context: Context,
    rake: Rake | None,
    shares_errors: bool,
    census: Census,
    cases: Cases,
    fitted: Cases,
    families: Sequence[Family],
) -> Cases:
    """The `cases` with the series' members, to rake to.

    A map that `shares_errors` keeps the counts that it has, and takes only the series' other years as data.
    """
    raked_depth = census.keys.depth(rake.level) if rake else None
    modelled = {
        family.depth: np.full((*cases.figures[family.depth].shape[1:], context.members), np.nan) for family in families
    }
    totals: dict[str, np.ndarray] = {}
    draws: dict[str, np.ndarray] = {}
    for family in families:
        series, rows = family.series, _rows(census, family)
        figures = fitted.figures[family.depth][:, rows]
        members = members_between(figures, series.draws[..., : context.members], "bent")
        if family.parent:
            for year in np.flatnonzero(np.isclose(series.draws.sum(axis=0), draws[family.parent]).all(axis=1)):
                members[:, year] = tie(members[:, year], totals[family.parent][year])
        else:  # a count that was fixed stays a plain count, and one that was a sum is not counted again
            taken = fitted.levels[0].uncertain & (not shares_errors)
            taken[rows] |= np.isnan(series.reported)
            cases = cases.overlaid(0, fitted.levels[0].only(taken), cases.meaning)
        totals |= zip(series.units, members, strict=True)
        draws |= zip(series.units, series.draws, strict=True)
        modelled[family.depth][rows] = members
        if raked_depth == family.depth and context.members > 1:
            _note_narrowed(context, series, members, figures)
    for depth, members in modelled.items():
        cases = cases.changed(depth, modelled=members)
    if raked_depth not in modelled:
        note = Note("The map is not raked to a level that has time series, so its totals differ from theirs.")
        context.notes.append(note)
    return cases


def _note_narrowed(context: Context, series: TimeSeries, members: np.ndarray, estimate: np.ndarray) -> None:
    lower, upper = interval(members)
    if (narrowed := upper - lower + 1 < _NARROWED * (estimate[2] - estimate[1])).any():
        note = Note(
            "In {cells} the draws are too skewed for members to have both their estimate as mean and their interval: "
            "{places}. The map's interval is too narrow there; use the series'.",
            cells=counted(narrowed.sum(), "unit-year"),
            places=places_in(lambda unit: series.units[unit], narrowed, series.years.tolist()),
        )
        context.notes.append(note)


def _rows(census: Census, family: Family) -> np.ndarray:
    return pd.Index(census.keys.by_level[family.depth]).get_indexer(family.series.units)


def _only(series: TimeSeries, kept: np.ndarray) -> TimeSeries:
    arrays = {name: getattr(series, name)[kept] for name in ("draws", "cases", "population_at_risk", "reported")}
    return replace(series, units=np.array(series.units)[kept].tolist(), **arrays)


def _split(
    parts: pd.DataFrame, curve: Sequence[tuple[float, float]], shown: Sequence[TimeSeries], census: Census
) -> pd.DataFrame:
    """The urban and rural series. The table's populations give only shares, since the people at risk are the run's."""
    if lacking := sorted(set(parts["unit_id"]) - {unit for series in shown for unit in series.units}):
        raise InputError(f"timeseries.urban_rural: {listing(lacking)} has no time series. Add its level, or drop it.")
    tables, people = [], ["rural_population", "urban_population"]
    for series in shown:
        if (listed := np.isin(series.units, parts["unit_id"])).any():
            whole = _only(series, listed)
            rows = parts.merge(whole.table[[*KEYS, "population_at_risk"]])
            rows[people] = rows[people].mul(rows["population_at_risk"] / rows[people].sum(axis=1), axis=0)
            table = split_urban_rural(whole, rows, curve).table.drop(columns="reported")
            unit, _, part = (column for _, column in table["unit_id"].str.rpartition("/").items())
            table.insert(1, "part", part)
            tables.append(table.assign(unit_id=unit))
    return census.keys.published(pd.concat(tables))
