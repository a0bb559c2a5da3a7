"""What a synthetic world is like, and its land and admin units."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

from mapcube.geo.grid import Grid
from mapcube.stats.streams import stream

PIXEL = 1 / 24  # degrees, about 5 km
LEVELS = ("country", "province", "district")
Sections = dict[str, Any]  # of a config


@dataclass(frozen=True)
class World:
    """Each continent has about `pixels` pixels and its own `units` at each level, and is fitted apart."""

    seed: int = 1
    continents: tuple[tuple[float, float], ...] = ((20.0, -5.0),)  # longitude and latitude of the centres
    whole_globe: bool = False
    pixels: int = 12_000
    units: tuple[int, int, int] = (1, 8, 80)
    years: tuple[int, ...] = (2018, 2019, 2020)
    static_covariates: int = 2
    yearly_covariates: int = 1
    field_range_km: float = 200.0
    field_sd: float = 0.8
    district_sd: float = 0.2
    trend: float = -0.05  # of the logit of incidence, in a year
    # A field and district effects that swing over the years, each place at a pace of its own.
    drift_sd: float = 0.0
    district_drift_sd: float = 0.0
    members: int = 100
    # With anchor years the world is mapped as in Battle et al. (2019), from counts with bounds at every level.
    # Without, it is mapped with the defaults, from raw counts by district.
    anchor_years: tuple[int, ...] = ()
    mesh_nodes: int | None = None
    reports: bool = False  # start from raw, conflicting reports and surveys of treatment seeking, not from counts
    # The last `surveyed_countries` report no cases. They share so many parasite-rate surveys instead.
    surveys: int = 0
    surveyed_countries: int = 0
    facilities: int = 0  # that report by month, for seasonality
    scenarios: bool = False  # of the transmission model
    vertices: int = 0  # about so many in all, in a file for each level whose outlines do not quite match the others
    extract: int = 0  # facilities whose monthly reports, with a table of people, are all that there is

    @property
    def radius(self) -> float:
        return PIXEL * np.sqrt(self.pixels / np.pi)

    @property
    def grid(self) -> Grid:
        globe = Grid("EPSG:4326", -180.0, 90.0, PIXEL, PIXEL, 4320, 8640)
        if self.whole_globe:
            return globe
        centres = np.array(self.continents)
        (west, south), (east, north) = (centres.min(0) - 1.35 * self.radius, centres.max(0) + 1.35 * self.radius)
        corner = int((90 - north) / PIXEL), int((west + 180) / PIXEL)
        return globe.window(*corner, int((north - south) / PIXEL) + 2, int((east - west) / PIXEL) + 2)


_REGION = World(
    pixels=315_000,
    units=(16, 250, 2300),
    years=tuple(range(2000, 2018)),
    static_covariates=11,
    yearly_covariates=8,
    field_range_km=1200.0,
    anchor_years=(2005, 2015),
    mesh_nodes=2000,
)
_CONTINENTS = ((-110.0, 15.0), (-60.0, -10.0), (-10.0, 10.0), (40.0, -8.0), (90.0, 18.0), (140.0, -5.0))
SIZES = {
    "small": World(units=(2, 8, 80), reports=True, surveys=400, surveyed_countries=1, facilities=60, scenarios=True),
    "region": _REGION,
    "world": replace(_REGION, continents=_CONTINENTS, whole_globe=True, pixels=540_000),
}
_EXAMPLE = World(pixels=3000, units=(1, 4, 40), field_range_km=120.0, members=40, mesh_nodes=120)
EXAMPLES = {
    "map": _EXAMPLE,
    "seasonality": replace(_EXAMPLE, pixels=1500, years=(2019, 2020), facilities=30),
    "routine": replace(_EXAMPLE, units=(1, 4, 24), years=tuple(range(2019, 2024)), members=200, extract=150),
}


def districts(world: World) -> gpd.GeoDataFrame:
    """Voronoi cells of each continent, with a column of ids for each level and one for the continent."""
    columns: dict[str, list[str]] = {name: [] for name in ("continent", *LEVELS)}
    cells = []
    for number, centre in enumerate(world.continents):
        rng = stream(world.seed, "land", number)
        land = _coast(np.array(centre), world.radius, rng)
        candidates = centre + rng.uniform(-1.3, 1.3, (20 * world.units[-1] + 100, 2)) * world.radius
        seats = candidates[shapely.contains_xy(land, *candidates.T)][: world.units[-1]]
        diagram = shapely.voronoi_polygons(shapely.MultiPoint(seats), extend_to=land, ordered=True)
        cells.append(shapely.intersection(shapely.get_parts(diagram), land))
        # The first seats are also those of the provinces, and the first of these those of the countries.
        province = KDTree(seats[: world.units[1]]).query(seats)[1]
        country = KDTree(seats[: world.units[0]]).query(seats)[1][province]
        letter = chr(ord("A") + number)
        columns["continent"] += [letter] * len(seats)
        for level, unit in zip(LEVELS, (country, province, np.arange(len(seats))), strict=True):
            columns[level] += [f"{letter}-{level}-{seat + 1}" for seat in unit]
    return gpd.GeoDataFrame(columns, geometry=np.concatenate(cells), crs=world.grid.crs)


def detailed(units: gpd.GeoDataFrame, vertices: int) -> dict[str, gpd.GeoDataFrame]:
    """Each level with winding borders. Its units fit each other, and stray from those of other levels."""
    levels = {level: units[[level, "geometry"]].dissolve(level, as_index=False) for level in LEVELS}
    step = sum(shapely.length(outlines.geometry.array).sum() for outlines in levels.values()) / vertices

    def wound(points: np.ndarray, phase: int) -> np.ndarray:
        points = points.round(9)  # neighbours walk a border in opposite directions, and round differently
        across = points[:, ::-1] / step
        return points + step * (0.6 * np.sin(across / 2) + 0.3 * np.sin(across / 15 + phase))

    for phase, outlines in enumerate(levels.values()):
        in_steps = shapely.segmentize(outlines.geometry.array, step)
        outlines.geometry = shapely.transform(in_steps, partial(wound, phase=phase))
    return {level: outlines.set_crs(units.crs) for level, outlines in levels.items()}


def _coast(centre: np.ndarray, radius: float, rng: np.random.Generator) -> shapely.Polygon:
    angle, waves = np.linspace(0, 2 * np.pi, 720, endpoint=False), np.arange(2, 24)
    outline = 1 + np.sin(np.outer(angle, waves) + rng.uniform(0, 2 * np.pi, len(waves))) @ (0.25 / waves**1.4)
    outline *= radius / np.sqrt(np.mean(outline**2))
    return shapely.Polygon(centre + outline[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
