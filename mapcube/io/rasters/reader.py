"""The raster reader: any raster, for any years, a window at a time on any grid."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import Field

from mapcube.geo.crs import resolve_crs
from mapcube.geo.grid import Grid
from mapcube.io.files import archived, expand, matches, short_name
from mapcube.io.rasters import placement, resample
from mapcube.io.rasters.archives import unpacked
from mapcube.io.rasters.ascii import is_ascii_grid, open_ascii
from mapcube.io.rasters.cf import is_cf, open_cf
from mapcube.io.rasters.file import Band, RasterFile
from mapcube.io.rasters.metadata import density_factor, without_stale_range
from mapcube.io.rasters.mosaic import Mosaic, assemble, enclosing, on_lattice, snapped
from mapcube.messages import InputError, Message, Note, Notes, counted, listing, routine

Resampling = Literal["auto", "nearest", "bilinear", "average", "mode", "sum"]
Units = Literal["auto", "count", "density"]

_MOST_CELLS = 2**20  # of a layer that is resampled at once; a larger job is cut in two
_MOST_VALUES = 2**23  # the same, over all layers
_NEAR_YEARS = 5  # a raster from no further away stands in as a matter of routine
_SIDECARS = (".xml", ".ovr", ".msk", ".prj", ".hdr", ".wld", ".tfw", ".tifw", ".pgw", ".jgw", ".blw", ".gri")


@dataclass(frozen=True)
class RasterSource:
    path: str  # "{year}" stands for a file per year, and a glob for a mosaic of tiles
    band: Annotated[int, Field(ge=1)] | None = None
    """Counted from 1. Needed when a file has several bands that are not years. In NetCDF or Zarr it picks one step
    of the third dimension."""
    variable: str | None = None
    """Needed when a NetCDF file or Zarr store has several gridded variables, or an archive several rasters."""
    resampling: Resampling = "auto"  # auto: average when the source is finer, else bilinear
    units: Units = "count"  # with "sum", a density per km2 becomes a count; "auto" goes by the file
    nodata: float | None = None
    """One more value that means "no data", as stored (before scale and offset)."""
    crs: str | None = None
    """For a file with none, such as "EPSG:32738". Without it, coordinates that could be degrees are taken as
    EPSG:4326."""
    clip_negative: bool = False  # with "sum", take even whole negative numbers as 0


@dataclass(frozen=True)
class Raster:
    """What is known of a raster without reading its values. It holds no open file, so it can be pickled."""

    source: RasterSource
    grid: Grid
    layer_of_year: tuple[int, ...]
    mosaics: tuple[Mosaic, ...]  # their layers, one after another, are the raster's
    per_km2: float = 0  # what turns a density into one per km2; 0 for anything else

    @property
    def paths(self) -> tuple[str, ...]:
        paths = (piece.file.path for mosaic in self.mosaics for piece in mosaic.pieces)
        return tuple(dict.fromkeys(inside[1] if (inside := archived(path)) else path for path in paths))

    @property
    def band(self) -> Band:
        """The first that is read."""
        return self.mosaics[0].pieces[0].band

    @property
    def layers(self) -> int:
        return sum(mosaic.layers for mosaic in self.mosaics)

    @property
    def recipe(self) -> object:
        """All that its values depend on, but for the content of its files."""
        return replace(self.source, path=""), [[piece.bands for piece in mosaic.pieces] for mosaic in self.mosaics]

    def read(self, grid: Grid, tally: dict[str, float] | None = None) -> tuple[np.ndarray, int]:
        """float32 (layers, rows, columns) with NaN for nodata, and the number of sentinels masked.

        The counts that `Mosaic.read` sets aside are added to `tally`, as a mean over the layers.
        """
        aside = defaultdict[str, float](float)
        parts = [self._read(mosaic, grid, aside) for mosaic in self.mosaics]
        sentinels = int(aside.pop("sentinels", 0))
        if tally is not None:
            tally.update({name: tally.get(name, 0) + total / self.layers for name, total in aside.items()})
        return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts), sentinels

    def _read(self, mosaic: Mosaic, grid: Grid, tally: defaultdict[str, float]) -> np.ndarray:
        source = self.source
        plan = resample.plan(mosaic.grid, grid, source.resampling) if all(grid.shape) else None
        if plan is None:
            return mosaic.blank(grid.shape)
        window = plan.window
        cells = max(window.rows * window.columns, grid.rows * grid.columns)
        if plan.apply and max(grid.shape) > 1 and cells > min(_MOST_CELLS, _MOST_VALUES // mosaic.layers):
            axis, halves = _halves(grid)
            return np.concatenate([self._read(mosaic, half, tally) for half in halves], axis=axis)
        counts = source.resampling == "sum"
        values, aside = mosaic.read(window, source.nodata, counts, source.clip_negative)
        if counts and self.per_km2:
            with np.errstate(invalid="ignore"):  # a cell beyond the outline of a world map has no area
                area = mosaic.grid.window(*window).cell_area_km2() * self.per_km2
                values *= area
                aside = {
                    name: by_cell if name == "sentinels" else np.nan_to_num(by_cell * area)
                    for name, by_cell in aside.items()
                }
        for name, by_cell in aside.items():
            tally[name] += _sum_on(grid, by_cell, mosaic.grid, window)
        return plan.apply(values) if plan.apply else values


def open_raster(source: RasterSource, years: Sequence[int], notes: Notes) -> Raster:
    """Finds the files and layers that serve these years. Reads metadata only."""
    for key, allowed in (("resampling", get_args(Resampling)), ("units", get_args(Units))):
        if getattr(source, key) not in allowed:
            raise InputError(f"{source.path}: {key} = {getattr(source, key)!r} is not one of {listing(allowed)}.")
    found: Notes = []
    opener = _file_per_year if "{year}" in source.path else _one_data_set
    mosaics, layer_of_year = opener(source, years, found)
    grid = native_grid(mosaics, short_name(source.path), found)
    per_km2 = _density(source, mosaics, found) if source.resampling == "sum" else 0
    notes.extend(dict.fromkeys(found))
    return Raster(source, grid, layer_of_year, tuple(mosaics), per_km2)


def _density(source: RasterSource, mosaics: Sequence[Mosaic], notes: Notes) -> float:
    """The factor of `Raster.per_km2`. The files decide, unless the config does."""
    what, units = short_name(source.path), sorted({piece.band.units for mosaic in mosaics for piece in mosaic.pieces})
    said = {factor: text for text in units if (factor := density_factor(text)) is not None}
    if len(said) > 1:
        raise InputError(
            f"{source.path}: its files differ in their units ({listing(map(repr, said.values()))}). Narrow the pattern "
            "in `path`, or convert them to one."
        )
    if not said:
        return float(source.units == "density")
    factor, text = said.popitem()
    if source.units == ("count" if factor else "density"):
        notes.append(
            Note(
                '{file}: was read as units = "{units}", but the file says that it holds {said!r}.',
                file=what,
                units=source.units,
                said=text,
                share=1,
                remedy=Message("Remove `units`, unless the file is wrong."),
            )
        )
        return float(source.units == "density")
    if factor and source.units == "auto":
        notes.append(
            routine("{file}: holds {said!r}, which was multiplied by the area of each cell.", file=what, said=text)
        )
    return factor


def held_years(source: RasterSource, years: Sequence[int]) -> list[int]:
    """The years that a raster has, or at least all of `years`. Empty if it is the same in every year."""
    if "{year}" in source.path:
        return sorted(_years_with_files(source.path, years))
    first = open_files(source.path, source, [])[0]
    return sorted(year for year in _bands_by_year(first, source.band) if year is not None)


def _one_data_set(source: RasterSource, years: Sequence[int], notes: Notes) -> tuple[list[Mosaic], tuple[int, ...]]:
    what = short_name(source.path)
    files = open_files(source.path, source, notes)
    held = [_bands_by_year(file, source.band) for file in files]
    for file, bands in zip(files, held, strict=True):
        if bands.keys() != held[0].keys():
            raise InputError(
                f"{file.path}: its years differ from those of {files[0].path}, so they make no mosaic. "
                "Narrow the pattern in `path`, or write {year} for a file per year."
            )
    available = [year for year in held[0] if year is not None]
    if not available:
        return [assemble(files, [(bands[None],) for bands in held], what, notes)], (0,) * len(years)
    used, layer_of_year = nearest_years(years, available, what, notes)
    return [assemble(files, [tuple(bands[year] for year in used) for bands in held], what, notes)], layer_of_year


def _file_per_year(source: RasterSource, years: Sequence[int], notes: Notes) -> tuple[list[Mosaic], tuple[int, ...]]:
    what = short_name(source.path)
    used, layer_of_year = nearest_years(years, _years_with_files(source.path, years), what, notes)
    mosaics = []
    for year in used:
        files = open_files(source.path.replace("{year}", str(year)), source, notes)
        mosaics.append(assemble(files, [(band_of(year, file, source.band),) for file in files], what, notes))
    return mosaics, layer_of_year


def _years_with_files(pattern: str, years: Sequence[int]) -> list[int]:
    def with_files(candidates: set[int]) -> list[int]:
        return [year for year in candidates if matches(pattern.replace("{year}", str(year)))]

    found = with_files(set(years))
    if not found or len(found) < len(set(years)):
        names = " ".join(matches(re.sub(r"\**(\{year\}\**)+", "*", pattern)))
        found += with_files({int(year) for year in re.findall(r"(?=((?:19|20)\d\d))", names)} - set(years))
    if not found:
        expand(pattern)  # raises, with near names
        raise InputError(f"{pattern}: no file has a year in place of {{year}}. Correct `path`.")
    return found


def nearest_years(
    years: Sequence[int], available: Sequence[int], what: str, notes: Notes
) -> tuple[list[int], tuple[int, ...]]:
    """The years to read, and which of them serves each year of the run. A tie goes to the earlier."""
    nearest = [min(available, key=lambda other: (abs(other - year), other)) for year in years]
    if swaps := [(year, other) for year, other in zip(years, nearest, strict=True) if other != year]:
        notes.append(
            Note(
                "{file}: lacks {years}, so the nearest was used ({swaps}).",
                file=what,
                years=counted(len(swaps), "year"),
                swaps=listing(Message("{other} for {year}", other=other, year=year) for year, other in swaps),
                share=0 if max(abs(year - other) for year, other in swaps) <= _NEAR_YEARS else None,
                remedy=Message("Add the years that it lacks, if it changes much."),
            )
        )
    used = sorted(set(nearest)) or [max(available)]
    return used, tuple(used.index(year) for year in nearest)


def open_files(pattern: str, source: RasterSource, notes: Notes) -> list[RasterFile]:
    return [open_file(path, source, notes) for path in raster_paths(pattern)]


def raster_paths(pattern: str) -> list[str]:
    """What a pattern finds, less the sidecars, unless it finds nothing else."""
    paths = expand(pattern)
    return [path for path in paths if not path.lower().endswith(_SIDECARS)] or paths


def open_file(path: str, source: RasterSource, notes: Notes) -> RasterFile:
    file: RasterFile
    path, variable = unpacked(path, source.variable)
    if is_cf(path):
        file = open_cf(path, variable)
    elif variable is not None:
        raise InputError(f"{path}: only NetCDF and Zarr have variables. Remove `variable`, or set `band`.")
    elif is_ascii_grid(path):
        file = open_ascii(path)
    else:
        from mapcube.io.rasters.gdal import open_gdal

        file = open_gdal(path)
    crs = resolve_crs(file.grid.crs, source.crs, file.grid.bounds, short_name(source.path), notes)
    return without_stale_range(replace(file, grid=replace(file.grid, crs=crs)), short_name(source.path), notes)


def _bands_by_year(file: RasterFile, band: int | None) -> dict[int | None, int]:
    """Year -> index of its band; the one key is None if the raster is static."""
    count, years = len(file.bands), [layer.year for layer in file.bands]
    choices = listing((f"{n} ({layer.name})" if layer.name else n for n, layer in enumerate(file.bands, 1)), 20)
    if band is not None:
        if not 1 <= band <= count:
            raise InputError(f"{file.path}: has no band {band}. Set `band` to one of {choices}.")
        return {None: band - 1}
    if len(set(years)) == count:
        return {year: index for index, year in enumerate(years)}
    if None in years:
        raise InputError(f"{file.path}: has {count} bands, which are not years. Set `band` to one of {choices}.")
    raise InputError(
        f"{file.path}: has several layers in {max(years, key=years.count)}. Give a covariate a `summary`, "
        f"reduce them to one a year, or set `band` to one of {choices}."
    )


def band_of(year: int, file: RasterFile, band: int | None) -> int:
    held = _bands_by_year(file, band)
    if None not in held and year not in held:
        raise InputError(
            f"{file.path}: is named for {year} but holds {listing(held)}. Rename it, or set `band` to use a "
            "layer whatever its date."
        )
    return held[None] if None in held else held[year]


def native_grid(mosaics: Sequence[Mosaic], what: str, notes: Notes) -> Grid:
    grids = [mosaic.grid for mosaic in mosaics]
    if all(on_lattice(grid, grids[0]) for grid in grids):
        return snapped(enclosing(grids))
    notes.append(routine("{file}: the layers are on different grids, and each is resampled from its own.", file=what))
    return grids[0]


def _halves(grid: Grid) -> tuple[int, tuple[Grid, Grid]]:
    """The axis of (layers, rows, columns) along which the grid is cut, and its two parts."""
    rows, columns = grid.shape
    if rows >= columns:
        half = rows // 2
        return 1, (grid.window(0, 0, half, columns), grid.window(half, 0, rows - half, columns))
    half = columns // 2
    return 2, (grid.window(0, 0, rows, half), grid.window(0, half, rows, columns - half))


def _sum_on(grid: Grid, cells: np.ndarray, source: Grid, window: placement.Window) -> float:
    """Counts a source cell for the tile that holds its centre, so that adjacent tiles count it once."""
    rows, columns = np.nonzero(cells)
    inside = placement.within(source, grid, rows + window.row, columns + window.column)
    return float(cells[rows[inside], columns[inside]].sum())
