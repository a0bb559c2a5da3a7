"""A country's population, rain and elevation, as GeoTIFFs."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.windows import Window, from_bounds

from mapcube.io.providers.origins import Origin, Origins
from mapcube.messages import InputError, Message, Note, RunFailed, listing, noted
from mapcube.remote.job import FetchJob
from mapcube.remote.transfer import download, read_geotiff
from mapcube.remote.web import Missing

_MARGIN = 0.15  # degrees of rain beyond the country, for interpolation at its edge
_RAIN_LAG = 3  # months that may not be published yet
_CELLS_PER_DEGREE = 120  # as in the population
_NEAR = 5  # degrees
_PATTERNS = {"population": "worldpop_{year}.tif", "rain": "chirps3_{date}.tif", "elevation": "copernicus_*.tif"}
_TILE = re.compile(r"[NS]\d\d_00_[EW]\d{3}_00")


@dataclass(frozen=True)
class Extent:
    box: tuple[float, float, float, float]  # west, south, east and north
    peopled: np.ndarray  # whole degrees of longitude; the box of a country on the 180th meridian circles the world


def fetch_population(job: FetchJob) -> Extent:
    """Fetch the one series that has most of the years, since a change of series would pass for a change in people."""
    origins, choices = job.origins("population"), [job.sources[name] for name in ("worldpop", "worldpop_earlier")]
    source = max(choices, key=lambda series: sum(map(series.has, job.years)))
    years = sorted({min(max(year, source.first_year), source.last_year) for year in job.years})
    if outside := [year for year in job.years if not source.has(year)]:
        span, lacking = f"{source.first_year}-{source.last_year}", listing(outside)
        lack = Message("{source} has {span}, and so not {years}.", source=source.source, span=span, years=lacking)
        job.notes.append(noted(lack, remedy=Message("Give official totals for those years in [[population.totals]].")))
    names = {year: _PATTERNS["population"].format(year=year) for year in years}
    stay = set(origins.files) - set(names.values())
    if any(origins.files[name]["source"] != source.source and origins.of(name) for name in stay):
        raise InputError(
            f"{origins.folder}: holds another series than {source.source}, and the two must not be mixed. Remove this "
            "folder, or fetch into another."
        )
    wanted = {name: source.origin(source.url(job.country, year=year), year=year) for year, name in names.items()}
    for name, origin in _lacking(job, "population", origins, wanted):
        origins.keep({name: (download(job.web, origin["address"], origins.scratch, _if_whole, ".tif"), origin)})
    with rasterio.open(origins.folder / names[years[-1]]) as raster:
        columns = np.flatnonzero(raster.read_masks(1).any(axis=0))
        return Extent(tuple(raster.bounds), np.unique(np.floor(raster.bounds.left + columns * raster.res[0])))


def fetch_rain(job: FetchJob, extent: Extent) -> None:
    origins, source = job.origins("rain"), job.sources["chirps"]
    today = datetime.now(UTC)
    age = {
        (year, month): 12 * (today.year - year) + today.month - month for year in job.years for month in range(1, 13)
    }
    months = {
        _PATTERNS["rain"].format(date=f"{year}-{month:02}"): (year, month) for year, month in age if source.has(year)
    }
    wanted = {
        name: source.origin(source.url(job.country, year=year, month=f"{month:02}"))
        for name, (year, month) in months.items()
        if age[year, month] > 0
    }
    absent = set(age) - {months[name] for name in wanted}
    for name, origin in _lacking(job, "rain", origins, wanted):
        try:
            _keep_part(job, origins, name, origin, partial(_rain, extent, origin["address"]))
        except Missing:
            if age[months[name]] > _RAIN_LAG:
                raise
            absent.add(months[name])
    if absent:
        dates = listing(f"{year}-{month:02}" for year, month in sorted(absent))
        remedy = Message("A month appears some three weeks after its end: fetch again then.")
        job.notes.append(Note("{source} has no rain for {months}.", source=source.source, months=dates, remedy=remedy))


def fetch_elevation(job: FetchJob, extent: Extent) -> None:
    """A file for each degree that has land."""
    origins, source = job.origins("elevation"), job.sources["copernicus"]
    west, south, east, north = extent.box
    corners = {
        f"{'S' if y < 0 else 'N'}{abs(y):02}_00_{'W' if x < 0 else 'E'}{abs(x):03}_00": (x, y)
        for x in range(math.floor(west), math.ceil(east))
        for y in range(math.floor(south), math.ceil(north))
        if (np.abs(extent.peopled - x) <= _NEAR).any()
    }
    land = next((origin["land"] for origin in origins.files.values() if origin.get("among") == " ".join(corners)), None)
    if land is None:
        url = job.sources["copernicus_tiles"].url(job.country)
        land = " ".join(sorted(download(job.web, url, origins.scratch, _tiles_in) & set(corners)))
        if not land:
            raise InputError(f"{url}: lists no tile of {job.country}. Check this address, or give --skip elevation.")
    tiles = {_PATTERNS["elevation"].replace("*", tile.replace("_00", "")): tile for tile in land.split()}
    wanted = {name: source.origin(source.url(job.country, tile=tile)) for name, tile in tiles.items()}
    wanted[min(wanted)] |= {"land": land, "among": " ".join(corners)}  # which saves asking for the list again
    for name, origin in _lacking(job, "elevation", origins, wanted):
        _keep_part(job, origins, name, origin, partial(_elevation, corners[tiles[name]], origin["address"]))


def _lacking(job: FetchJob, holds: str, origins: Origins, wanted: dict[str, Origin]) -> Iterator[tuple[str, Origin]]:
    """The files that are not yet here, whole and from the same address."""
    for done, (name, origin) in enumerate(wanted.items()):
        job.progress(holds.capitalize(), done, len(wanted))
        if (origins.of(name) or {}).get("address") != origin["address"]:
            yield name, origin | {"holds": holds, "pattern": _PATTERNS[holds], "country": job.country}
    job.progress(holds.capitalize(), len(wanted), len(wanted))


def _keep_part(
    job: FetchJob, origins: Origins, name: str, origin: Origin, cut: Callable[[rasterio.DatasetReader], bytes]
) -> None:
    origins.keep({name: (read_geotiff(job.web, origin["address"], origins.scratch, cut), origin)})


def _if_whole(path: Path) -> bytes:
    with rasterio.open(path, driver="GTiff") as raster:
        for _, window in raster.block_windows(1):
            raster.read(window=window)
    return path.read_bytes()


def _tiles_in(path: Path) -> set[str]:
    if not (tiles := set(_TILE.findall(path.read_text("utf-8")))):
        raise ValueError("no tile is listed")
    return tiles


class _Elsewhere(RunFailed):
    def __init__(self, url: str) -> None:
        super().__init__(f"{url}: this raster does not cover the place, in degrees. Check its address, or use --skip.")


def _rain(extent: Extent, url: str, raster: rasterio.DatasetReader) -> bytes:
    box = from_bounds(*np.add(extent.box, np.array([-1, -1, 1, 1]) * _MARGIN), raster.transform)
    rows, columns = (
        (max(math.floor(start), 0), min(math.ceil(stop), length))
        for (start, stop), length in zip(box.toranges(), raster.shape, strict=True)
    )
    if rows[0] >= rows[1] or columns[0] >= columns[1]:
        raise _Elsewhere(url)
    values, (dx, dy) = raster.read(1, window=Window.from_slices(rows, columns)), raster.res
    place = rasterio.Affine(dx, 0, raster.bounds.left + columns[0] * dx, 0, -dy, raster.bounds.top - rows[0] * dy)
    # The sea is -9999, though the files declare no nodata.
    return _geotiff(np.where(values >= 0, values, np.nan), place, "mm")


def _elevation(corner: tuple[int, int], url: str, raster: rasterio.DatasetReader) -> bytes:
    """Means over 30 arc-seconds, which GDAL takes from an overview. A tile's shift of 46 m is ignored."""
    (x, y), size = corner, 1 / _CELLS_PER_DEGREE
    if not np.allclose(raster.bounds, (x, y, x + 1, y + 1), atol=size, rtol=0):
        raise _Elsewhere(url)
    values = raster.read(1, out_shape=(_CELLS_PER_DEGREE,) * 2, resampling=Resampling.average, masked=True)
    return _geotiff(values.astype(np.float32).filled(np.nan), rasterio.Affine(size, 0, x, 0, -size, y + 1), "m")


def _geotiff(values: np.ndarray, transform: rasterio.Affine, units: str) -> bytes:
    layout = {"height": values.shape[0], "width": values.shape[1], "count": 1, "transform": transform, "crs": 4326}
    with rasterio.MemoryFile() as file:
        with file.open(driver="GTiff", dtype="float32", nodata=np.nan, compress="deflate", **layout) as raster:
            raster.write(values.astype(np.float32), 1)
            raster.units = (units,)
        return bytes(file.getbuffer())
