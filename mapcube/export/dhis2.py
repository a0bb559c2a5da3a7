"""Estimates by unit and year as two files for DHIS2's Import/Export app: the metadata, and then the values."""

import hashlib
import json
import string
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mapcube.messages import InputError, Note, Notes, counted, listing
from mapcube.remote.dhis2.discovery import UID
from mapcube.runs.stored_run import StoredRun
from mapcube.runtime.workers import Progress

_MEANINGS = {
    "population": "People",
    "population_at_risk": "People at risk of malaria",
    "cases": "Estimated malaria cases",
    "incidence": "Estimated malaria cases per 1,000 people at risk per year",
    "prevalence": "Estimated parasite prevalence, as a fraction",
}
_ENDS = {"": "", "_lower": ": lower bound of the 95% interval", "_upper": ": upper bound of the 95% interval"}
_FIGURES = {figure + end: f"{meaning}{bound}." for figure, meaning in _MEANINGS.items() for end, bound in _ENDS.items()}
# DHIS2 passes no value up to a level that is listed. It would add districts to their own chiefdoms, and add up rates.
_EVERY_LEVEL = list(range(1, 11))


def write_dhis2(run: StoredRun, folder: Path, notes: Notes, progress: Progress) -> None:
    if not run.has_unit_tables:
        raise InputError(
            f"{run.path}: this run has no cases by admin unit to give to DHIS2. Its tables export as xlsx."
        )
    table, scheme = _units(run, notes)
    config = run.manifest["config"]
    species = (config.get("prevalence") or config.get("surveillance") or {}).get("species")
    title = f"mapcube {species}" if species else "mapcube"
    elements = {figure: _element(title, figure) for figure in _FIGURES if figure in table}
    values = [
        {"dataElement": element["id"], "period": str(year), "orgUnit": unit, "value": _number(value)}
        for figure, element in elements.items()
        for unit, year, value in zip(table["unit_id"], table["year"], table[figure], strict=True)
        if np.isfinite(value)
    ]
    if blank := int(table["cases"].isna().sum()):
        unit_years = counted(blank, "unit-year")
        notes.append(Note("No estimate is exported for {rows}. DHIS2 keeps any that it has for them.", rows=unit_years))
    data_set = _named(f"{title} estimates") | {
        "periodType": "Yearly",
        "openFuturePeriods": 1,  # or this year's values would be refused
        "dataSetElements": [{"dataElement": {"id": element["id"]}} for element in elements.values()],
        "organisationUnits": [{"id": unit} for unit in table["unit_id"].unique() if scheme == "UID"],
    }
    files = {
        "dhis2_metadata.json": {"dataElements": list(elements.values()), "dataSets": [data_set]},
        "dhis2_values.json": {"orgUnitIdScheme": scheme, "dataValues": values},
    }
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content), encoding="ascii")
    progress("DHIS2", 1, 1)


def _units(run: StoredRun, notes: Notes) -> tuple[pd.DataFrame, str]:
    """The rows of the levels that DHIS2 can know, and whether their ids are its own or its units' codes."""
    tables = {level: run.table(level) for level in run.levels}
    if known := [level for level, table in tables.items() if _are_uids(table["unit_id"])]:
        if others := [level for level in tables if level not in known]:
            notes.append(
                Note(
                    "The level {level} is not exported to DHIS2, since its ids are not DHIS2's.", level=listing(others)
                )
            )
        return pd.concat(map(tables.__getitem__, known)), "UID"
    notes.append(
        Note(
            "The run's ids are not DHIS2's own, so they are exported as codes of organisation units. DHIS2 ignores a "
            "unit whose code it lacks. Assign the new data set to these units, and read the summary of a dry run first."
        )
    )
    rows = pd.concat(tables.values())
    if rows.duplicated(["unit_id", "year"]).any():
        notes.append(
            Note("Only the level {level} is exported to DHIS2, since the levels share some ids.", level=run.levels[-1])
        )
        rows = tables[run.levels[-1]]
    return rows, "CODE"


def _are_uids(ids: pd.Series) -> bool:
    """A code such as MG111010010 has the same form, but no small letter; a name has no capital or digit within."""
    return bool(ids.str.fullmatch(UID).all() and ids.str.contains("[a-z][A-Z0-9]").any())


def _element(title: str, figure: str) -> dict[str, Any]:
    return _named(f"{title} {figure.replace('_', ' ')}") | {
        "description": _FIGURES[figure],
        "domainType": "AGGREGATE",
        "valueType": "NUMBER",
        "aggregationType": "SUM" if figure == "cases" else "AVERAGE",
        "aggregationLevels": _EVERY_LEVEL,
        "zeroIsSignificant": True,
    }


def _named(name: str) -> dict[str, Any]:
    """The id follows from the name, so that a later import replaces this one."""
    first, *rest = hashlib.sha256(name.encode()).digest()[:11]
    uid = string.ascii_letters[first % 52] + "".join((string.ascii_letters + string.digits)[byte % 62] for byte in rest)
    return {"id": uid, "name": name, "shortName": name, "code": name.upper().replace(" ", "_")}


def _number(value: float) -> str:
    """
    >>> [_number(value) for value in (0.0, 1.5e-7, 12345678.9)]
    ['0', '0.00000015', '12345679']
    """
    return np.format_float_positional(value, 8, fractional=False, trim="-")
