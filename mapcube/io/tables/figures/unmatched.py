"""Rows that match no unit: what is at stake in them, and a key of names for the user to fill in."""

from collections.abc import Mapping
from itertools import count
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from mapcube.io.tables.figures.stakes import of_total
from mapcube.io.tables.figures.values import Value
from mapcube.io.tables.ids import LEAVE_OUT, UnitIndex
from mapcube.io.tables.reader import DRAFT_KEY
from mapcube.messages import InputError, Notes, counted, listing

_MOST_LISTED = 8


def report_unmatched(
    entries: pd.DataFrame, values: Mapping[str, Value], path: str, index: UnitIndex, notes: Notes
) -> None:
    """An error, or a note if they may be dropped. The first of the `values` is what is at stake."""
    lead = next(iter(values), None)
    lost = entries[entries["unit_id"] == ""]
    places = (
        lost.assign(cases=lost[lead] if lead else np.nan)
        .groupby(["_id", "_parent"], sort=False, observed=True)
        .agg(file=("_file", "first"), row=("_row", "first"), cases=("cases", "sum"))
        .sort_values("cases", ascending=False, kind="stable")
        .rename_axis(["name", "parent"])
        .reset_index()
    )
    noun = f"in {lead}" if lead != "count" else "people" if values["count"].kind == "people" else "cases"
    stake = f" with {_figure(lost[lead].sum())} of {_figure(entries[lead].sum())} {noun}" if lead else ""
    rows = counted(len(lost.drop_duplicates(["_file", "_row"])), "row")
    summary = f"{rows}{stake} matching no unit: {_describe(places, noun if lead else '', index)}"
    if index.matching.unmatched == "drop" and len(lost) < len(entries):
        part, whole = (frame[lead].sum() if lead else len(frame) for frame in (lost, entries))
        remedy = 'If they are units of the run, remove unmatched = "drop" to get a key of names to correct.'
        notes.append(of_total(f"{path}: dropped {summary}.", part, whole, remedy))
        return
    named = places[places["name"] != ""]
    advice = index.advice(named["name"].tolist()) if len(named) else ""
    if len(named) and (key := _write_key(named, entries, path, index)):
        index.drafted = key
        advice += f'fill in unit_id in {key}, which lists them all with candidates, and set name_key = "{key.name}", '
    some = len(lost) < len(entries)
    last = 'set unmatched = "drop" to leave them out' if some else "check that id names the right column"
    raise InputError(f"{path}: has {summary}. Correct them, {advice}or {last}")


def _describe(places: pd.DataFrame, noun: str, index: UnitIndex) -> str:
    described = []
    for name, parent, file, row, cases in places.head(_MOST_LISTED).itertuples(index=False):
        details = [f"{file}, row {row}" if places["file"].nunique() > 1 else f"row {row}"]
        if noun:
            details.append("1 case" if (cases, noun) == (1, "cases") else f"{_figure(cases)} {noun}")
        if name and (close := index.nearest(name)) and close != name:
            details.append(f"nearest {close!r}")
        described.append(f"{repr(name) if name else 'no id'}{f' in {parent!r}' * bool(parent)} ({'; '.join(details)})")
    return listing([*described, *places["name"][_MOST_LISTED:]], _MOST_LISTED)


def _figure(number: float) -> str:
    return f"{number:,.1f}".removesuffix(".0")


def _write_key(places: pd.DataFrame, entries: pd.DataFrame, path: str, index: UnitIndex) -> Path | None:
    """The key so far, and a row to fill in for each place. No file is overwritten, since it may hold corrections."""
    if index.matching.folder is None:
        return None
    candidates = index.candidates(places["name"].tolist(), places["parent"].tolist(), entries[["_id", "unit_id"]])
    rows = [
        {"name": name, "parent": parent, "unit_id": unit or LEAVE_OUT} for (name, parent), unit in index.key.items()
    ]
    for place, units in zip(places.itertuples(), candidates, strict=True):
        rows.append({"name": place.name, "parent": place.parent, "unit_id": "", "cases": f"{place.cases:.0f}"})
        for rank, unit in enumerate(units, 1):
            rows[-1] |= {f"candidate_{rank}_id": index.ids[unit], f"candidate_{rank}_name": index.names[unit]}
    content = pd.DataFrame(rows).to_csv(index=False).encode("utf-8-sig")  # with the mark that Excel needs
    stem = "".join(sign for sign in PurePath(path).stem if sign.isalnum() or sign in "-_")
    files = (Path(index.matching.folder, f"{DRAFT_KEY}-{stem}{f'-{k}' * (k > 1)}.csv") for k in count(1))
    try:
        file = next(file for file in files if not file.exists() or file.read_bytes() == content)
        file.write_bytes(content)
    except OSError:  # a folder that is read-only; the message still names the places
        return None
    return file
