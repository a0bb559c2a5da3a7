"""Account for the people of the rasters who are in no output, and tell neighbours from losses."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import shapely

from mapcube.geo.grid import Tile
from mapcube.geo.linework import union
from mapcube.geo.zones import cover, occupied_tiles
from mapcube.io.files import file_name
from mapcube.messages import Message, Note, joined, noted, routine
from mapcube.runs.model import Zones
from mapcube.stages.geography.population import BuiltPopulation
from mapcube.stages.stage import Context

_PEOPLED_RIM = 0.1  # a raster that is cut to a country reaches its own edge in a few places only
_WIDER = 4  # times the area of the box around the units


def survey_grid(context: Context, zones: Zones, population: BuiltPopulation, outlines: np.ndarray) -> dict[str, float]:
    """Sums over the whole grid in the population's last year. `outlines` are those of the coarsest level."""
    rows, found = sorted({row for row, _ in zones.grid.tiles(zones.chunk_size)}), defaultdict[str, float](float)
    for sums in context.workers.map("Counting the rest", _survey_row, rows, zones=zones, population=population):
        for name, number in sums.items():
            found[name] += number
    found["on_grid"] = sum(found[f"source {number}"] for number in range(len(population.rasters)))
    boxes = shapely.area([shapely.box(*zones.grid.bounds), shapely.box(*shapely.total_bounds(outlines))])
    runs_on = found["rim outside"] > max(found["rim inside"], _PEOPLED_RIM * 2 * sum(zones.grid.shape))
    if runs_on or boxes[0] > _WIDER * boxes[1]:
        holes = _holes(outlines)
        found["enclosed"] = (
            0 if holes.is_empty else context.workers.submit(_people_in, holes, zones, population).result()
        )
    return dict(found)


def account(found: Mapping[str, float], inside: float, population: BuiltPopulation, year: int) -> Iterator[Note]:
    """Notes on what `survey_grid` found, given the people `inside` the units."""
    file, on_grid = file_name(population.source.path), found["on_grid"]
    for number, fallback in enumerate(population.rasters[1:], 1):
        yield routine(
            "supplied {people:,.0f} of the {total:,.0f} people on the grid in {year}, where the sources before it have "
            "no value.",
            people=found[f"source {number}"],
            total=on_grid,
            year=year,
        ).about(file_name(fallback.source.path))
    if negative := found.get("negative"):
        said = Message("took negative values, which add up to {people:,.6g} people, as nobody.", people=-negative)
        remedy = Message("Resampling leaves a few. If there are many, check that the raster holds people.")
        yield noted(said, share=negative / (negative + on_grid), remedy=remedy).about(file)
    if hidden := found.get("hidden"):
        said = Message(
            "left out {people:,.0f} people in cells where an earlier file has another number of people.", people=hidden
        )
        remedy = Message("If each file holds only its own side of a border, add the files up into one raster.")
        yield noted(said, share=hidden / (hidden + on_grid), remedy=remedy).about(file)
    if (outside := on_grid - inside) > max(1e-5 * on_grid, 0.5):
        said = Message(
            "{people:,.0f} people ({part:.1%} of those on the grid in {year}) live outside every admin unit, and are "
            "in no output.",
            people=outside,
            part=outside / on_grid,
            year=year,
        )
        lost = found.get("enclosed", outside)
        if "enclosed" in found:
            why = Message("The raster runs on beyond the units, so they are taken to be neighbours.")
            if lost >= 0.5:
                why = Message(
                    "The raster runs on beyond the units, so they are taken to be neighbours, apart from {people:,.0f} "
                    "in gaps between the units.",
                    people=lost,
                )
            said = joined([said, why])
        remedy = Message("Check that the boundaries have every unit, and follow the coast and the borders.")
        yield noted(said, share=lost / (lost + inside) if lost else 0, remedy=remedy).about(file)


def _survey_row(row: int, zones: Zones, population: BuiltPopulation) -> dict[str, float]:
    found, occupied = defaultdict[str, float](float), set(zones.tiles())
    for tile in (tile for tile in zones.grid.tiles(zones.chunk_size) if tile[0] == row):
        people = population.by_source(zones.tile_grid(tile), found)
        for number, supplied in enumerate(people):
            found[f"source {number}"] += float(supplied.sum(dtype=float))
        rim = np.flatnonzero(_rim(zones, tile) & people.any(axis=0))
        inside = int(np.isin(rim, zones.coverage(tile).pixel).sum()) if len(rim) and tile in occupied else 0
        found["rim inside"] += inside
        found["rim outside"] += len(rim) - inside
    return dict(found)


def _rim(zones: Zones, tile: Tile) -> np.ndarray:
    """Which of a tile's pixels are at the edge of the grid."""
    spans = zip(zones.grid.tile_slices(tile, zones.chunk_size), zones.grid.shape, strict=True)
    rows, columns = (np.isin(np.arange(span.start, span.stop), (0, size - 1)) for span, size in spans)
    return rows[:, None] | columns


def _holes(outlines: np.ndarray) -> shapely.Geometry:
    """The ground that the units surround and do not cover."""
    whole = union(outlines)
    parts = shapely.get_parts(whole)
    pierced = parts[shapely.get_num_interior_rings(parts) > 0]
    return shapely.difference(shapely.union_all(shapely.polygons(shapely.get_exterior_ring(pierced))), whole)


def _people_in(shape: shapely.Geometry, zones: Zones, population: BuiltPopulation) -> float:
    parts, total = shapely.get_parts(shape), 0.0
    for tile in occupied_tiles(parts, zones.grid, zones.chunk_size):
        grid = zones.tile_grid(tile)
        pieces = cover(parts, grid)
        total += float(population.by_source(grid).sum(axis=0, dtype=float).ravel()[pieces.pixel] @ pieces.fraction)
    return total
