"""The ground that each site stands for: a point, or the people of a polygon."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from mapcube.geo.grid import Tile, on_sphere
from mapcube.geo.hierarchy import Hierarchy
from mapcube.runs.model import Pixels
from mapcube.runtime.cache import arrays_of
from mapcube.stages.stage import Context

_SPOTS = 32  # of a polygon, each with as many of its people
_NOBODY = np.array([1, 1e-12, 1e-24])  # the weights of people at risk; failing those, of all people, then of area


class Ground(NamedTuple):
    """Sites stand for areas, which several may share. An area is a few spots of equal weight."""

    area_of_site: np.ndarray  # -1 for none
    area_of_spot: np.ndarray
    spots: np.ndarray  # (spots, 2) of longitude and latitude
    overlaps: np.ndarray  # (3, overlaps): a leaf, an area, and the share of the area's people in that leaf

    @classmethod
    def stored(cls, arrays: Mapping[str, np.ndarray]) -> "Ground":
        return cls(*(arrays[name] for name in cls._fields))

    @property
    def averaging(self) -> sparse.csc_array:
        """(areas, spots)"""
        area = self.area_of_spot
        shape = area.max(initial=0) + 1, len(area)
        return sparse.csc_array((1 / np.bincount(area)[area], (area, np.arange(len(area)))), shape=shape)

    def at_sites(self, at_spots: np.ndarray) -> np.ndarray:
        """(sites, columns) from (spots, columns): the mean of those that are known, or else NaN."""
        known = self.averaging @ np.isfinite(at_spots)
        means = self.averaging @ np.nan_to_num(at_spots) / np.where(known > 0, known, np.nan)
        return np.where(self.area_of_site[:, None] >= 0, means[self.area_of_site], np.nan)

    @property
    def points(self) -> np.ndarray:
        """Each site's centre, in Earth-centred km."""
        return on_sphere(*_lonlat(self.at_sites(on_sphere(*self.spots.T))).T)

    def in_leaves(self, leaves: int) -> sparse.csr_array:
        """(leaves, areas)"""
        leaf, area, share = self.overlaps
        return sparse.csr_array((share, (leaf.astype(int), area.astype(int))), shape=(leaves, self.averaging.shape[0]))


def ground_of(context: Context, sites: pd.DataFrame, pixels: Pixels | None, hierarchy: Hierarchy | None) -> Ground:
    """The ground of the placed `sites`. Without a grid nobody's home is known, so a polygon stands at its centre."""
    places = _places(sites)
    if not (pixels and hierarchy):
        known = np.isfinite(places[:, 0])
        return Ground(np.where(known, known.cumsum() - 1, -1), np.arange(known.sum()), places[known], np.empty((3, 0)))
    pixels = replace(pixels, covariates={})
    shapes = shapely.to_wkb(sites["geometry"].to_numpy(), hex=True).tolist()
    people = pixels.zones.entry, pixels.population, pixels.limits, pixels.scaling
    homes = sites[["level", "unit", "is_whole"]].to_numpy(str)
    entry = context.cache.entry("seasonground", people, hierarchy.to_arrays(), places, homes, shapes)
    if not entry.is_complete:
        tiles = pixels.zones.tiles() if sites["is_whole"].any() or any(shapes) else []
        by_tile = context.workers.map("People of the sites", _pieces, tiles, pixels=pixels)
        pieces = np.hstack([np.empty((3, 0)), *by_tile])
        ground = _ground(sites, places, pieces[:, np.lexsort(pieces[1::-1])], pixels, hierarchy)
        entry.save(ground._asdict())
    return Ground.stored(arrays_of(context.cache.root, entry.name))


def _lonlat(points: np.ndarray) -> np.ndarray:
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _places(sites: pd.DataFrame) -> np.ndarray:
    """A site with no position takes the centre of its parent's other sites, or else NaN."""
    given = sites[["longitude", "latitude"]].to_numpy(float)
    centres = pd.DataFrame(on_sphere(*given.T)).groupby(sites["parent"].to_numpy()).transform("mean").to_numpy()
    return np.where(np.isnan(given) & (sites["parent"] != "").to_numpy()[:, None], _lonlat(centres), given)


def _pieces(tile: Tile, pixels: Pixels) -> np.ndarray:
    """(3, pieces): each one's pixel on the whole grid, leaf and weight."""
    pieces = pixels.zones.coverage(tile)
    people, at_risk = (by_year[0] for by_year in pixels.people(tile, pieces, slice(-1, None)))
    weight = _NOBODY @ [at_risk, people, pieces.fraction]
    return np.array([pixels.zones.on_grid(tile, pieces.pixel), pieces.polygon, weight], float)


def _ground(
    sites: pd.DataFrame, places: np.ndarray, pieces: np.ndarray, pixels: Pixels, hierarchy: Hierarchy
) -> Ground:
    (pixel, leaf), weight = pieces[:2].astype(int), pieces[2]
    centres, depth = np.column_stack(pixels.zones.grid.lonlat(pixel)), hierarchy.depth
    tree = shapely.STRtree(shapely.points(centres) if sites["geometry"].notna().any() else [])
    numbers = {level.name: {unit: k for k, unit in enumerate(level.ids.tolist())} for level in hierarchy.levels}
    areas, area_of_site = dict[object, int](), np.full(len(sites), -1)
    spots, overlaps = [], [np.empty((3, 0))]
    for row, (level, unit, is_whole, shape) in enumerate(sites[["level", "unit", "is_whole", "geometry"]].to_numpy()):
        key = (level, unit) if is_whole else row
        if key not in areas:
            leaves = np.zeros(hierarchy.leaves, bool)
            if unit in numbers.get(level, ()):
                k = hierarchy.index(level)
                leaves = (hierarchy.levels[k].of_leaf == numbers[level][unit]) & (is_whole | (depth == k))
            inside = np.flatnonzero(leaves[leaf]) if is_whole else np.sort(tree.query(shape, "intersects"))
            if len(inside):
                cumulative = np.cumsum(weight[inside]) / weight[inside].sum()
                spots.append(centres[inside[np.searchsorted(cumulative, (np.arange(_SPOTS) + 0.4321) / _SPOTS)]])
                shares = np.bincount(leaf[inside], weight[inside]) / weight[inside].sum()
            elif np.isfinite(places[row, 0]):
                spots.append(places[[row]])
                shares = leaves / max(leaves.sum(), 1)
            else:
                continue
            areas[key], held = len(areas), np.flatnonzero(shares)
            overlaps.append(np.array([held, np.full(len(held), areas[key]), shares[held]]))
        area_of_site[row] = areas[key]
    area_of_spot = np.repeat(np.arange(len(spots)), [len(of_area) for of_area in spots])
    return Ground(area_of_site, area_of_spot, np.vstack([np.empty((0, 2)), *spots]), np.hstack(overlaps))
