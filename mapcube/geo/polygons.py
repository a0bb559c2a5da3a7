"""Making polygons fit for counting people: in the grid's coordinates, valid, and free of overlaps."""

from collections.abc import Mapping, Sequence
from itertools import compress

import geopandas as gpd
import numpy as np
import shapely

from mapcube.geo.crs import parse_crs, resolve_crs, transformer
from mapcube.geo.grid import Grid
from mapcube.geo.linework import earlier_overlaps, without
from mapcube.geo.longitudes import unwrap, wrap
from mapcube.geo.threads import COMPUTING, each
from mapcube.messages import InputError, Message, Note, Notes, counted, listing, routine
from mapcube.quantities.ranking import largest_first

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_NEGLIGIBLE = 1e-9  # share of a unit's area that is float rounding
_SWALLOWED = 1e-6  # a unit that keeps less of its area than this has none
_LARGE_PART = 0.05  # of a unit's area; a smaller part that lies apart is taken for an exclave

Repairs = dict[str, list[str]]  # the ids of the shapes that were "mixed", "crossing", "invalid" or "empty"


def tidy_polygons(frame: gpd.GeoDataFrame, grid: Grid, what: str, notes: Notes, *, separate: bool) -> gpd.GeoDataFrame:
    """The same rows, with valid 2-D polygons in the grid's coordinates; `separate` also removes overlaps.

    Rows are named by their `unit_id`, or else by the index.
    """
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name not in frame or frame.empty:
        raise InputError(f"{what}: there are no polygons. Give a GeoDataFrame with a polygon in each row.")
    ids = [str(value) for value in frame.get("unit_id", frame.index)]
    repairs: Repairs = {}
    shapes = frame.geometry.to_numpy()
    declared = frame.crs.to_wkt() if frame.crs else None
    crs = resolve_crs(declared, None, extent(shapes, ids, what), what, notes)
    shapes = onto_grid(shapes, ids, crs, grid, what, repairs)
    require_area(shapes, ids, what)
    report_repairs(repairs, what, notes)
    if separate:
        shapes = remove_overlaps(shapes, ids, what, notes)
    return frame.set_geometry(gpd.array.from_shapely(shapes, crs=grid.crs))


def extent(shapes: np.ndarray, ids: Sequence[str], what: str) -> tuple[float, ...]:
    """West, south, east and north of all the shapes."""
    if (broken := _not_finite(shapes)).any():
        raise InputError(
            f"{what}: some coordinates of {listing(compress(ids, broken))} are not numbers. "
            "Correct or remove those shapes."
        )
    present = shapes[shapely.get_num_coordinates(shapes) > 0]
    return tuple(shapely.total_bounds(present)) if len(present) else (0.0, 0.0, 0.0, 0.0)


def onto_grid(shapes: np.ndarray, ids: Sequence[str], crs: str, grid: Grid, what: str, repairs: Repairs) -> np.ndarray:
    """Valid polygons in the grid's CRS and longitudes. A shape with no area comes back empty."""

    def record(repair: str, needed: np.ndarray) -> None:
        repairs.setdefault(repair, []).extend(compress(ids, needed))

    drawn = np.where(shapely.get_num_coordinates(shapes) > 0, shapely.force_2d(shapes), np.array(shapely.Polygon()))
    _refuse_points_and_lines(drawn, ids, what)
    shapes = polygonal(drawn)
    record("mixed", shapely.get_num_coordinates(shapes) < shapely.get_num_coordinates(drawn))
    if parse_crs(crs).is_geographic:
        shapes, crossing = unwrap(shapes)
        record("crossing", crossing)
    shapes, invalid = _valid(shapes)
    record("invalid", invalid)
    if not parse_crs(crs).equals(parse_crs(grid.crs), ignore_axis_order=True):
        shapes = _reprojected(shapes, ids, crs, grid, what)
    shapes = wrap(shapes, grid) if grid.is_geographic else shapes
    record("empty", shapely.is_empty(shapes))
    return shapes


def polygonal(shapes: np.ndarray) -> np.ndarray:
    """Without lines and points, such as an overlay leaves where polygons only touch."""
    shapes = shapes.copy()
    for index in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), _POLYGONAL)):
        parts = shapely.get_parts(shapes[index])
        while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
            parts = shapely.get_parts(parts)
        shapes[index] = shapely.MultiPolygon(list(parts[shapely.get_dimensions(parts) == 2]))
    return shapes


def report_repairs(repairs: Repairs, what: str, notes: Notes) -> None:
    def about(ids: list[str]) -> dict[str, str]:
        return {"file": what, "shapes": counted(len(ids), "shape"), "ids": listing(dict.fromkeys(ids))}

    if ids := repairs.get("mixed"):
        notes.append(routine("{file}: {shapes} had points or lines, which were dropped ({ids}).", **about(ids)))
    if ids := repairs.get("crossing"):
        notes.append(
            routine(
                "{file}: {shapes} leapt across the map, and had that edge taken the short way round the globe ({ids}).",
                **about(ids),
            )
        )
    if ids := repairs.get("invalid"):
        notes.append(routine("{file}: {shapes} had invalid geometry, which was repaired ({ids}).", **about(ids)))
    if ids := repairs.get("empty"):
        notes.append(routine("{file}: {shapes} had no area and added nothing to the unit ({ids}).", **about(ids)))


