"""Files that lie on one lattice, read as one raster that repeats every 360 degrees."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mapcube.geo.grid import Grid
from mapcube.io.rasters.file import Band, RasterFile
from mapcube.io.rasters.placement import Window, column_shifts
from mapcube.messages import InputError, Notes, counted, routine

_ROUNDING = 0.01  # of a pixel, over the whole extent: what writing a corner or a step in few digits costs


@dataclass(frozen=True)
class Piece:
    file: RasterFile
    bands: tuple[int, ...]
    row: int
    column: int

    @property
    def band(self) -> Band:
        return self.file.bands[self.bands[0]]


@dataclass(frozen=True)
class Mosaic:
    grid: Grid
    pieces: tuple[Piece, ...]

    @property
    def layers(self) -> int:
        return len(self.pieces[0].bands)

    def read(
        self, window: Window, nodata: float | None, counts: bool, clip_negative: bool
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Values with NaN off the files, and what was set aside in each cell, over all layers.

        That is the number of "sentinels" and, of `counts`, the size of "negative" ones and of those "hidden" by
        an earlier file's.
        """
        values, aside = None, defaultdict[str, np.ndarray](lambda: np.zeros(window.shape))
        for piece in self.pieces:
            for shift in column_shifts(self.grid, window.column, window.column + window.columns):
                rows, to_rows = _shared(piece.row, piece.file.grid.rows, window.row, window.rows)
                columns, to_columns = _shared(
                    piece.column + shift, piece.file.grid.columns, window.column, window.columns
                )
                if rows.start >= rows.stop or columns.start >= columns.stop:
                    continue
                part, masked = piece.file.read(piece.bands, rows, columns, nodata)
                if counts and np.fmin.reduce(part, axis=None) < 0:
                    if not clip_negative:
                        _refuse_negative_codes(part, piece, rows.start, columns.start)
                    aside["negative"][to_rows, to_columns] -= np.fmin(part, 0).sum(axis=0)
                    part[part < 0] = 0
                if masked is not None:
                    aside["sentinels"][to_rows, to_columns] += masked
                if values is None and part.shape[1:] == window.shape:
                    values = part
                    continue
                values = self.blank(window.shape) if values is None else values
                place = values[:, to_rows, to_columns]
                free = np.isnan(place)
                if counts and not free.all():
                    free |= (place == 0) & (part > 0)  # a country's file often has 0 beyond its border
                    hidden = (place > 0) & (part > 0) & ~np.isclose(place, part, rtol=1e-4)
                    aside["hidden"][to_rows, to_columns] += np.where(hidden, part, 0).sum(axis=0)
                np.copyto(place, part, where=free)
        return self.blank(window.shape) if values is None else values, aside

    def blank(self, shape: tuple[int, int]) -> np.ndarray:
        return np.full((self.layers, *shape), np.nan, np.float32)


def assemble(files: Sequence[RasterFile], bands: Sequence[tuple[int, ...]], what: str, notes: Notes) -> Mosaic:
    """The mosaic of these bands of each file."""
    first = files[0]
    for file in files:
        if not on_lattice(file.grid, first.grid):
            raise InputError(
                f"{file.path}: its CRS, pixel size or alignment differs from that of {first.path}, so they "
                "make no mosaic. Narrow the pattern in `path`, or merge the files with gdalwarp."
            )
    whole = enclosing([file.grid for file in files])
    pieces = [Piece(file, chosen, *_corner(file.grid, whole)) for file, chosen in zip(files, bands, strict=True)]
    _check_overlaps(pieces, what, notes)
    return Mosaic(snapped(whole), tuple(pieces))


def on_lattice(grid: Grid, other: Grid) -> bool:
    west, south, east, north = grid.bounds
    row, column = _corner(grid, other)
    edges = np.array([other.north - north, other.north - south, west - other.west, east - other.west])
    expected = [row, row + grid.rows, column, column + grid.columns]
    misfit = np.abs(edges / [other.dy, other.dy, other.dx, other.dx] - expected).max()
    return grid.crs == other.crs and bool(misfit <= _ROUNDING)


