"""The organisation units under a root: the facilities, the units above them, and their shapes."""

import json
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mapcube.io.providers.origins import Origin
from mapcube.messages import InputError, Message, Notes, counted, listing, noted
from mapcube.remote.dhis2.server import Server

_FIELDS = "id,name,level,path,geometry,openingDate,closedDate"
Unit = dict[str, Any]


@dataclass(frozen=True)
class OrgUnitTree:
    facilities: pd.DataFrame  # by facility_id: the ids and names above each, its own name, its point and its dates
    levels: dict[int, list[Unit]]  # from the root's down to that above the facilities
    called: dict[int, str]

    def boundaries(self, notes: Notes) -> dict[str, tuple[bytes, Origin]]:
        """A file for each level that has polygons."""
        files = {}
        for level, units in self.levels.items():
            features = [
                {"type": "Feature", "properties": _properties(unit), "geometry": unit["geometry"]}
                for unit in units
                if _shape(unit).endswith("Polygon")
            ]
            if not features:
                continue
            if shapeless := [unit["name"] for unit in units if not _shape(unit).endswith("Polygon")]:
                message = Message(
                    "DHIS2 has no boundary for {units} of level {level}: {names}.",
                    units=counted(len(shapeless), "unit"),
                    level=level,
                    names=listing(shapeless),
                )
                remedy = Message("Add them in DHIS2, or use another level or your own boundaries.")
                notes.append(noted(message, remedy=remedy))
            keys = {"id": f"level{level}_id", "label": f"level{level}_name", "parent": f"level{level - 1}_id"}
            about = {"holds": "boundaries", "depth": level, "called": self.called.get(level, "")}
            counts = {"units": len(features), "lacking": len(shapeless)}
            content = json.dumps({"type": "FeatureCollection", "features": features}, sort_keys=True)
            files[f"level{level}.geojson"] = content.encode(), about | keys | counts
        return files


def hierarchy(server: Server, root: str, level: int) -> OrgUnitTree:
    units = units_under(server, root)
    called = server.json(f"{server.url}/api/filledOrganisationUnitLevels")
    with server.understanding("organisationUnits"):
        top, deepest = units[root]["level"], max(unit["level"] for unit in units.values())
        if not top < level <= deepest:
            raise InputError(
                f"{server.url}: {units[root]['name']} is at level {top}, and its units end at level {deepest}. Give "
                f"the level of the facilities below it, not {level}."
            )
        rows = [_row(unit, units, top) for unit in units.values() if unit["level"] == level]
        above = {depth: [unit for unit in units.values() if unit["level"] == depth] for depth in range(top, level)}
        return OrgUnitTree(pd.DataFrame(rows), above, {entry["level"]: entry["name"] for entry in called})


def units_under(server: Server, root: str) -> dict[str, Unit]:
    """The root among them, in the order of their ids."""
    listed = server.listed("organisationUnits", _FIELDS, filter=f"path:like:{root}")
    with server.understanding("organisationUnits"):
        listed.sort(key=lambda unit: unit["id"])
        units = {unit["id"]: unit for unit in listed if root in unit["path"].split("/")}
    if root not in units:
        raise InputError(f"{server.url}: has no organisation unit with the id {root}. Correct the root.")
    return units


def _row(facility: Unit, units: dict[str, Unit], top: int) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for level, id in list(enumerate(facility["path"].split("/")))[top:-1]:
        row |= {f"level{level}_id": id, f"level{level}_name": units[id]["name"]}
    point = facility["geometry"]["coordinates"] if _shape(facility) == "Point" else [None, None]
    dates = {"opened": facility.get("openingDate", "")[:10], "closed": facility.get("closedDate", "")[:10]}
    named = {"facility_id": facility["id"], "facility_name": facility["name"]}
    return row | named | dates | {"longitude": point[0], "latitude": point[1]}


def _shape(unit: Unit) -> str:
    return str((unit.get("geometry") or {}).get("type"))


def _properties(unit: Unit) -> dict[str, str]:
    level, parent = unit["level"], unit["path"].split("/")[-2]
    return {f"level{level}_id": unit["id"], f"level{level}_name": unit["name"], f"level{level - 1}_id": parent}
