"""SDG indicator 3.3.3 by WHO's methods: its tables, its export, and the totals that it gives a map."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mapcube.burden.members import members_of
from mapcube.messages import InputError, Problems
from mapcube.quantities.unit_frames import as_array, as_frame, refuse
from mapcube.runs.model import Pixels
from mapcube.stages.estimates import Estimates, Keys
from mapcube.stages.geography import Boundaries, Groups
from mapcube.stages.maps import Rake
from mapcube.stages.sdg333.config import Rule, Sdg333
from mapcube.stages.sdg333.reading import read_draws, read_earlier, read_who_inputs
from mapcube.stages.sources import Reader
from mapcube.stages.stage import Context, Outputs, Stage
from mapcube.stages.surveillance import RawReports
from mapcube.stats.shared_errors import Adjustment
from mapcube.who import (
    DisruptedTesting,
    Imputation,
    Indicator,
    Method,
    Mixture,
    Scope,
    WhoSettings,
    estimate_incidence,
    sdmx_table,
)
from mapcube.who.indicator import CASES

_RULES = {
    "methods": Method,
    "private_included": Scope,
    "imputations": Imputation,
    "mixtures": Mixture,
    "disrupted_testing": DisruptedTesting,
}


class Sdg333Stage(Stage):
    name, in_check = "sdg333", True

    def run(
        self,
        context: Context,
        section: Sdg333,
        groups: Groups,
        estimates: Estimates,
        reports: RawReports | None,
        rake: Rake | None,
        pixels: Pixels | None,
        boundaries: Boundaries | None,
    ) -> tuple[Estimates, Outputs]:
        reader = Reader(estimates.keys, context.notes, boundaries.levels if boundaries else None)
        indicator = _estimate(context, reader, section, groups, reports, estimates)
        table = _named(indicator.table, estimates.keys)
        tables = {"sdg333": table, "sdg333_working": _named(indicator.working, estimates.keys)}
        export = partial(_write_sdmx, sdmx_table(table, context.notes))
        if pixels:
            _hand_to_map(context, rake, estimates, indicator)
        return estimates, Outputs(tables, writers=[export])


def _write_sdmx(table: pd.DataFrame, run: Path) -> None:
    (run / "exports").mkdir(exist_ok=True)
    table.to_csv(run / "exports" / "sdg333_sdmx.csv", index=False, lineterminator="\r\n")


def _estimate(
    context: Context, reader: Reader, section: Sdg333, groups: Groups, reports: RawReports | None, estimates: Estimates
) -> Indicator:
    keys = estimates.keys
    problems, modelled, earlier = Problems(), [], None
    top, census = keys.by_level[0].tolist(), estimates.census
    labels = zip(top, groups.labels[section.regions], strict=True) if section.regions else ()
    regions = {country: region for country, region in labels if region}
    with problems.gathering():
        rows = read_who_inputs(reader, section, reports.frame if reports else None, estimates)
        settings = _settings(section, context.seed, keys, rows, regions)
    for source in section.modelled:
        with problems.gathering():
            modelled.append(read_draws(context, reader, source))
    with problems.gathering():
        earlier = read_earlier(reader, section.earlier) if section.earlier else None
    problems.raise_any()
    people = {"population": census.population, "population_at_risk": census.at_risk}
    indicator = estimate_incidence(
        as_frame(top, np.array(context.years), **{name: keys.levels[0].total(own) for name, own in people.items()}),
        rows,
        settings,
        regions=regions,
        modelled=pd.concat(modelled, ignore_index=True) if modelled else None,
        earlier=earlier,
        notes=context.notes,
    )
    if indicator.working.empty:
        reason = indicator.table["note"].iloc[0]
        key = ", as with `assumed_completeness`" * ("completeness" in reason)
        raise InputError(f"sdg333: nothing can be estimated. {reason}. Add what it lacks{key}, or change `methods`.")
    return indicator


def _settings(section: Sdg333, seed: int, keys: Keys, rows: pd.DataFrame, regions: Mapping[str, str]) -> WhoSettings:
    unmapped = set(rows["unit_id"]) - set(keys.units.index)

    def named(units: Sequence[str], key: str) -> list[str]:
        return [unit for unit in units if unit in unmapped] + keys.named(
            [unit for unit in units if unit not in unmapped], f"sdg333.{key}"
        )

    def converted(rule: Rule, key: str, number: int) -> Scope:
        units = named(rule.units, key)
        try:
            return rule.as_a(_RULES[key], units=units)
        except InputError as error:
            raise InputError(f"sdg333.{key}[{number}]: {error}.") from error

    rules: dict[str, Any] = {
        key: [converted(rule, key, number) for number, rule in enumerate(getattr(section, key), 1)] for key in _RULES
    }
    assumed = {unit: own.rates for own in section.assumed for unit in named(own.units, "assumed")}
    if default := next((own for own in section.assumed if not own.units), None):
        surveyed = rows["unit_id"][rows["public"].notna()] if "public" in rows else []
        covered = {regions[unit] for unit in surveyed if unit in regions}
        assumed = {unit: default.rates for unit in keys.by_level[0] if regions.get(unit) not in covered} | assumed
    countries = keys.named(section.share_at_risk, "sdg333.share_at_risk", 0)
    shares = dict(zip(countries, section.share_at_risk.values(), strict=True))
    return section.as_a(WhoSettings, **rules, assumed_care_seeking=assumed, share_at_risk=shares, seed=seed)


def _named(table: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    """With each unit's id in place of its key, and its name."""
    ids, names = (table["unit_id"].map(keys.units[column]).fillna(table["unit_id"]) for column in ("unit_id", "name"))
    table = table.assign(unit_id=ids)
    table.insert(2, "name", names)
    return table


def _draws(indicator: Indicator, units: list[str], years: np.ndarray, draws: int) -> np.ndarray:
    """(units, years, draws), and zero where there is no estimate."""
    return np.array([[np.resize(indicator.draws.get((unit, year), 0.0), draws) for year in years] for unit in units])


def _hand_to_map(context: Context, rake: Rake | None, estimates: Estimates, indicator: Indicator) -> None:
    """The estimates become the raking totals of their levels, and the map's data where it has no other."""
    years, given = np.array(context.years), []
    for depth, level in enumerate(estimates.keys.levels):
        units = estimates.keys.by_level[depth].tolist()
        estimate = np.array([as_array(indicator.working, column, units, years) for column in CASES])
        known = np.isfinite(estimate[0])
        if not known.any():
            continue
        stranded = (estimate[0] > 0) & (level.total(estimates.masked_census.at_risk) == 0)
        fault = "has cases, but the map has nobody at risk there; correct the mask or the population"
        refuse(as_frame(units, years), stranded.ravel(), "sdg333", fault)
        draws = partial(_draws, indicator, units, years)
        totals = estimates.totals.setdefault(depth, np.full((*known.shape, context.members), np.nan))
        totals[known] = members_of(draws(context.members), estimate, context.members)[known]
        counted = as_array(indicator.working, "confirmed", units, years)
        adjustment = Adjustment.from_bounds(estimate, draws, np.where(counted > 0, counted, estimate[1].clip(1)))
        data = np.where(np.isnan(estimates.cases[depth][0]), estimate, np.nan)
        data[1:, estimate[2] == estimate[1]] = np.nan
        estimates.put(depth, data, adjustment)
        given.append(level.name)
    if not rake or rake.level not in given:
        context.notes.append("The map is not raked to a level that sdg333 estimates, so its totals differ from those.")