def enclosing(grids: Sequence[Grid]) -> Grid:
    """The part of the first grid's lattice that holds them all."""
    starts = np.array([_corner(grid, grids[0]) for grid in grids])
    start, stop = starts.min(axis=0), (starts + np.array([grid.shape for grid in grids])).max(axis=0)
    return grids[0].window(*start.tolist(), *(stop - start).tolist())


def snapped(grid: Grid) -> Grid:
    """The grid with round steps and corners, if it is within rounding of having them."""
    west, dx = _snapped_axis(grid.west, grid.dx, grid.columns)
    north, dy = _snapped_axis(grid.north, -grid.dy, grid.rows)
    return replace(grid, west=west, north=north, dx=dx, dy=-dy)


def _snapped_axis(start: float, step: float, length: int) -> tuple[float, float]:
    for numerator, denominator in ((round(step), 1), (1, round(1 / step)), (round(step * 3600), 3600)):
        if not (numerator and denominator):
            continue
        exact = numerator / denominator
        drift = (step - exact) * length
        if abs(exact / step - 1) > 1e-4 or abs(drift / step) > _ROUNDING:
            continue
        # Either the corners or the centres of cells may be the round numbers.
        corner = round(2 * start / exact) * numerator / (2 * denominator) + 0.0
        misfit = max(abs(start - corner), abs(start - corner + drift))
        return corner if misfit <= _ROUNDING * abs(step) else start, exact
    return start, step


def _corner(grid: Grid, within: Grid) -> tuple[int, int]:
    return round((within.north - grid.north) / within.dy), round((grid.west - within.west) / within.dx)


def _shared(start: int, length: int, window_start: int, window_length: int) -> tuple[slice, slice]:
    """The cells common to a file and a window along one axis, as each of them numbers them."""
    first, stop = max(start, window_start), min(start + length, window_start + window_length)
    return slice(first - start, stop - start), slice(first - window_start, stop - window_start)


def _check_overlaps(pieces: Sequence[Piece], what: str, notes: Notes) -> None:
    starts = np.array([(piece.row, piece.column) for piece in pieces])
    stops = starts + np.array([piece.file.grid.shape for piece in pieces])
    overlapping = 0
    for index, piece in enumerate(pieces):
        twins = ((starts[:index] == starts[index]) & (stops[:index] == stops[index])).all(axis=1)
        if twins.any():
            raise InputError(
                f"{piece.file.path}: covers the same area as {pieces[twins.argmax()].file.path}, so they are "
                "not tiles of a mosaic. Narrow the pattern in `path`, or write {year} for a file per year."
            )
        overlapping += bool(((starts[:index] < stops[index]) & (stops[:index] > starts[index])).all(axis=1).any())
    if overlapping:
        notes.append(
            routine(
                "{file}: {files} overlapped others; where several have a value, that of the first by name is used, "
                "though a count of 0 gives way.",
                file=what,
                files=counted(overlapping, "file"),
            )
        )


def _refuse_negative_codes(values: np.ndarray, piece: Piece, first_row: int, first_column: int) -> None:
    """A whole number is likely a code, whereas resampling leaves fractions."""
    if not len(codes := np.argwhere((values < 0) & (values == np.round(values)))):
        return
    layer, row, column = codes[0]
    grid, value = piece.file.grid, values[layer, row, column]
    raise InputError(
        f"{piece.file.path}: band {piece.bands[layer] + 1} holds {value:.9g} at "
        f"x = {grid.x[first_column + column]:.7g}, y = {grid.y[first_row + row]:.7g}, but a count cannot be "
        "negative. If that marks missing data, set `nodata` to the stored value; or set clip_negative = true "
        "to count every negative value as nobody."
    )
