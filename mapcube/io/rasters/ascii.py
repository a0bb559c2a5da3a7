"""Esri ASCII grids, parsed here because GDAL reads NA as 0 and does not notice a row that is too short."""

import gzip
import io
import json
import os
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from mapcube.geo.grid import Grid
from mapcube.io.files import locate, members, read_bytes
from mapcube.io.rasters.file import Band, RasterFile, reading
from mapcube.messages import InputError

_SUFFIXES = (".asc", ".txt", ".agr", ".grd")
_KEYS = (
    "ncols",
    "nrows",
    "xllcorner",
    "yllcorner",
    "xllcenter",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
)
_MISSING = ("na", "n/a", "null", "*")


@dataclass(frozen=True)
class AsciiFile(RasterFile):
    def stored(self, bands: Sequence[int], rows: slice, columns: slice) -> tuple[np.ndarray, None]:
        values = np.empty((1, rows.stop - rows.start, columns.stop - columns.start))
        width, seen = self.grid.columns, 0
        with closing(_lines(self.path)) as lines:
            for line, words in lines:
                if words[0].lower() in _KEYS:
                    continue
                start, seen = seen, seen + len(words)
                if seen <= rows.start * width:
                    continue
                # A row may be wrapped over several lines.
                row, column = np.divmod(np.arange(start, seen), width)
                inside = (row >= rows.start) & (row < rows.stop) & (column >= columns.start) & (column < columns.stop)
                numbers = [_number(words[index], line, self.path) for index in np.flatnonzero(inside)]
                values[0, row[inside] - rows.start, column[inside] - columns.start] = numbers
                if seen >= rows.stop * width:
                    return values, None
        raise InputError(f"{self.path}: the file changed while it was being read. Run again.")


def is_ascii_grid(path: str) -> bool:
    if not path.lower().removesuffix(".gz").endswith(_SUFFIXES):
        return False
    with reading(path), closing(_lines(path)) as lines:
        return next((words[0].lower() in _KEYS for _, words in lines), False)


def open_ascii(path: str) -> AsciiFile:
    """Reads the header, and counts the values: one too few or too many would shift all that follow."""
    header, count = {}, 0
    with reading(path):
        for line, words in _lines(path):
            if words[0].lower() in _KEYS:
                header[words[0].lower()] = _number(words[-1], line, path)
            else:
                count += len(words)
        grid = _grid(header, path)
    if count != grid.rows * grid.columns:
        raise InputError(
            f"{path}: holds {count:,} values, but its header says {grid.rows:,} rows of {grid.columns:,}. "
            "Check that it is complete, and that spaces separate the values."
        )
    return AsciiFile(path, grid, False, False, (Band("", None, 1, 0, (header.get("nodata_value", np.nan),)),))


def _grid(header: dict[str, float], path: str) -> Grid:
    dx, dy = (header.get(key, header.get("cellsize", np.nan)) for key in ("dx", "dy"))
    west = header.get("xllcorner", header.get("xllcenter", np.nan) - dx / 2)
    south = header.get("yllcorner", header.get("yllcenter", np.nan) - dy / 2)
    rows, columns = header.get("nrows", 0), header.get("ncols", 0)
    if not (np.isfinite(west + south + dx + dy + rows + columns) and min(dx, dy, rows, columns) > 0):
        raise InputError(f"{path}: its header is incomplete. Give it ncols, nrows, xllcorner, yllcorner and cellsize.")
    sidecars = [file for file in members(path) if os.path.splitext(file)[1].lower() == ".prj"]
    crs = read_bytes(sidecars[0]).decode("utf-8-sig", errors="replace") if sidecars else ""
    return Grid(crs, west, south + rows * dy, dx, dy, int(rows), int(columns))


def _lines(path: str) -> Generator[tuple[int, list[str]], None, None]:
    """The number and the words of each line that has any."""
    system, name = locate(path)
    with system.open(name) as stored:
        file: Any = gzip.GzipFile(fileobj=stored) if path.lower().endswith(".gz") else stored
        encoding = json.detect_encoding(file.read(4))
        file.seek(0)
        for line, text in enumerate(io.TextIOWrapper(file, encoding, errors="replace"), 1):
            if words := text.replace("\x1a", " ").split():
                yield line, words


def _number(word: str, line: int, path: str) -> float:
    try:
        return np.nan if word.lower() in _MISSING else float(word.replace(",", "."))
    except ValueError:
        raise InputError(
            f"{path}, line {line}: {word!r} is not a number. Correct it, or write the NODATA_value."
        ) from None
