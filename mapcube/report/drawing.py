"""An atlas as the report's script draws it: whole-number coordinates, and a class for every place, layer and year."""

from typing import Any

import numpy as np
import shapely

from mapcube.geo.linework import simplified
from mapcube.report.atlas import Atlas, MapLevel
from mapcube.report.layers import NONE, NONE_COLOUR, NOT_MODELLED, Figures, Scale, can_show
from mapcube.report.pixels import Overview

_SIDE = 2**17  # steps along the longer side of the map
_DETAIL_OF_MAP, _DETAIL_OF_UNIT = 3000, 25  # an outline may stray by this fraction of each, whichever is less


def drawing(atlas: Atlas) -> dict[str, Any]:
    west, south, east, north = atlas.bounds
    zoom = _SIDE / (max((east - west) * atlas.aspect, north - south) or 1) * np.array([atlas.aspect, -1])
    corner = np.array([west, north])

    def pixels(overview: Overview) -> dict[str, Any]:
        grid, cells = atlas.picture(overview)
        box = [*(([grid.west, grid.north] - corner) * zoom), *(np.abs(zoom) * [grid.dx, grid.dy] * grid.shape[::-1])]
        shape = {"rows": grid.rows, "columns": grid.columns, "stride": overview.stride, "box": box}
        return shape | {"steps": np.diff(cells, prepend=0), "classes": _classes(atlas, overview.figures)}

    def places(level: MapLevel) -> dict[str, Any]:
        rings, owner = _rings(level, max(east - west, north - south))
        points, ring = shapely.get_coordinates(rings, return_index=True)
        points[:, 0] = atlas.eastward(points[:, 0])
        steps = np.diff(np.round((points - corner) * zoom).astype(int), axis=0, prepend=0)
        return {
            "name": level.name, "ids": level.ids, "names": level.names, "classes": _classes(atlas, level.figures),
            "isPoints": level.is_points,
            "rings": np.bincount(owner, minlength=len(level.ids)), "points": np.bincount(ring, minlength=len(rings)),
            "dx": steps[:, 0], "dy": steps[:, 1],
        }  # fmt: skip

    return {
        "size": list((np.array([east, south]) - corner) * zoom),
        "none": {"class": NONE, "colour": NONE_COLOUR},
        "notModelled": NOT_MODELLED,
        "layers": [legend(scale) for scale in atlas.scales],
        "pictures": [pixels(overview) for overview in atlas.overviews],
        "levels": [places(level) for level in atlas.levels],
    }


def legend(scale: Scale) -> dict[str, Any]:
    layer = scale.layer
    words = {"name": layer.name, "title": layer.title, "caption": layer.caption, "none": layer.none}
    ticks = None if layer.labels else scale.ticks
    return words | {"yearly": layer.is_yearly, "colours": scale.colours, "labels": scale.labels, "ticks": ticks}


def _classes(atlas: Atlas, figures: Figures) -> dict[str, np.ndarray]:
    return {scale.layer.name: scale.classes(figures) for scale in atlas.scales if can_show(scale.layer, figures)}


def _rings(level: MapLevel, extent: float) -> tuple[np.ndarray, np.ndarray]:
    """Simplified rings, and the unit of each. A point stands for itself."""
    shapes = level.shapes
    if level.is_points:
        return shapes, np.arange(len(shapes))
    tolerance = min(extent / _DETAIL_OF_MAP, np.sqrt(np.nanmedian(shapely.area(shapes))) / _DETAIL_OF_UNIT)
    parts, owner = shapely.get_parts(simplified(shapes, tolerance), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    return rings, owner[part]
