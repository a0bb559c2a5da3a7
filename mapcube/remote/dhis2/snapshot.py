"""Bring a folder of plain files up to date with the server. If anything fails, the folder stays as it was."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from mapcube.io.providers.origins import Origin, Origins
from mapcube.messages import InputError, Message, Note, Notes, RunFailed, counted, listing, noted
from mapcube.messages.redaction import redact
from mapcube.quantities.settings import Fraction
from mapcube.remote.dhis2.analytics import Analytics
from mapcube.remote.dhis2.server import Server
from mapcube.remote.dhis2.units import hierarchy
from mapcube.remote.web import Say
from mapcube.runtime.cache import digest
from mapcube.runtime.locks import locked
from mapcube.runtime.workers import Progress

MONTHS, FACILITIES = "facility_months.csv", "facilities.csv"
OWN_COLUMNS = r"level\d+_(id|name)|facility_(id|name)|opened|closed|period"
_FEW = 2  # values that may always go
_STALE_DAYS = 7


@dataclass(frozen=True)
class Query:
    url: str
    root: str
    """The id of the country, or of the unit within which to work."""
    level: Annotated[int, Field(ge=2)]
    """The facilities' level, where the country is 1."""
    elements: Annotated[dict[str, str], Field(min_length=1)]
    """The id of each data element, under the name of its column: `{ conf = "hKZh1et5n7v" }`. An id, a dot and the id of
    a category option combination give one part of an element, such as an age group."""
    recent_months: Annotated[int, Field(ge=1)] = 6
    """How many of the last months are always asked for again. An earlier one is if its totals have changed."""
    max_loss: Fraction = 0.2
    """The run fails if more than this share of a month's values, or an element's, have gone or fallen by half."""
    most_values: Annotated[int, Field(ge=1)] = 25_000
    """In one query. Lower it for a server that is too slow to answer."""

    @property
    def subject(self) -> dict[str, Any]:
        return {"url": self.url, "root": self.root, "level": self.level, "elements": self.elements}


def refresh(query: Query, years: list[int], folder: Path, progress: Progress | None, say: Say | None) -> Notes:
    """Asks for months that are new, recent, or whose total for the root has changed. Returns what is amiss today."""
    server, notes = Server(query.url, say), Notes()
    bars = partial(progress or (lambda *_: None), "DHIS2")
    with locked(folder), server.session:
        origins = Origins(folder)
        months = _months(server, years, notes)
        units, analytics = hierarchy(server, query.root, query.level), Analytics(server, query.most_values)
        ids, elements = units.facilities["facility_id"].tolist(), list(query.elements.values())
        # The totals come first, so that a change while the rest is being asked for shows next time.
        totals = analytics.values([query.root], months, elements)[0]
        stamps = {month: _stamp(elements, row) for month, row in zip(months, totals, strict=True)}
        old_ids, old, old_stamps = _stored(origins, query, months)
        is_stale = np.array([old_ids != ids or old_stamps.get(month) != stamps[month] for month in months])
        is_stale[-query.recent_months :] = True
        values = old.copy() if old_ids == ids else np.full((len(ids), *totals.shape), np.nan)
        asked = np.array(months)[is_stale].tolist()
        values[:, is_stale] = analytics.values(ids, asked, elements, bars)
        _require_no_loss(query, months, old, _rows_for(old_ids, ids, values), values)
        lasting = _gaps(query, months, values, totals)
        files = units.boundaries(lasting) | {FACILITIES: (_csv(units.facilities), {"holds": "facilities"})}
        about = {"query": query.subject, "years": years, "totals": stamps}
        about["notes"] = [note.with_texts(redact).record() for note in lasting]
        files[MONTHS] = _csv(_table(units.facilities, months, query, values)), {"holds": "facility_months"} | about
        terms = {"source": "DHIS2", "address": query.url, "licence": "", "credit": ""}
        origins.keep(
            {name: (content, terms | origin) for name, (content, origin) in files.items()}, replacing=set(origins.files)
        )
    server.say(f"DHIS2: asked for {len(asked)} of {counted(len(months), 'month')}; the snapshot is in {folder}.")
    return notes


def snapshot_of(query: Query, years: list[int], folder: Path) -> Origin | None:
    """Its record, if the folder answers this query and its files are as they were fetched."""
    origins = Origins(folder)
    if not (origin := origins.of(MONTHS)) or not all(map(origins.of, origins.files)):
        return None
    return origin if origin["query"] == query.subject and set(years) <= set(origin["years"]) else None


def _months(server: Server, years: list[int], notes: Notes) -> list[str]:
    """Those that have ended, by the server's clock."""
    about = server.ask("system/info")
    with server.understanding("system/info"):
        today = date.fromisoformat(about["serverDate"][:10])
        built = date.fromisoformat((about.get("lastAnalyticsTableSuccess") or str(today))[:10])
    if about.get("calendar", "iso8601") not in ("iso8601", "gregorian"):
        raise InputError(
            f"{server.url}: its months are those of the {about['calendar']} calendar, which mapcube would take for "
            "January to December. Download an extract, and convert its dates."
        )
    if (today - built).days > _STALE_DAYS:
        message = Message(
            "{url}: its analytics were last built on {date}, so reports entered since then are missing.",
            url=server.url,
            date=built,
        )
        notes.append(noted(message, remedy=Message("Ask the server's administrator to run them.")))
    months = [f"{year}-{month:02}" for year in years for month in range(1, 13) if f"{year}-{month:02}" < str(today)[:7]]
    if not months:
        raise InputError(f"{server.url}: no month of {listing(years)} has ended by {today}. Give earlier years.")
    return months


