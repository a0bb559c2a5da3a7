"""Read WHO, World Bank and DHIS2 downloads as they come, into the frames that the notebook functions take.

A `path` may be a glob or a URL. `names` gives the id of a country whose name is not known, or "" to skip it.
Further keywords are `sheet`, `encoding`, `separator`, `decimal` and `header_row`. Whatever is skipped or repaired
is added to `notes`, or else is a warning.
"""

import os
from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from mapcube.io import files
from mapcube.io.providers import annex, dhis2, gho, who_reports, worldbank
from mapcube.io.tables import TableSource
from mapcube.io.tables.countries import Countries
from mapcube.io.tables.kinds import reports
from mapcube.messages import WARN, Notes

__all__ = [
    "read_annex_care_seeking",
    "read_annex_estimates",
    "read_annex_population",
    "read_annex_reports",
    "read_dhis2_reports",
    "read_gho_reports",
    "read_reports",
    "read_worldbank",
]

_Path = str | os.PathLike[str]
_Names = Mapping[str, str] | None


def read_reports(
    path: _Path, *, columns: _Names = None, name: str | None = None, notes: Notes = WARN, **layout: Any
) -> pd.DataFrame:
    """Reports from a table of your own. `columns` maps a report column to the file's name for it."""
    return reports.read_reports(_source(path, layout), notes, columns=columns, name=name)


def read_gho_reports(
    path: _Path, *, name: str = "WHO GHO", names: _Names = None, notes: Notes = WARN, **layout: Any
) -> pd.DataFrame:
    """Reports from exports of the Global Health Observatory's malaria indicators, as one source."""
    values = gho.read_gho(_source(path, layout), notes, countries=Countries(names or {}))
    return who_reports.gho_reports(values, notes, name=name)


def read_annex_reports(
    path: _Path,
    *,
    name: str = "World Malaria Report",
    published: str | int | None = None,
    names: _Names = None,
    notes: Notes = WARN,
    **layout: Any,
) -> pd.DataFrame:
    """Reports from one edition's annexes by species and by method. The first stands where they differ."""
    tables = [
        annex.read_annex_reported(_source(file, layout), notes, countries=Countries(names or {}))
        for file in files.expand(os.fspath(path))
    ]
    tables.sort(key=lambda table: "indigenous_vivax" not in table)
    return who_reports.annex_reports(tables, notes, name=name, published=published)


def read_dhis2_reports(
    path: _Path,
    elements: Mapping[str, str],
    *,
    name: str = "DHIS2",
    absent: Literal["unknown", "zero"] = "unknown",
    notes: Notes = WARN,
    **layout: Any,
) -> pd.DataFrame:
    """Yearly reports from a long or pivoted download. `elements` maps data elements to report columns."""
    values = dhis2.read_dhis2(_source(path, layout), notes, elements=elements)
    return dhis2.dhis2_reports(values, notes, elements=elements, name=name, absent=absent)


def read_annex_estimates(path: _Path, *, names: _Names = None, notes: Notes = WARN, **layout: Any) -> pd.DataFrame:
    """WHO's population at risk, and its estimated cases and deaths with bounds, by country and year."""
    return annex.read_annex_estimates(_source(path, layout), notes, countries=Countries(names or {}))


def read_annex_population(path: _Path, *, names: _Names = None, notes: Notes = WARN, **layout: Any) -> pd.DataFrame:
    """Each country's people, and those at risk, in the edition's latest year."""
    return annex.read_annex_population(_source(path, layout), notes, countries=Countries(names or {}))


def read_annex_care_seeking(path: _Path, *, names: _Names = None, notes: Notes = WARN, **layout: Any) -> pd.DataFrame:
    """Surveys' treatment-seeking rates, as fractions with bounds."""
    return annex.read_annex_care_seeking(_source(path, layout), notes, countries=Countries(names or {}))


def read_worldbank(path: _Path, *, names: _Names = None, notes: Notes = WARN, **layout: Any) -> pd.DataFrame:
    """unit_id (ISO3), year, and a column for each indicator, named by the Bank's code."""
    values = worldbank.read_worldbank(_source(path, layout), notes, countries=Countries(names or {}))
    wide = values.pivot(index=["unit_id", "year"], columns="indicator", values="value")
    return wide.rename_axis(columns=None).reset_index()


def _source(path: _Path, layout: Mapping[str, Any]) -> TableSource:
    return TableSource(os.fspath(path), **layout)
