"""[[surveys]] for the tables that have places, people examined and positives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from mapcube.errors import counted
from mapcube.io.tables import TableSource
from mapcube.io.tables.kinds.surveys import USUAL_NAMES, read_surveys
from mapcube.io.tables.spelling import column_key
from mapcube.starter.draft import Block, Setting
from mapcube.starter.folder import Folder
from mapcube.starter.names import TIME, says, vocabulary
from mapcube.starter.tables import Sheet

_ROLES = {
    "longitude": vocabulary("longitude lon long lng x"),
    "latitude": vocabulary("latitude lat y"),
    "year": TIME,
    "examined": vocabulary("examined tested examines testes examinados sampled"),
    "positive": vocabulary("positive positives pos positifs positivos"),
}


@dataclass(frozen=True, eq=False)
class Surveys:
    sheet: Sheet
    columns: dict[str, str]  # the roles that the reader would not find by itself
    rows: pd.DataFrame

    @property
    def points(self) -> np.ndarray:
        return shapely.points(self.rows[["longitude", "latitude"]].to_numpy())


def looks_like_surveys(sheet: Sheet) -> bool:
    return not sheet.outlines and _columns(sheet) is not None


def find_surveys(sheets: list[Sheet], folder: Folder) -> list[Surveys]:
    """Of P. falciparum, which alone can be mapped without counts."""
    found = []
    for sheet in sheets:
        with folder.trying(sheet.title):
            source = TableSource(folder.full(sheet.path.replace("{year}", "*")), sheet.sheet)
            columns = _columns(sheet) or {}
            found.append(Surveys(sheet, columns, read_surveys(source, "falciparum", [], columns)))
    return found


def _columns(sheet: Sheet) -> dict[str, str] | None:
    keys, found = set(map(column_key, sheet.columns)), {}
    for role, marks in _ROLES.items():
        usual = USUAL_NAMES[role] + USUAL_NAMES["prevalence"] * (role == "positive")
        if keys.isdisjoint(map(column_key, usual)):
            if not (named := [column for column in sheet.columns if says(column, marks)]):
                return None
            found[role] = named[0]
    return found


def survey_blocks(found: list[Surveys], beside_cases: bool, folder: Folder) -> list[Block]:
    blocks = []
    for own in found:
        sheet = own.sheet
        path = folder.written(sheet.path.replace("{year}", "*"))
        settings = [Setting("path", path, counted(len(own.rows), "usable survey"))]
        settings += [Setting("sheet", sheet.sheet)] * bool(sheet.sheet)
        doubt = "The table does not name its species." * (not sheet.table.has("species"))
        settings.append(Setting("species", "falciparum", doubt=doubt))
        if own.columns:
            settings.append(Setting("columns", own.columns, doubt="These are guessed from the columns' names."))
        remark = "Parasite-rate surveys. Beside counts, they need a [prevalence] section that says how to use them."
        blocks.append(Block("[[surveys]]", settings, remark * beside_cases, active=not beside_cases))
    return blocks
