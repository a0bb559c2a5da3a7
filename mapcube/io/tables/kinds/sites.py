"""Where sites are: from a table's coordinates, or from a file of points or polygons."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from pyproj import Transformer

from mapcube.geo.crs import resolve_crs
from mapcube.geo.grid import Grid
from mapcube.io.boundaries import BoundarySource, is_boundary_file, read_boundaries
from mapcube.io.boundaries.formats import Layer, read_features
from mapcube.io.files import expand, short_name
from mapcube.io.tables import tidy
from mapcube.io.tables.header import Heading
from mapcube.io.tables.reader import Table, TableSource, read_table
from mapcube.io.tables.rows import keep_where
from mapcube.messages import InputError, Notes, counted, listing

_GLOBE = Grid("EPSG:4326", -180.0, 90.0, 1.0, 1.0, 180, 360)
_SAME_PLACE = 0.01  # degrees, about 1 km


@dataclass(frozen=True)
class SiteColumns:
    id: str = "unit_id"
    """The column of the sites' ids."""
    label: str | None = None
    """The column of the sites' names, if they differ from the ids."""
    longitude: str | None = None
    """The column of longitudes, in degrees on WGS84. One named longitude, lon, long or lng is found without it."""
    latitude: str | None = None
    """The column of latitudes, in degrees on WGS84. One named latitude or lat is found without it."""


def read_sites(
    source: TableSource,
    columns: SiteColumns,
    where: Mapping[str, Sequence[str]],
    layer: str | None,
    crs: str | None,
    notes: Notes,
) -> pd.DataFrame:
    """unit_id, name, longitude and latitude, in order of id. A site with no position has NaN."""
    paths = expand(source.path)
    if not any(map(is_boundary_file, paths)) or columns.longitude:
        table = read_table(source, notes, [columns.id, *where])
    else:
        features = {path: read_features(path, layer, notes, geometry=True) for path in paths if is_boundary_file(path)}
        if not any((shapely.get_dimensions(of_file.shapes) == 0).any() for of_file in features.values()):
            boundaries = BoundarySource(source.path, columns.id, columns.label, None, layer, crs, where)
            return sites_of_polygons(read_boundaries(boundaries, _GLOBE, notes, separate=False), _GLOBE.crs)
        if len(features) > 1:
            raise InputError(f"{source.path}: matches several files of points. Merge them, or name one.")
        table = _points_table(*features.popitem(), crs, notes)
        columns = SiteColumns(columns.id, columns.label, "@x", "@y")
    (table,) = keep_where([table], where)
    return sites_in(*tidy.unit_rows(table, columns.id, None), columns)


def sites_of_polygons(units: pd.DataFrame, crs: str) -> pd.DataFrame:
    """Each unit with its `geometry`, at its centroid, or at a point inside it where the centroid is not."""
    longitude, latitude = _centres(np.asarray(units["geometry"].array), crs)
    sites = {name: units[name].to_numpy(object) for name in ("unit_id", "name", "geometry")}
    return pd.DataFrame(sites).assign(longitude=longitude, latitude=latitude).sort_values("unit_id", ignore_index=True)


def sites_in(table: Table, ids: np.ndarray, columns: SiteColumns, optional: bool = False) -> pd.DataFrame:
    """The sites of a table that may have many rows for each, of which one at least gives the position.

    If positions are `optional`, a table with neither of their columns gives NaN.
    """
    names = {axis: getattr(columns, axis) or tidy.find_column(table, usual) for axis, usual in tidy.COORDINATES.items()}
    labels = pd.Series(table.text(columns.label) if columns.label else ids, dtype=object).groupby(ids).max()
    sites = pd.DataFrame({"unit_id": labels.index, "name": np.where(labels == "", labels.index, labels)})
    if optional and not any(names.values()):
        return sites.assign(longitude=np.nan, latitude=np.nan)
    if not (names["longitude"] and names["latitude"]):
        raise InputError(
            f"{table.name}: has no columns of longitude and latitude; its columns are "
            f"{listing(map(repr, table.columns), 30)}. Set longitude and latitude, or place the sites with "
            "[seasonality.sites] or level"
        )
    axes = names["longitude"], names["latitude"]
    rows = tidy.positions(table, *axes, tidy.number_block(table, axes))
    rows[rows.isna().any(axis=1) | (rows == 0).all(axis=1)] = np.nan  # 0, 0 is a mark of no position
    grouped = rows.groupby(ids)
    if len(moved := (apart := (grouped.max() - grouped.min()).max(axis=1)).index[apart > _SAME_PLACE]):
        first = table.rows[ids == moved[0]][~rows[ids == moved[0]].duplicated().to_numpy()]
        raise InputError(
            f"{table.name}: the rows of {counted(len(moved), 'site')} give different places: "
            f"{listing(map(repr, moved), 4)} (the first in row {listing(first, 4)}). Correct them, or set id to a "
            "column that tells sites of the same name apart"
        )
    return sites.join(grouped.median(), on="unit_id")


def _centres(shapes: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
    centres = shapely.centroid(shapes)
    outside = ~shapely.intersects(shapes, centres)
    centres[outside] = shapely.point_on_surface(shapes[outside])
    x, y = shapely.bounds(centres)[:, :2].T
    longitude, latitude = Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    return np.where(longitude > 180, longitude - 360, longitude), latitude


def _points_table(path: str, features: Layer, crs: str | None, notes: Notes) -> Table:
    """The attributes as a table, with the position in the columns @x and @y."""
    crs = resolve_crs(features.crs, crs, shapely.total_bounds(features.shapes), short_name(path), notes)
    frame = features.table.assign(**dict(zip(("@x", "@y"), _centres(features.shapes, crs), strict=True)))
    cells = frame.astype(object).map(lambda cell: cell if isinstance(cell, float) else str(cell))
    cells = cells.where(frame.notna(), "").to_numpy(object)
    headings = [Heading(str(name)) for name in frame]
    return Table(path, headings, cells, np.full(len(frame), path, object), np.arange(len(frame)) + 1, notes)
