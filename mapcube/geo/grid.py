"""A regular north-up grid, and the tiles that it is cut into."""

import math
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine

from mapcube.geo.crs import parse_crs, transformer

EARTH_RADIUS_KM = 6371.0072  # of the sphere that has the area of WGS84
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180

Tile = tuple[int, int]  # (tile row, tile column)


@dataclass(frozen=True)
class Grid:
    """Rows run from `north` southwards and columns from `west` eastwards; `dx` and `dy` are positive.

    In a geographic CRS x is longitude, and may run past 180.
    """

    crs: str
    west: float
    north: float
    dx: float
    dy: float
    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east, north."""
        return self.west, self.north - self.rows * self.dy, self.west + self.columns * self.dx, self.north

    @property
    def transform(self) -> Affine:
        return Affine(self.dx, 0.0, self.west, 0.0, -self.dy, self.north)

    @property
    def x(self) -> np.ndarray:
        return self.west + (np.arange(self.columns) + 0.5) * self.dx

    @property
    def y(self) -> np.ndarray:
        return self.north - (np.arange(self.rows) + 0.5) * self.dy

    @property
    def is_geographic(self) -> bool:
        return parse_crs(self.crs).is_geographic

    def window(self, row: int, column: int, rows: int, columns: int) -> "Grid":
        """A part of the same lattice, which may reach beyond this grid."""
        west, north = self.west + column * self.dx, self.north - row * self.dy
        return replace(self, west=west, north=north, rows=rows, columns=columns)

    def around(self, bounds: tuple[float, ...]) -> "Grid":
        """The smallest part of the same lattice that holds the bounds."""
        west, south, east, north = bounds
        slack = 1e-6  # of a pixel
        left, right = math.floor((west - self.west) / self.dx + slack), math.ceil((east - self.west) / self.dx - slack)
        top = math.floor((self.north - north) / self.dy + slack)
        bottom = math.ceil((self.north - south) / self.dy - slack)
        return self.window(top, left, max(bottom - top, 1), max(right - left, 1))

    def padded(self, pixels: int) -> "Grid":
        return self.window(-pixels, -pixels, self.rows + 2 * pixels, self.columns + 2 * pixels)

    def tiles(self, size: int) -> list[Tile]:
        return [(i, j) for i in range(-(-self.rows // size)) for j in range(-(-self.columns // size))]

    def tile_slices(self, tile: Tile, size: int) -> tuple[slice, slice]:
        row, column = tile[0] * size, tile[1] * size
        return slice(row, min(row + size, self.rows)), slice(column, min(column + size, self.columns))

    def tile_grid(self, tile: Tile, size: int) -> "Grid":
        rows, columns = self.tile_slices(tile, size)
        return self.window(rows.start, columns.start, rows.stop - rows.start, columns.stop - columns.start)

    def lonlat(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude of the centres of pixels, which are numbered row by row."""
        row, column = np.divmod(pixels, self.columns)
        x, y = self.west + (column + 0.5) * self.dx, self.north - (row + 0.5) * self.dy
        if self.is_geographic:
            return x, y
        return transformer(self.crs, "EPSG:4326").transform(x, y)

    def xy(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places in the grid's own coordinates; infinite where its projection does not reach."""
        if self.is_geographic:
            return longitude - 360 * np.floor((longitude - self.west) / 360), latitude
        return transformer("EPSG:4326", self.crs).transform(longitude, latitude)

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The x of the columns' edges, and the y of the rows'."""
        return self.west + np.arange(self.columns + 1) * self.dx, self.north - np.arange(self.rows + 1) * self.dy

    def cell_area_km2(self) -> np.ndarray:
        """True area of every cell on the sphere, as (rows, columns)."""
        x, y = self.edges()
        if self.is_geographic:
            bands = -np.diff(np.sin(np.radians(np.clip(y, -90, 90))))
            return np.broadcast_to((EARTH_RADIUS_KM**2 * np.radians(self.dx) * bands)[:, None], self.shape)
        corners = on_sphere(*transformer(self.crs, "EPSG:4326").transform(*np.meshgrid(x, y)))
        diagonals = np.cross(corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:])
        return np.linalg.norm(diagonals, axis=-1) / 2


def on_sphere(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Earth-centred coordinates in km, on a last axis of length three."""
    lon, lat = np.radians(longitude), np.radians(latitude)
    ring = np.cos(lat)
    return EARTH_RADIUS_KM * np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], axis=-1)
