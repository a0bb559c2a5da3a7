"""Members and new aggregates of a published run, recomputed from its stored model."""

import os
import warnings
from dataclasses import replace

import dask
import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from mapcube.burden.ensemble import sum_by
from mapcube.burden.tables import Sums, unit_table
from mapcube.errors import InputError, Notes, listing
from mapcube.geo.grid import Grid, Tile
from mapcube.geo.hierarchy import Level
from mapcube.geo.zones import cover, occupied_tiles, polygonal
from mapcube.io.boundaries import BoundarySource, read_boundaries, tidy_polygons
from mapcube.pipeline.stages.zoning import leaf_polygons
from mapcube.pipeline.stored import Model
from mapcube.variables import PER_PEOPLE


def member_array(model: Model, variable: str) -> da.Array:
    """One chunk for each tile and year, with all members."""
    zones = model.pixels.zones
    sizes = (model.members, len(model.years), *zones.grid.shape)
    chunks = da.core.normalize_chunks((-1, 1, zones.chunk_size, zones.chunk_size), sizes)
    block = _MemberBlock(model, variable)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0, 0), np.float32), dtype=np.float32)


class _MemberBlock:
    def __init__(self, model: Model, variable: str) -> None:
        self._model, self._variable, self._tiles = model, variable, set(model.tiles())

    def __call__(self, block_id: tuple[int, int, int, int]) -> np.ndarray:
        model, tile, year = self._model, block_id[2:], slice(block_id[1], block_id[1] + 1)
        grid = model.pixels.zones.tile_grid(tile)
        shape = (model.members, 1, *grid.shape)
        if tile not in self._tiles:
            return np.broadcast_to(np.float32(np.nan), shape)
        chunk = model.chunk(tile, year)
        values = np.full((grid.rows * grid.columns, model.members), np.nan, np.float32)
        values[chunk.pixel] = 0
        surface, factors = model.surface(chunk, "cpu", year), model.raking_factors(year)
        for pixels, _, own in surface.members(factors, "prevalence" if self._variable == "prevalence" else "incidence"):
            values[pixels] = own
        if self._variable == "cases":
            values *= np.bincount(chunk.pixel, chunk.at_risk[0], len(values))[:, None] / PER_PEOPLE
        return values.T.reshape(shape)


def aggregate(
    model: Model, polygons: gpd.GeoDataFrame | str | os.PathLike[str], id: str | None, label: str | None
) -> pd.DataFrame:
    """Each polygon is cut by the leaves, since the pieces of one pixel can differ in incidence."""
    zones, notes = model.pixels.zones, Notes()
    units = _units(polygons, id, label, zones.grid, notes)
    leaves, shapes = leaf_polygons(zones.root / zones.entry), np.asarray(units.geometry.array)
    unit, leaf = shapely.STRtree(leaves).query(shapes, predicate="intersects")
    parts = polygonal(shapely.intersection(shapes[unit], leaves[leaf]))
    kept = (model.by_leaf["region"][leaf] >= 0) & (shapely.area(parts) > 0)
    unit, leaf, parts = unit[kept], leaf[kept], parts[kept]

    tiles = sorted(set(occupied_tiles(parts, zones.grid, zones.chunk_size)) & set(model.tiles()))
    tasks = [dask.delayed(_PartSums(model, parts, leaf, tile))() for tile in tiles]
    totals = np.zeros((len(units), len(model.years), _columns(model)))
    for own, sums in dask.compute(*tasks):
        np.add.at(totals, unit[own], sums)
    modelled = np.bincount(unit, shapely.area(parts), len(units)) / shapely.area(shapes)
    totals[modelled == 0] = np.nan
    if len(partly := np.flatnonzero(modelled < 0.95)):
        shares = listing(f"{units['name'].iloc[i]} {1 - modelled[i]:.0%}" for i in partly)
        notes.append(f"Only the modelled area is counted. The share of each polygon outside it: {shares}.")
    for note in notes:
        warnings.warn(note, stacklevel=3)
    level = Level("", units["unit_id"].to_numpy(str), units["name"].to_numpy(str), np.arange(len(units)))
    cases, infected = np.split(totals[..., 3:], [model.members], axis=2)
    summed = Sums(totals[..., 0], totals[..., 1], totals[..., 2], cases, infected if model.curves else None)
    return unit_table(level, summed, model.years)


def _columns(model: Model) -> int:
    """Population, at risk, stable, each member's cases and, with prevalence, each member's infected."""
    return 3 + model.members * (2 if model.curves else 1)


def _units(
    polygons: gpd.GeoDataFrame | str | os.PathLike[str],
    id: str | None,
    label: str | None,
    grid: Grid,
    notes: Notes,
) -> gpd.GeoDataFrame:
    if isinstance(polygons, str | os.PathLike):
        path = os.fspath(polygons)
        if id is None:
            raise InputError(f"{path}: name its column of ids, as in run.aggregate(path, id='code').")
        return read_boundaries(BoundarySource(path, id, label), grid, notes, separate=False)
    frame = polygons.to_frame("geometry") if isinstance(polygons, gpd.GeoSeries) else polygons
    if missing := [column for column in (id, label) if column and column not in frame]:
        raise InputError(f"The polygons have no column {listing(missing)}. Use one of {listing(frame.columns)}.")
    ids = np.asarray(frame.get(id or "unit_id", frame.index)).astype(str)
    names = np.asarray(frame.get(label or "name", ids)).astype(str)
    units = gpd.GeoDataFrame({"unit_id": ids, "name": names}, geometry=frame.geometry.array)
    units = tidy_polygons(units, grid, "the polygons", notes, separate=False)
    return units.dissolve("unit_id", sort=False).reset_index() if units["unit_id"].duplicated().any() else units


class _PartSums:
    """One tile's parts, and the sums of each as (years, columns)."""

    def __init__(self, model: Model, parts: np.ndarray, leaf: np.ndarray, tile: Tile) -> None:
        self._model, self._tile = model, tile
        self._coverage, self._leaf = cover(parts, model.pixels.zones.tile_grid(tile)), leaf

    def __call__(self) -> tuple[np.ndarray, np.ndarray]:
        model, pieces = self._model, self._coverage
        parts, part = np.unique(pieces.polygon, return_inverse=True)
        sums = np.zeros((len(parts), len(model.years), _columns(model)))
        if len(parts):
            in_leaves = pieces._replace(polygon=self._leaf[pieces.polygon])
            chunk = replace(model.pixels.chunk(self._tile, in_leaves, model.by_leaf["masked"]), zone=part)
            summary = model.surface(chunk, "cpu").summarise(model.raking_factors())
            for column, people in enumerate((chunk.population, chunk.at_risk)):
                sums[..., column] = sum_by(part, people).T
            members = [own for own in (summary.cases, summary.infected) if own is not None]
            sums[summary.zone, :, 2], sums[summary.zone, :, 3:] = summary.stable, np.concatenate(members, axis=2)
        return parts, sums
