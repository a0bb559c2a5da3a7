"""From the files of a folder to the blocks of a config."""

import datetime
import os

import numpy as np

from mapcube.errors import InputError
from mapcube.starter.cases import Cases, cases_blocks, find_cases, year_in_cells
from mapcube.starter.draft import Block, Setting
from mapcube.starter.folder import Folder
from mapcube.starter.levels import Level, countries_of, find_levels, hierarchy, level_blocks
from mapcube.starter.names import new_name, year_ranges
from mapcube.starter.rasters import Found, find_rasters, population_year, raster_blocks
from mapcube.starter.surveys import Surveys, find_surveys, looks_like_surveys, survey_blocks
from mapcube.starter.tables import Match, find_sheets

_PREFACE = """Guessed by `mapcube init`. Settle each remark that is marked in capitals, then run `mapcube check`.
Remove the # before a key or a section to switch it on."""
_MOST_UNUSED = 40


def draft_config(folder: Folder) -> list[Block]:
    if not (folder.rasters or folder.boundaries or folder.tables):
        raise InputError(
            *(f"{folder.full(path)}: {cause}" for path, cause in folder.unused.items()),
            f"{folder.root}: holds no raster, boundaries or table. Name the folder that has your inputs.",
        )
    every_level = find_levels(folder)
    sheets = find_sheets(folder, every_level)
    surveys = find_surveys(list(filter(looks_like_surveys, sheets)), folder)
    tables = find_cases([own for own in sheets if not looks_like_surveys(own)], every_level, folder)
    levels = _choose_levels(every_level, tables, surveys, folder)
    counts, used = cases_blocks(tables, folder)
    rasters = find_rasters(folder, _area(levels))
    top = [
        Setting("output", f"runs/{new_name(os.path.basename(folder.root), [])}"),
        _years(used, surveys, rasters),
        Setting("members", 100, "the draws that carry the uncertainty"),
    ]
    blocks = [
        Block("", top, _PREFACE),
        *raster_blocks(rasters, folder),
        *level_blocks(levels, used[0].match.level if used and not used[0].sheet.outlines else None, folder),
        *counts,
        *survey_blocks(surveys, bool(used), folder),
    ]
    if used:
        remark = "To make the map add up to one level's cases:"
        blocks.append(Block("[rake]", [Setting("level", levels[0].name)], remark, active=False))
    elif not surveys:
        blocks.append(_no_cases(levels))
    return blocks + _unused(folder)


def _choose_levels(levels: list[Level], tables: list[Cases], surveys: list[Surveys], folder: Folder) -> list[Level]:
    """Around the level of the cases; else the finest that holds the surveys."""
    if tables:
        match = tables[0].match
        match.level.ids.sort(key=lambda column: column != match.level_column)
        features = [own.features for own in tables if own.match.level is match.level]
        chosen = hierarchy(levels, match.level, np.concatenate(features), folder)
        for own in tables:  # a level has one id, by which the other tables must match too
            own.matches = [each for each in own.matches if _fits(each, chosen)]
        return chosen
    if not levels:
        return []
    points = np.concatenate([np.empty(0, object), *(own.points for own in surveys)])
    holders = {own: own.holder(points) for own in {level.outlines for level in levels}}
    anchor = max(levels, key=lambda level: (2 * (holders[level.outlines] >= 0).sum() > len(points), len(level)))
    held = holders[anchor.outlines][holders[anchor.outlines] >= 0]
    units = anchor.outlines.table[countries_of(anchor, levels).ids[0]].iloc[held]
    # A few surveys fall just across a border.
    return hierarchy(levels, anchor, held[units.map(units.value_counts()).to_numpy() >= 0.02 * len(held)], folder)


def _fits(match: Match, levels: list[Level]) -> bool:
    return match.level in levels and (match.matching.match == "name" or match.level_column == match.level.ids[0])


def _area(levels: list[Level]) -> np.ndarray:
    if not levels or not len(shapes := levels[-1].outlines.shapes):
        return np.empty(0, object)
    for column, values in levels[-1].where.items():
        shapes = shapes[levels[-1].outlines.table[column].isin(values)]
    return shapes


def _years(cases: list[Cases], surveys: list[Surveys], rasters: list[Found]) -> Setting:
    if years := [year for own in cases for year in own.years]:
        return Setting("years", year_ranges(years), "those of the cases")
    if surveys and not cases:
        years = [int(year) for own in surveys for year in own.rows["year"]]
        return Setting("years", year_ranges(range(min(years), max(years) + 1)), "those of the surveys")
    if cases and (year := year_in_cells(cases[0])):
        return Setting(
            "years", str(year), doubt="The cases have no column of years, but their table mentions this one."
        )
    if year := population_year(rasters):
        return Setting("years", str(year), doubt="No cases name a year. This is the population raster's.")
    return Setting("years", str(datetime.date.today().year - 1), doubt="No file names a year. Give that of the cases.")


def _no_cases(levels: list[Level]) -> Block:
    keys = {"level": levels[-1].name if levels else "district", "path": "cases.csv", "id": "code", "count": "cases"}
    missing = (
        "No cases were found. Add a table with a column of the units' ids or names, one of years and one of cases."
    )
    return Block("[[cases]]", [Setting(*pair) for pair in keys.items()], missing=missing, active=False)


def _unused(folder: Folder) -> list[Block]:
    lines = [f"- {path}: {cause}" for path, cause in sorted(folder.unused.items())]
    more = [f"- and {len(lines) - _MOST_UNUSED} more"] * (len(lines) > _MOST_UNUSED)
    return [Block("", remark="\n".join(["Not used:", *lines[:_MOST_UNUSED], *more]))] * bool(lines)
