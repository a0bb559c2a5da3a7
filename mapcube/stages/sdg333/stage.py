"""SDG indicator 3.3.3 by WHO's methods: its tables, its export, and the totals that it gives a map."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mapcube.cases import Basis, Cases, LevelCases, Meaning, Periods
from mapcube.cases.bounds import members_between
from mapcube.cases.shared_errors import Adjustment
from mapcube.io.store import write_json
from mapcube.messages import InputError, Message, Note, Problems
from mapcube.messages.redaction import redact
from mapcube.quantities.unit_frames import as_array, as_frame, refuse
from mapcube.runs.model import Pixels
from mapcube.stages.geography import Boundaries, Groups
from mapcube.stages.maps import MapConfig, Rake
from mapcube.stages.sdg333.config import Rule, Sdg333
from mapcube.stages.sdg333.reading import read_draws, read_earlier, read_who_inputs
from mapcube.stages.sources import Reader
from mapcube.stages.stage import Context, Outlook, Outputs, Stage
from mapcube.stages.surveillance import RawReports, Reports
from mapcube.stages.units import Census, Keys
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
from mapcube.who.indicator import CASES, NOTES_FILE
from mapcube.who.reported import RATES

_RULES = {
    "methods": Method,
    "private_included": Scope,
    "imputations": Imputation,
    "mixtures": Mixture,
    "disrupted_testing": DisruptedTesting,
}


class Sdg333Stage(Stage):
    name, tables, in_check = "sdg333", ("sdg333", "sdg333_working"), True
    sections = {"sdg333": Sdg333, "reports": list[Reports]}

    def contradictions(self, section: Sdg333, config: MapConfig, outlook: Outlook) -> Iterator[str]:
        if Pixels in outlook and section.draws < config.members:
            yield "sdg333.draws: a map needs a draw for each of its `members`. Raise it"

    def run(
        self,
        context: Context,
        section: Sdg333,
        groups: Groups,
        census: Census,
        keys: Keys,
        others: Cases | None,
        reports: RawReports | None,
        rake: Rake | None,
        pixels: Pixels | None,
        boundaries: Boundaries | None,
    ) -> tuple[Cases, Outputs]:
        reader = Reader(keys, context.notes, boundaries.levels if boundaries else None)
        indicator = _estimate(context, reader, section, groups, reports, census)
        table = _named(indicator.table, census.keys)
        tables = {"sdg333": table, "sdg333_working": _named(indicator.working, census.keys)}
        writers = [partial(_write_sdmx, sdmx_table(table, context.notes)), partial(_write_notes, indicator.messages)]
        estimated, cases = _as_cases(indicator, census, context.years), others or census.no_cases(context.years)
        if pixels:
            cases = _hand_to_map(context, rake, census, cases, estimated, indicator)
        return cases, Outputs(tables, cases=estimated, writers=writers)


def _write_sdmx(table: pd.DataFrame, run: Path) -> None:
    (run / "exports").mkdir(exist_ok=True)
    table.to_csv(run / "exports" / "sdg333_sdmx.csv", index=False, lineterminator="\r\n")


def _write_notes(messages: Sequence[Message], run: Path) -> None:
    """The table holds its notes in English, and the report needs them as messages."""
    write_json(run / NOTES_FILE, [message.with_texts(redact).record() for message in messages])


def _estimate(
    context: Context, reader: Reader, section: Sdg333, groups: Groups, reports: RawReports | None, census: Census
) -> Indicator:
    keys = census.keys
    problems = Problems()
    modelled, earlier = [], None
    top = keys.by_level[0].tolist()
    labels = zip(top, groups.labels[section.regions], strict=True) if section.regions else ()
    regions = {country: region for country, region in labels if region}
    with problems.gathering():
        rows = read_who_inputs(reader, section, reports.frame if reports else None, census)
        settings = _settings(section, context.seed, keys, rows, regions)
    for source in section.modelled:
        with problems.gathering():
            modelled.append(read_draws(context, reader, source))
    with problems.gathering():
        earlier = read_earlier(reader, section.earlier) if section.earlier else None
    problems.raise_any()
    people = {"population": census.population, "population_at_risk": census.at_risk}
    indicator = estimate_incidence(
        as_frame(
            top, np.array(context.years), **{name: keys.levels[0].total(by_leaf) for name, by_leaf in people.items()}
        ),
        rows,
        settings,
        regions=regions,
        modelled=pd.concat(modelled, ignore_index=True) if modelled else None,
        earlier=earlier,
        notes=context.notes,
    )
    if indicator.working.empty:
        reason = indicator.table["note"].iloc[0]
        key = ", as with `assumed_completeness`" if RATES["completeness"] in reason else ""
        raise InputError(f"sdg333: nothing can be estimated. {reason}. Add what it lacks{key}, or change `methods`.")
    return indicator


def _settings(section: Sdg333, seed: int, keys: Keys, rows: pd.DataFrame, regions: Mapping[str, str]) -> WhoSettings:
    unmapped = set(rows["unit_id"]) - set(keys.units.index)

    def named(units: Sequence[str], key: str) -> list[str]:
        mapped = [unit for unit in units if unit not in unmapped]
        return [unit for unit in units if unit in unmapped] + keys.named(mapped, f"sdg333.{key}")

    def converted(rule: Rule, key: str, number: int) -> Scope:
        units = named(rule.units, key)
        try:
            return rule.as_a(_RULES[key], units=units)
        except InputError as error:
            raise InputError(f"sdg333.{key}[{number}]: {error}.") from error

    rules: dict[str, Any] = {
        key: [converted(rule, key, number) for number, rule in enumerate(getattr(section, key), 1)] for key in _RULES
    }
    assumed = {unit: assumption.rates for assumption in section.assumed for unit in named(assumption.units, "assumed")}
    if default := next((assumption for assumption in section.assumed if not assumption.units), None):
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


def _as_cases(indicator: Indicator, census: Census, years: list[int]) -> Cases:
    """A figure with no confirmed cases behind it is a prediction, but for a country that is the sum of its parts."""
    levels, working = [], indicator.working.assign(is_sum=indicator.working["method"] == "sum")
    for units in census.keys.by_level:
        column = partial(as_array, working, units=units.tolist(), years=np.array(years))
        is_partial = (column("completeness") < 1) | (column("is_sum") == 1)
        basis = np.select(
            [is_partial, np.isnan(column("confirmed"))], [Basis.PARTLY_FILLED, Basis.PREDICTED], Basis.COUNTED
        )
        levels.append(LevelCases.of(np.array([column(name) for name in CASES]), column("confirmed"), basis))
    return Cases(census.hierarchy, Periods.of(years), tuple(levels), meaning=Meaning("all"))


def _hand_to_map(
    context: Context, rake: Rake | None, census: Census, cases: Cases, estimated: Cases, indicator: Indicator
) -> Cases:
    """The estimates become the raking totals of their levels, and the map's data where it has no other."""
    years, given = np.array(context.years), []
    for depth, (level, found) in enumerate(zip(census.keys.levels, estimated.levels, strict=True)):
        if not found.known.any():
            continue
        units, before = census.keys.by_level[depth].tolist(), cases.levels[depth]
        stranded = (found.estimate > 0) & (level.total(census.with_malaria.at_risk) == 0)
        fault = "has cases, but the map has nobody at risk there; correct the mask or the population"
        refuse(as_frame(units, years), stranded.ravel(), "sdg333", fault)
        draws = partial(_draws, indicator, units, years)
        members = members_between(found.figures, draws(context.members), "bent")
        if before.modelled is not None:
            members = np.where(found.known[..., None], members, before.modelled)
        counted = np.where(found.counted > 0, found.counted, found.figures[1].clip(1))
        figures = found.figures.copy()
        figures[1:, ~found.uncertain] = np.nan
        data = replace(found, figures=figures, adjustment=Adjustment.from_bounds(found.figures, draws, counted))
        cases = cases.overlaid(depth, data.only(np.isnan(before.estimate)), estimated.meaning)
        cases = cases.changed(depth, modelled=members)
        given.append(level.name)
    if not rake or rake.level not in given:
        note = Note("The map is not raked to a level that sdg333 estimates, so its totals differ from those.")
        context.notes.append(note)
    return cases
