"""Read the tables of [[surveys]] and [prevalence], and standardise the surveys."""

from dataclasses import dataclass, replace

import pandas as pd

from mapcube.io.files import short_name
from mapcube.io.tables import TableSource
from mapcube.io.tables.kinds.matched_records import read_matched_records
from mapcube.io.tables.kinds.surveys import read_surveys
from mapcube.messages import InputError, Note, Notes, Problems, counted, listing, routine
from mapcube.prevalence.standardise import AgeCurve, standardise
from mapcube.stages.maps.config import MapConfig
from mapcube.stages.maps.surveys.config import Prevalence, SurveyTable
from mapcube.stages.sources import Reader, latest
from mapcube.stages.stage import Reading
from mapcube.stages.units import Keys


@dataclass(frozen=True)
class SurveyInputs:
    by_species: dict[str, pd.DataFrame]  # of parasite rate, standardised
    records: pd.DataFrame | None  # of matched incidence and prevalence
    vivax_shares: pd.DataFrame | None


def read_survey_inputs(reading: Reading, config: MapConfig, section: Prevalence, keys: Keys | None) -> SurveyInputs:
    problems, notes, records, shares = reading.problems, reading.notes, None, None
    if keys and (table := section.vivax_shares):
        with problems.gathering():
            reader = Reader(keys, notes)
            shares = latest([reader.keyed(reader.table(table, ["vivax_share"]), table)], "vivax_shares", notes)
    surveys = _read_surveys(config, problems, notes)
    if matched := section.records:
        with problems.gathering():
            records = read_matched_records(matched.as_a(TableSource), notes, matched.columns, matched.where)
    return SurveyInputs(surveys, records, shares)


def _read_surveys(config: MapConfig, problems: Problems, notes: Notes) -> dict[str, pd.DataFrame]:
    """The standardised surveys of each species."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for section in config.surveys:
        with problems.gathering():
            table = _read(section, config.years, notes)
            parts.setdefault(section.species, []).append(table)
    for species, tables in parts.items():
        distinct = pd.concat(table.drop_duplicates() for table in tables)
        if repeats := int(distinct.duplicated().sum()):
            notes.append(
                Note(
                    "Two [[surveys]] tables share {surveys} of P. {species}, and each counts twice. Remove any that "
                    "are copies.",
                    surveys=counted(repeats, "survey"),
                    species=species,
                )
            )
    return {species: pd.concat(tables, ignore_index=True) for species, tables in parts.items()}


def _read(section: SurveyTable, run_years: list[int], notes: Notes) -> pd.DataFrame:
    source, years = section.as_a(TableSource), section.years or run_years
    sole = years[0] if len(years) == 1 else None
    table = read_surveys(
        source, section.species, notes, section.columns, section.where, section.year, section.blank, sole
    )
    wanted = table["year"].isin(section.years or range(run_years[0], run_years[-1] + 1))
    others, found = listing(sorted(set(table["year"][~wanted]))), Notes()
    if not wanted.any():
        remedy = "Change the run's `years`, or set the `years` of its [[surveys]]."
        raise InputError(f"{section.path}: has surveys of {others} only. {remedy}")
    if not wanted.all():
        found.append(
            routine(
                "left out {surveys} of {years}; to use them, set the `years` of its [[surveys]].",
                surveys=counted(int((~wanted).sum()), "survey"),
                years=others,
            )
        )
    curve = replace(AgeCurve.of(section.species), **section.age_curve.model_dump(exclude_none=True))
    table = standardise(table[wanted], section.species, found, curve=curve, rdt=section.rdt)
    notes += [note.about(short_name(section.path)) for note in found]
    return table
