"""The sections that follow from what `mapcube fetch` has recorded of its files."""

import posixpath
from collections.abc import Sequence

from mapcube.starter.draft import Block, Guess
from mapcube.starter.extracts import ExtractTable
from mapcube.starter.folder import Folder
from mapcube.starter.rasters import FoundRaster


def fetched_blocks(extracts: Sequence[ExtractTable], rasters: Sequence[FoundRaster], folder: Folder) -> list[Block]:
    blocks = []
    if extracts and (rain := next((raster for raster in rasters if raster.holds == "rain"), None)):
        remark = "Seasonal chemoprevention is judged by this rain. Without it, it is judged by cases."
        blocks.append(Block("[routine.rainfall]", [Guess("path", folder.written(rain.path))], remark))
    for path in [extract.sheet.path for extract in extracts if "query" in folder.origins.get(extract.sheet.path, {})]:
        query = folder.origins[path]["query"]
        settings = [Guess(key, query[key]) for key in ("url", "root", "level")]
        settings.append(Guess("snapshot", folder.written(posixpath.dirname(path) or ".")))
        remark = "Each run updates the snapshot from this server, with the token in DHIS2_TOKEN, unless --offline."
        elements = [Guess(*pair) for pair in query["elements"].items()]
        blocks += [Block("[dhis2]", settings, remark), Block("[dhis2.elements]", elements, "Each column's id.")]
    return blocks


def fetched_years(folder: Folder) -> list[int]:
    return sorted({origin["year"] for origin in folder.origins.values() if origin["holds"] == "population"})
