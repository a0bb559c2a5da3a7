"""Monthly counts at synthetic facilities, and the monthly climate that drives them."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from mapcube.geo.grid import Grid
from mapcube.io.store import consolidate, create_cube
from mapcube.io.tiles import write_tile
from mapcube.kernels.seasons import shares_of
from mapcube.stats.streams import stream
from mapcube.synthetic.world import Sections, World

_CELL = 0.25  # degrees
_ANGLE = (np.arange(1, 13) * np.pi / 6)[:, None]


def climate(world: World, longitude: np.ndarray, latitude: np.ndarray) -> dict[str, np.ndarray]:
    """(12, places). The rains come later towards the north, and twice a year in the far east."""
    centre = min(world.continents, key=lambda continent: abs(continent[0] - longitude.mean()))
    east, north = (
        (degrees - middle) / world.radius for degrees, middle in zip((longitude, latitude), centre, strict=True)
    )
    angle = _ANGLE - np.pi / 6 * (0.5 + 1.5 * north)
    twice = 1 / (1 + np.exp(-30 * (east - 0.8)))
    rain = (1 - twice) * (1 + 0.25 * east) * np.cos(angle) + 0.8 * twice * np.cos(2 * angle)
    return {"rain": 160 + 100 * rain, "temperature": 25 - east + 3 * np.cos(_ANGLE - 1.5 * east)}


def true_shares(world: World, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """(12, places). Cases follow the rain of one and two months before; temperature has no effect."""
    rain = climate(world, longitude, latitude)["rain"] / 100
    return shares_of(0.7 * np.roll(rain, 1, axis=0) + 0.4 * np.roll(rain, 2, axis=0))


def write_monthly(world: World, units: gpd.GeoDataFrame, folder: Path) -> Sections:
    """Returns the keys of the config's [seasonality] that use the files."""
    west, south, east, north = np.round(units.total_bounds / _CELL).astype(int).tolist()
    grid = Grid("EPSG:4326", west * _CELL, north * _CELL, _CELL, _CELL, north - south, east - west).padded(3)
    for name, values in climate(world, *grid.lonlat(np.arange(grid.rows * grid.columns))).items():
        path = folder / f"monthly_{name}.zarr"
        create_cube(path, grid, range(1, 13), (12, max(grid.shape)), {name: {}}, {"title": "synthetic"}, "month")
        write_tile(path, name, (0, 0), values.reshape(12, *grid.shape).astype(np.float32))
        consolidate(path)
    _counts(world, units).to_csv(folder / "facilities.csv", index=False)
    covariates = {name: f"monthly_{name}.zarr" for name in ("rain", "temperature")}
    return {"cases": {"path": "facilities.csv", "id": "facility"}, "covariates": covariates}


def _counts(world: World, units: gpd.GeoDataFrame) -> pd.DataFrame:
    """One report in twenty is missing."""
    rng, land = stream(world.seed, "facilities"), shapely.union_all(units.geometry.array)
    places = rng.uniform(units.total_bounds[:2], units.total_bounds[2:], (50 * world.facilities, 2))
    longitude, latitude = places[shapely.contains_xy(land, *places.T)][: world.facilities].round(4).T
    shares = true_shares(world, longitude, latitude) * rng.lognormal(0, 0.05, (12, len(longitude)))
    yearly = rng.lognormal(6.5, 0.7, len(longitude)) * rng.lognormal(0, 0.1, (len(world.years), 1, len(longitude)))
    cases = rng.poisson(yearly * shares)
    year, month, site = np.nonzero(rng.random(cases.shape) > 0.05)
    when = {"year": np.array(world.years)[year], "month": month + 1, "cases": cases[year, month, site]}
    names = np.array([f"clinic-{number + 1}" for number in range(len(longitude))])
    return pd.DataFrame({"facility": names[site], "longitude": longitude[site], "latitude": latitude[site], **when})
