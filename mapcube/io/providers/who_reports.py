"""WHO's tables of reported cases, as surveillance reports."""

from collections.abc import Sequence
from functools import reduce

import pandas as pd

from mapcube.io.tables.kinds.reports import publication_date
from mapcube.messages import InputError, Message, Note, Notes, counted, listing, noted, routine
from mapcube.quantities.report_columns import BREAKDOWN, FIGURES, SPECIES
from mapcube.quantities.unit_frames import KEYS

_GHO = {
    "MALARIA_MICR_TEST": "microscopy_tested",
    "MALARIA_MICR_POS": "microscopy_positive",
    "MALARIA_RDT_TEST": "rdt_tested",
    "MALARIA_RDT_POS": "rdt_positive",
    "MALARIA_CONF_CASES": "confirmed",
    "MALARIA_PRES_CASES": "unconfirmed",
    "MALARIA_TOTAL_CASES": "total",
    "MALARIA_IMPORTED": "imported",
    "MALARIA_INDIG": "indigenous",
    "MALARIA_PF_INDIG": "indigenous_falciparum",
    "MALARIA_PV_INDIG": "indigenous_vivax",
}
_LEAST_TYPED, _MOST_TYPED = 0.5, 1.1  # of the indigenous cases, for species to be counts of those cases


def annex_reports(
    tables: Sequence[pd.DataFrame], notes: Notes, *, name: str, published: str | int | None
) -> pd.DataFrame:
    """One edition's tables from `read_annex_reported` as one source; the first stands where they differ."""
    indexed = [table.set_index(KEYS) for table in tables]
    figures = reduce(pd.DataFrame.combine_first, indexed)
    differing = sum(int((figures.sub(table).abs() > 0).sum().sum()) for table in indexed)
    if differing:
        some = counted(differing, "figure")
        notes.append(Note("{name}: its tables differ in {figures}; the first table's stand.", name=name, figures=some))
    return _reports(figures, name, notes).assign(published=publication_date(published))


def gho_reports(values: pd.DataFrame, notes: Notes, *, name: str = "WHO GHO") -> pd.DataFrame:
    """The indicators from `read_gho` as one source, each report dated by its latest figure."""
    known = values["indicator"].isin(list(_GHO))
    if not known.all():
        others = listing(values["indicator"][~known].unique())
        notes.append(routine("{name}: reports have no column for {indicators}.", name=name, indicators=others))
    figures = values[known].pivot(index=KEYS, columns="indicator", values="value").rename(columns=_GHO)
    published = values[known].groupby(KEYS, as_index=False)["published"].max()
    return _reports(figures, name, notes).merge(published, on=KEYS)


def _reports(figures: pd.DataFrame, name: str, notes: Notes) -> pd.DataFrame:
    figures = _species_as_shares(figures.reindex(columns=list(FIGURES)), name, notes)
    figures = figures.dropna(how="all").dropna(how="all", axis=1).rename_axis(columns=None)
    if figures.empty:
        raise InputError(f"{name}: has no reported cases; give tables of reported cases, not of estimates")
    return figures.reset_index().assign(source=name)


def _species_as_shares(figures: pd.DataFrame, name: str, notes: Notes) -> pd.DataFrame:
    """Some countries type a sample of their cases, or imported ones too. Such counts give only shares."""
    parts = [f"indigenous_{part}" for part in BREAKDOWN]
    typed, indigenous = figures[parts].sum(axis=1, min_count=1), figures["indigenous"]
    if indigenous.isna().all():  # the editions before 2020 have no such row
        positive = figures[["microscopy_positive", "rdt_positive"]].sum(axis=1, min_count=1)
        indigenous = (positive - figures["imported"].fillna(0)).clip(lower=0)
        if typed.notna().any() and indigenous.isna().all():
            said = Message("took the cases by species to be all the indigenous cases, with no total to check them by.")
            remedy = Message("Add the cases by method of confirmation, or the indigenous cases.")
            notes.append(noted(said, remedy=remedy).about(name))
    # In a year for which a species was not downloaded, a shortfall says nothing.
    both_listed = figures[parts[:2]].notna().groupby("year").transform("any").all(axis=1)
    unlike = (typed > _MOST_TYPED * indigenous) | (both_listed & (typed < _LEAST_TYPED * indigenous))
    if unlike.any():
        shown = listing((f"{unit} {year}" for unit, year in figures.index[unlike]), 4)
        note = routine(
            "the species do not add up to the indigenous cases in {reports}, and give shares at most: {which}.",
            reports=counted(unlike.sum(), "report"),
            which=shown,
        )
        notes.append(note.about(name))
    local = unlike & (indigenous > 0)  # the species of imported cases say nothing about local ones
    # A sample with no case of a species alone shows none: in Africa "mixed" is mostly P. falciparum with others.
    alone = {
        species: figures[f"indigenous_{species}"].mask(both_listed & figures[f"indigenous_{species}"].isna(), 0)
        for species in SPECIES
    }
    mixed = figures["indigenous_mixed"].fillna(0)
    shares = {
        f"{species}_share": ((cases + mixed * (cases > 0)) / typed).where(local) for species, cases in alone.items()
    }
    return figures.assign(**figures[parts].mask(unlike, axis=0), **shares, typed=typed.where(local))