def _stamp(elements: list[str], totals: np.ndarray) -> str:
    return digest(sorted(f"{element}={total:.12g}" for element, total in zip(elements, totals, strict=True)))[:16]


def _stored(origins: Origins, query: Query, months: list[str]) -> tuple[list[str], np.ndarray, dict[str, str]]:
    """The facilities, values and stamps of the last snapshot of these units, in the months and elements now wanted."""
    origin, shape = origins.of(MONTHS), (len(months), len(query.elements))
    if not origin and (origins.folder / MONTHS).exists():
        raise InputError(
            f"{origins.folder / MONTHS}: is not as it was fetched, so the server's reply cannot be checked against it. "
            "Move it away to take a new snapshot."
        )
    if not origin or (origin["query"]["root"], origin["query"]["level"]) != (query.root, query.level):
        return [], np.empty((0, *shape)), {}
    columns = {element: column for column, element in origin["query"]["elements"].items()}
    kinds = {"facility_id": str, "period": str} | dict.fromkeys(columns.values(), float)
    rows = pd.read_csv(origins.folder / MONTHS, usecols=list(kinds), dtype=kinds)
    facility, ids = pd.factorize(rows["facility_id"], sort=True)
    month, values = pd.Index(months).get_indexer(rows["period"]), np.full((len(ids), *shape), np.nan)
    cells = rows.reindex(columns=[columns.get(element, "") for element in query.elements.values()]).to_numpy(float)
    values[facility[month >= 0], month[month >= 0]] = cells[month >= 0]
    return ids.tolist(), values, origin["totals"] if origin["query"]["url"] == query.url else {}


def _rows_for(wanted: list[str], ids: list[str], values: np.ndarray) -> np.ndarray:
    if wanted == ids:
        return values
    row = pd.Index(ids).get_indexer(wanted)
    return np.where((row >= 0)[:, None, None], values[row], np.nan)


def _require_no_loss(query: Query, months: list[str], old: np.ndarray, now: np.ndarray, values: np.ndarray) -> None:
    """Values are counted, not added up, so that the correction of one huge typing error is no loss."""
    held = old > 0
    lost = held & ~(now > old / 2)
    faults = []
    for names, others in ((months, (0, 2)), (list(query.elements), (0, 1))):
        for name, gone, before in zip(names, lost.sum(axis=others), held.sum(axis=others), strict=True):
            if gone > query.max_loss * before and (gone > _FEW or gone == before):
                faults.append(f"{name} ({gone:,} of {before:,})")
    if not faults:  # one element in one month, as when a form's values are deleted
        gone, before = lost.sum(axis=0), held.sum(axis=0)
        for month, element in np.argwhere((gone > max(query.max_loss, 0.5) * before) & (gone > _FEW)):
            faults.append(f"{list(query.elements)[element]} in {months[month]} ({gone[month, element]:,})")
    if faults:
        raise RunFailed(
            f"{query.url}: values of the last snapshot have gone or fallen by half, in {listing(faults, 5)}. Its "
            "analytics may be being rebuilt, so the snapshot is kept and nothing is published. Try again later; if "
            "the loss is real, run once with max_loss = 1 in [dhis2]."
        )
    if np.isnan(values).all():
        raise RunFailed(
            f"{query.url}: has no value of these data elements at level {query.level}, from {months[0]} to "
            f"{months[-1]}. Check the elements, the level and the years, or try again once its analytics are rebuilt."
        )


def _gaps(query: Query, months: list[str], values: np.ndarray, totals: np.ndarray) -> Notes:
    notes, elements = Notes(), np.array(list(query.elements))
    is_empty = np.isnan(values).all(axis=0)  # by month and element
    if (empty := is_empty.all(axis=1)).any():
        message = Message("DHIS2 has no value in {months}.", months=listing(np.array(months)[empty]))
        remedy = Message("Check that its analytics cover those years.")
        notes.append(noted(message, share=empty.mean(), of="months", remedy=remedy))
    if (empty := is_empty.all(axis=0)).any():
        remedy = Message("Check those ids in [dhis2.elements], and that your account may see them.")
        notes.append(Note("DHIS2 has no value of {elements}.", elements=listing(elements[empty]), remedy=remedy))
    whole = np.nansum(totals, axis=0)
    share = 1 - np.nansum(values, axis=(0, 1)) / np.where(whole > 0, whole, np.inf)
    if (short := (whole > 0) & (share > 1e-6)).any():
        message = Message(
            "DHIS2's totals of {elements} are more than those of its units of level {level}. What was entered higher "
            "up is left out.",
            elements=listing(elements[short], 3),
            level=query.level,
        )
        remedy = Message("Look for hospitals that lie directly under a district.")
        notes.append(noted(message, share=share[short].max(), of="counts", remedy=remedy))
    return notes


def _table(facilities: pd.DataFrame, months: list[str], query: Query, values: np.ndarray) -> pd.DataFrame:
    """A facility that never reported has one blank row, since some rules expect it to."""
    has_row = ~np.isnan(values).all(axis=2)
    has_row[~has_row.any(axis=1), has_row.any(axis=0).argmax()] = True
    facility, month = np.nonzero(has_row)
    places = facilities.drop(columns=["longitude", "latitude"]).iloc[facility].reset_index(drop=True)
    cells = pd.DataFrame(values[has_row], columns=list(query.elements))
    return pd.concat([places.assign(period=np.array(months)[month]), cells], axis=1)


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n", float_format="%.12g").encode()