def require_area(shapes: np.ndarray, ids: Sequence[str], what: str) -> None:
    if (empty := shapely.is_empty(shapes)).any():
        raise InputError(
            f"{what}: the geometry of {counted(int(empty.sum()), 'unit')} is empty or has no area "
            f"({listing(compress(ids, empty))}). Give each a polygon, remove it or leave it out with `where`, and "
            "check that the file is complete."
        )


def scattered(shapes: np.ndarray, ids: np.ndarray, united: Mapping[str, shapely.Geometry]) -> list[str]:
    """The ids whose shapes form large parts with other units between them. Between islands lies only sea."""
    found, tree = [], shapely.STRtree(shapes)
    distinct, counts = np.unique(ids, return_counts=True)
    for unit in distinct[counts > 1]:
        if len(parts := shapely.get_parts(united[unit])) < 2:
            continue
        features = shapes[(ids == unit) & ~shapely.is_empty(shapes)]
        areas = shapely.area(parts)
        main, *others = parts[largest_first(areas)][: max((areas >= _LARGE_PART * areas.sum()).sum(), 1)]
        for other in others:
            holders = [shapely.intersects(features, shapely.point_on_surface(part)) for part in (main, other)]
            if (holders[0] & holders[1]).any():
                continue  # one feature has both, so the file means it
            way = shapely.shortest_line(main, other)
            between = tree.query(way, predicate="intersects")
            crossed = shapely.length(shapely.intersection(way, shapes[between[ids[between] != unit]])).sum()
            if crossed > way.length / 2 > 0:
                found.append(str(unit))
                break
    return found


def remove_overlaps(shapes: np.ndarray, ids: Sequence[str], what: str, notes: Notes) -> np.ndarray:
    """Gives each overlap to the smaller unit, and between equals to the first id."""
    areas = shapely.area(shapes)
    # Rounded, so that the order in which vertices were summed cannot break a tie.
    order = np.lexsort((np.array(ids), np.round(np.log(areas), 9)))
    found = zip(order, earlier_overlaps(shapes[order]), strict=True)
    winners_of = {loser: order[winners] for loser, winners in found if len(winners)}
    separate, losers = shapes.copy(), list(winners_of)
    left = each(lambda loser: without(shapes[loser], shapes[winners_of[loser]]), losers, COMPUTING)
    separate[losers] = _valid(np.array(left, object))[0]
    lost = 1 - shapely.area(separate) / areas
    if swallowed := [unit for unit in winners_of if lost[unit] > 1 - _SWALLOWED]:
        covers = (f"{ids[unit]} (by {listing((ids[i] for i in winners_of[unit]), 3)})" for unit in swallowed)
        raise InputError(
            f"{what}: other units wholly cover {listing(covers)}. Remove duplicates or give them one id, "
            "and if the file mixes levels, keep one with `where`."
        )
    if trimmed := [unit for unit in order[largest_first(lost[order])] if lost[unit] > _NEGLIGIBLE]:
        shares = (Message("{unit} lost {percent:.3g}%", unit=ids[unit], percent=100 * lost[unit]) for unit in trimmed)
        notes.append(
            Note(
                "{file}: {units} overlapped others, and each overlap went to the smaller unit (by area, {losses}).",
                file=what,
                units=counted(len(trimmed), "unit"),
                losses=listing(shares, 5),
                share=lost @ areas / areas.sum(),
                of="the area",
                remedy=Message("If the file mixes levels or years, keep one with `where`."),
            )
        )
    return separate


def _refuse_points_and_lines(shapes: np.ndarray, ids: Sequence[str], what: str) -> None:
    if (flat := shapely.get_dimensions(shapes) < 2).any():
        kinds = " and ".join(sorted({shape.geom_type for shape in shapes[flat]}))
        raise InputError(
            f"{what}: holds points or lines ({kinds}) where polygons are needed: "
            f"{listing(compress(ids, flat))}. Use a file or `layer` of areas, or filter with `where`."
        )


def _valid(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shapes, invalid = shapes.copy(), ~shapely.is_valid(shapes)
    # "structure" keeps the area where two parts overlap, which the default method turns into a hole.
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    return shapes, invalid


def _reprojected(shapes: np.ndarray, ids: Sequence[str], crs: str, grid: Grid, what: str) -> np.ndarray:
    source = parse_crs(crs)
    if not (source.is_geographic and grid.is_geographic):
        # A long straight edge is a curve in the other CRS, so it gets a vertex about every 10 km.
        step = 0.1 if source.is_geographic else 10_000 / source.axis_info[0].unit_conversion_factor
        _require_reach(_moved(shapes, crs, grid), ids, crs, grid, what)
        shapes = shapely.segmentize(shapes, step)
    shapes = _moved(shapes, crs, grid)
    _require_reach(shapes, ids, crs, grid, what)
    return _valid(unwrap(shapes)[0] if grid.is_geographic else shapes)[0]


def _moved(shapes: np.ndarray, crs: str, grid: Grid) -> np.ndarray:
    return shapely.transform(shapes, transformer(crs, grid.crs).transform, interleaved=False)


def _require_reach(shapes: np.ndarray, ids: Sequence[str], crs: str, grid: Grid, what: str) -> None:
    if (lost := _not_finite(shapes)).any():
        raise InputError(
            f"{what}: {listing(compress(ids, lost))} cannot be converted from {parse_crs(crs).name} to the "
            f"grid's {parse_crs(grid.crs).name}. Check the CRS, or leave out distant units with `where`."
        )


def _not_finite(shapes: np.ndarray) -> np.ndarray:
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    return np.bincount(owners[~np.isfinite(points).all(axis=1)], minlength=len(shapes)) > 0
