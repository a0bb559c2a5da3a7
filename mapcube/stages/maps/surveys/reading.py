"""Read the tables of [[surveys]], and standardise them."""

from dataclasses import replace

import pandas as pd

from mapcube.errors import InputError, Notes, Problems, counted, listing
from mapcube.io.files import short_name
from mapcube.io.tables import TableSource
from mapcube.io.tables.kinds.surveys import read_surveys
from mapcube.prevalence.standardise import AgeCurve, standardise
from mapcube.stages.maps.surveys.config import SurveyTable
from mapcube.workflow.config import Config


def read_survey_tables(config: Config, problems: Problems, notes: Notes) -> dict[str, pd.DataFrame]:
    """By species."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for section in config.surveys:
        with problems.gathering():
            table = _read(section, config.years, notes)
            parts.setdefault(section.species, []).append(table)
    for species, own in parts.items():
        distinct = pd.concat(table.drop_duplicates() for table in own)
        if repeats := int(distinct.duplicated().sum()):
            notes.append(
                f"Two [[surveys]] tables share {counted(repeats, 'survey')} of P. {species}, and each counts twice. "
                "Remove any that are copies."
            )
    return {species: pd.concat(own, ignore_index=True) for species, own in parts.items()}


def _read(section: SurveyTable, run_years: list[int], notes: Notes) -> pd.DataFrame:
    table = read_surveys(section.as_a(TableSource), section.species, notes, section.columns, section.where)
    wanted, name = table["year"].isin(section.years or range(run_years[0], run_years[-1] + 1)), short_name(section.path)
    others, remedy = listing(sorted(set(table["year"][~wanted]))), "set the `years` of its [[surveys]]"
    if not wanted.any():
        raise InputError(f"{section.path}: has surveys of {others} only. Change the run's `years`, or {remedy}.")
    if not wanted.all():
        notes.append(f"{name}: left out {counted(int((~wanted).sum()), 'survey')} of {others}; to use them, {remedy}.")
    curve = replace(AgeCurve.of(section.species), **section.age_curve.model_dump(exclude_none=True))
    table = standardise(table[wanted], section.species, found := Notes(), curve=curve, rdt=section.rdt)
    notes += [f"{name}: {note[0].lower()}{note[1:]}" for note in found]
    return table
