"""One file of a raster, whatever its format: where it lies, and what its stored numbers mean."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from mapcube.geo.grid import Grid
from mapcube.io.task_files import hashed_input
from mapcube.messages import InputError

# Values that mean "no data" though the file does not say so, along with anything beyond _HUGE.
_SENTINELS = (
    *(-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999),
    *(-32767, -32768, -2147483647, -2147483648),
)
_HUGE = 1e19
ANY_VALUE = (-np.inf, np.inf)


@dataclass(frozen=True)
class Band:
    name: str
    year: int | None
    scale: float
    offset: float
    nodata: tuple[float, ...]
    date: datetime.date | None = None
    valid: tuple[float, float] = ANY_VALUE  # as stored
    units: str = ""
    has_classes: bool = False  # its values are codes, by the file's own account


@dataclass(frozen=True)
class RasterFile(ABC):
    path: str
    grid: Grid  # north up; its CRS is "" if the file declares none
    south_up: bool
    east_first: bool
    bands: tuple[Band, ...]

    @abstractmethod
    def stored(self, bands: Sequence[int], rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """A new array of a window as the file holds it, and the cells that the file's own mask hides."""

    def read(
        self, bands: Sequence[int], rows: slice, columns: slice, nodata: float | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A north-up window as float32 with NaN for nodata, and each cell's number of sentinels."""
        rows = _mirrored(rows, self.grid.rows) if self.south_up else rows
        columns = _mirrored(columns, self.grid.columns) if self.east_first else columns
        hashed = replace(self, path=hashed_input(self.path))
        with reading(self.path):
            stored, hidden = hashed.stored(bands, rows, columns)
        values, sentinels = _decoded(stored, hidden, [self.bands[band] for band in bands], nodata)
        flip = np.s_[..., :: -1 if self.south_up else 1, :: -1 if self.east_first else 1]
        return values[flip], None if sentinels is None else sentinels[flip]

    def require_shape(self, shape: tuple[int, ...]) -> None:
        if shape != (len(self.bands), *self.grid.shape):
            raise InputError(f"{self.path}: the file changed while it was being read. Run again.")


def north_up(crs: str, x: float, y: float, dx: float, dy: float, rows: int, columns: int) -> Grid:
    """The grid whose first stored cell has its outer corner at (x, y), for steps of either sign."""
    return Grid(crs, min(x, x + columns * dx), max(y, y + rows * dy), abs(dx), abs(dy), rows, columns)


@contextmanager
def reading(path: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # GDAL, HDF5, Zarr and their codecs each have errors of their own
        raise InputError(
            f"{path}: cannot be read as a raster ({error.__cause__ or error}). Check that it is a complete "
            "GeoTIFF, NetCDF, Zarr or other GDAL raster, and fetch it again if it was cut short."
        ) from error


def _mirrored(part: slice, length: int) -> slice:
    return slice(length - part.stop, length - part.start)


def _decoded(
    stored: np.ndarray, hidden: np.ndarray | None, bands: Sequence[Band], nodata: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    values = stored if stored.dtype == np.float32 else np.empty(stored.shape, np.float32)
    sentinels = None
    for index, band in enumerate(bands):
        layer = stored[index].astype(stored.dtype if stored.dtype in (np.float32, np.float64) else float, copy=False)
        if hidden is not None:
            layer[hidden[index]] = np.nan
        with np.errstate(over="ignore"):
            for value in (*band.nodata, nodata):
                if value is not None and not np.isnan(value):
                    layer[layer == layer.dtype.type(value)] = np.nan
        undeclared = _undeclared(layer, stored.dtype, band)
        if band.valid != ANY_VALUE:
            with np.errstate(over="ignore"):
                low, high = np.array(band.valid, layer.dtype)
            undeclared = (layer < low) | (layer > high) | (False if undeclared is None else undeclared)
        if undeclared is not None:
            layer[undeclared] = np.nan
            sentinels = undeclared.astype(np.int32) + (0 if sentinels is None else sentinels)
        if (band.scale, band.offset) != (1, 0):
            values[index] = layer.astype(float) * band.scale + band.offset
        elif values is not stored:
            values[index] = layer
    return values, sentinels


def _undeclared(layer: np.ndarray, dtype: np.dtype, band: Band) -> np.ndarray | None:
    """Where a layer holds a usual sentinel. Most hold none, which their range shows at little cost."""
    is_integer = dtype.kind in "iu"
    if is_integer and band.nodata and (band.scale, band.offset) != (1, 0):
        return None  # packed values use the whole range of their type
    ceiling = min(float(np.iinfo(dtype).max), _HUGE) if is_integer and dtype.itemsize > 1 else _HUGE
    if not (np.fmin.reduce(layer, axis=None) <= max(_SENTINELS) or np.fmax.reduce(layer, axis=None) >= ceiling):
        return None
    return np.isin(layer, np.array(_SENTINELS, layer.dtype)) | (layer >= ceiling) | (layer <= -_HUGE)
