"""Find each survey's leaf, and take its covariates from the run's own cubes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from mapcube.geo.grid import Tile
from mapcube.geo.hierarchy import Hierarchy
from mapcube.messages import Message, Note, counted, listing, routine
from mapcube.prevalence.points import Surveys
from mapcube.runs.model import Pixels, Zones
from mapcube.runtime.cache import arrays_of
from mapcube.stages.geography import leaf_polygons
from mapcube.stages.stage import Context

_COLUMNS = ["longitude", "latitude", "year", "positive", "examined"]


@dataclass(frozen=True)
class Sampled:
    """One species' standardised surveys in the cache, in an order that owes nothing to files or tiles."""

    zones: Zones
    entry: str

    @property
    def arrays(self) -> Mapping[str, np.ndarray]:
        return arrays_of(self.zones.root, self.entry)

    @property
    def leaf(self) -> np.ndarray:
        return self.arrays["leaf"]

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.arrays[name] for name in _COLUMNS})

    @property
    def surveys(self) -> Surveys:
        return Surveys.of(self.table, self.arrays["covariates"].astype(float))


@dataclass(frozen=True)
class _Points:
    """Those of one tile."""

    tile: Tile
    pixel: np.ndarray
    year_index: np.ndarray
    x: np.ndarray
    y: np.ndarray


def sample_surveys(
    context: Context, pixels: Pixels, hierarchy: Hierarchy, table: pd.DataFrame, species: str
) -> Sampled:
    """Give each survey its leaf and covariates. One whose pixel touches no admin unit has none, and is left out."""
    years, table = np.array(context.years), table[_COLUMNS].sort_values(_COLUMNS, ignore_index=True)
    entry = context.cache.entry("surveys", pixels, years, hierarchy.depth >= 0, table)
    if not entry.is_complete:
        rows, points = _by_tile(pixels.zones, table, years)
        leaf, covariates = np.full(len(table), -1), np.zeros((len(table), len(pixels.covariates)), np.float32)
        found = context.workers.map("Surveys", _sample_tile, points, pixels=pixels, kept=hierarchy.depth >= 0)
        for in_tile, (leaves, values) in zip(rows, found, strict=True):
            leaf[in_tile], covariates[in_tile] = leaves, values
        columns = {name: table[name].to_numpy() for name in _COLUMNS} | {"leaf": leaf, "covariates": covariates}
        entry.save(
            {name: column[leaf >= 0] for name, column in columns.items()},
            outside=table.loc[leaf < 0, ["longitude", "latitude"]].to_numpy().tolist(),
        )
    sampled = Sampled(pixels.zones, entry.name)
    if outside := entry.facts["outside"]:
        places = (Message("({east:g}, {north:g})", east=east, north=north) for east, north in outside)
        context.notes.append(
            Note(
                "Left out {outside:,} of {surveys} of P. {species}, whose pixels touch no admin unit. Their "
                "longitudes and latitudes: {places}.",
                outside=len(outside),
                surveys=counted(len(table), "survey"),
                species=species,
                places=listing(dict.fromkeys(places), 4),
                share=len(outside) / len(table),
                of="surveys",
                remedy=Message("Check their coordinates, unless they lie in another country."),
            )
        )
    if pixels.covariates and (borrowing := int((~np.isin(sampled.arrays["year"], years)).sum())):
        context.notes.append(
            routine(
                "Gave {surveys} of P. {species} the covariates of the nearest of the run's `years`.",
                surveys=counted(borrowing, "survey"),
                species=species,
            )
        )
    return sampled


def survey_table(samples: Mapping[str, Sampled], hierarchy: Hierarchy) -> pd.DataFrame:
    """The surveys as the models saw them, each with its top-level unit."""
    top, parts = hierarchy.levels[0], []
    for species, sampled in samples.items():
        table = sampled.table.assign(species=species, unit_id=top.ids[top.of_leaf[sampled.leaf]])
        parts.append(table.assign(prevalence=table["positive"] / table["examined"]))
    columns = ["species", "unit_id", "longitude", "latitude", "year", "examined", "prevalence"]
    return pd.concat(parts, ignore_index=True)[columns]


def _by_tile(zones: Zones, table: pd.DataFrame, years: np.ndarray) -> tuple[list[np.ndarray], list[_Points]]:
    grid, size = zones.grid, zones.chunk_size
    x, y = grid.xy(table["longitude"].to_numpy(), table["latitude"].to_numpy())
    row, column = np.floor((grid.north - y) / grid.dy), np.floor((x - grid.west) / grid.dx)
    inside = np.flatnonzero((row >= 0) & (row < grid.rows) & (column >= 0) & (column < grid.columns))
    places = pd.DataFrame({"row": row[inside], "column": column[inside]}, inside).astype(int)
    nearest = np.abs(np.subtract.outer(table["year"].to_numpy(), years)).argmin(axis=1)
    grouped, rows, points = dict(list(places.groupby([places["row"] // size, places["column"] // size]))), [], []
    for tile in zones.tiles():
        if (in_tile := grouped.get(tile)) is not None:
            pixel = (in_tile["row"] % size * zones.tile_grid(tile).columns + in_tile["column"] % size).to_numpy()
            rows.append(index := in_tile.index.to_numpy())
            points.append(_Points(tile, pixel, nearest[index], x[index], y[index]))
    return rows, points


def _sample_tile(points: _Points, pixels: Pixels, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.empty((len(points.pixel), len(pixels.covariates)), np.float32)
    for k, layers in enumerate(pixels.covariates.values()):
        by_year = layers.standardised(pixels.zones.root, points.tile, points.pixel, slice(None))
        values[:, k] = by_year[points.year_index if len(by_year) > 1 else 0, np.arange(len(values))]
    return _leaves(points, pixels.zones, kept), values


def _leaves(points: _Points, zones: Zones, kept: np.ndarray) -> np.ndarray:
    """Of the leaves in a point's pixel, the one that holds it or else the nearest; -1 if there is none."""
    pieces = zones.coverage(points.tile, kept)
    pairs = pd.DataFrame({"pixel": points.pixel}).reset_index(names="point")
    pairs = pairs.merge(pd.DataFrame({"pixel": pieces.pixel, "leaf": pieces.polygon}))
    point, leaf = pairs["point"].to_numpy(), pairs["leaf"].to_numpy()
    distance, shared = np.zeros(len(pairs)), pairs.duplicated("point", keep=False).to_numpy()
    places = shapely.points(points.x[point[shared]], points.y[point[shared]])
    distance[shared] = shapely.distance(leaf_polygons(zones.root / zones.entry)[leaf[shared]], places)
    order = np.lexsort((leaf, distance))
    placed, first = np.unique(point[order], return_index=True)
    leaves = np.full(len(points.pixel), -1)
    leaves[placed] = leaf[order][first]
    return leaves
