"""Every member's curve at every pixel: the seasonal cube, and the sums that give the admin units theirs.

The cube's chunks are parts of the run's tiles, since a pixel costs far more here than in a map of incidence.
"""

import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from mapcube.geo.grid import Tile, on_sphere
from mapcube.geo.zones import Coverage
from mapcube.io.files import short_name
from mapcube.io.rasters import Raster
from mapcube.io.store import consolidate, create_cube, load_arrays, save_arrays
from mapcube.io.tiles import write_tile
from mapcube.messages import InputError, Message, Note, Notes
from mapcube.quantities.variables import (
    MONTHLY_INCIDENCE,
    PER_PEOPLE,
    QUANTILE_METHOD,
    SEASONALITY_INDEX,
    SEASONS,
    SHARES,
    Variable,
)
from mapcube.runs.format import SEASONAL_CUBE
from mapcube.runs.model import Model, Pixels
from mapcube.runtime.cache import ARRAYS, arrays_of
from mapcube.seasonality.summaries import Grading, summarise
from mapcube.stages.seasonality.config import Seasonality
from mapcube.stages.seasonality.departures import leaf_factors
from mapcube.stages.seasonality.fitting import SeasonalFit
from mapcube.stages.seasonality.sampling import Monthly, at_pixels, dependencies_of, require_incidence
from mapcube.stages.stage import Context
from mapcube.stages.units import Census

_LONGEST_SIDE, _SHORTEST_SIDE = 64, 16  # of a chunk, in pixels
_CURVES = 50_000  # held at once
_LAST_YEAR = slice(-1, None)
# A unit's curve is its pixels' weighted by cases. Failing those, people at risk decide, then all people, then area.
_FALLBACKS = np.array([1e-30, 1e-50, 1e-70])
_UNGRADED = ("seasons", "seasonality_index", "seasonality_index_deviation")


@dataclass(frozen=True)
class Mapped:
    """Its entry has the cube and, by leaf, `curves` (leaves, 12, members).

    With incidence it has `cases` too, the people at risk `counted` in those, whether any pixel's is `known`,
    and the fields of the map's `Grading`.
    """

    entry: str
    has_incidence: bool


@dataclass(frozen=True)
class _Pass:
    folder: Path
    pixels: Pixels
    fitted: SeasonalFit
    factors: str  # the entry with each leaf's departure
    rasters: list[Monthly | None]  # None for a covariate that the model does not use
    incidence: Raster | Model | None
    masked: np.ndarray  # by leaf, in the last year
    members: int
    error_threshold: float

    @property
    def side(self) -> int:
        size = self.pixels.zones.chunk_size
        return next((side for side in range(_LONGEST_SIDE, _SHORTEST_SIDE - 1, -1) if size % side == 0), size)

    def scratch(self, chunk: Tile) -> Path:
        return self.folder / "ungraded" / f"{chunk[0]}-{chunk[1]}.npz"

    def pieces(self, chunk: Tile) -> tuple[Tile, Coverage]:
        zones = self.pixels.zones
        tile = chunk[0] * self.side // zones.chunk_size, chunk[1] * self.side // zones.chunk_size
        pieces = zones.coverage(tile)
        in_chunk = (self.chunks_of(tile, pieces) == chunk).all(axis=1)
        return tile, Coverage(*(column[in_chunk] for column in pieces))

    def chunks_of(self, tile: Tile, pieces: Coverage) -> np.ndarray:
        zones = self.pixels.zones
        return np.column_stack(np.divmod(zones.on_grid(tile, pieces.pixel), zones.grid.columns)) // self.side

    def write(self, chunk: Tile, pixel: np.ndarray, found: dict[str, np.ndarray]) -> None:
        """`pixel` is numbered on the whole grid."""
        grid = self.pixels.zones.grid
        row, column = np.divmod(pixel, grid.columns)
        for name, values in found.items():
            block = np.full((*values.shape[:-1], *grid.tile_grid(chunk, self.side).shape), np.nan, np.float32)
            block[..., row % self.side, column % self.side] = values
            write_tile(self.folder / SEASONAL_CUBE, name, chunk, block)


@dataclass
class _Sums:
    """Of one chunk."""

    leaves: np.ndarray
    by_leaf: dict[str, np.ndarray]
    highest: float
    tallies: dict[str, Counter[str]]  # by raster


def write_maps(
    context: Context,
    section: Seasonality,
    pixels: Pixels,
    census: Census,
    incidence: Raster | Model | None,
    rasters: dict[str, Monthly],
    fitted: SeasonalFit,
) -> Mapped:
    columns = len(section.covariate_names) - len(section.covariates)
    used = {term // (fitted.design.lags + 1) - columns for term in fitted.terms}
    needed = [raster if k in used else None for k, raster in enumerate(rasters.values())]
    pixels, masked = replace(pixels, covariates={}), census.with_malaria.masked[:, -1]
    factors, threshold = leaf_factors(context, fitted, len(masked)), section.error_threshold
    people = pixels.zones.entry, pixels.population, pixels.limits, pixels.scaling, masked
    burden = (
        (incidence.entries, incidence.years) if isinstance(incidence, Model) else dependencies_of(context, incidence)
    )
    covariates = [dependencies_of(context, raster) for raster in needed]
    entry = context.cache.entry("seasonmaps", factors, covariates, people, burden, threshold)
    if not entry.is_complete:
        entry.begin()
        job = _Pass(entry.path, pixels, fitted, factors, needed, incidence, masked, context.members, threshold)
        entry.finish(notes=_make(context, job))
    context.notes += entry.facts["notes"]
    return Mapped(entry.name, incidence is not None)


def _make(context: Context, job: _Pass) -> Notes:
    zones = job.pixels.zones
    _create(job, context.years[-1])
    sizes = dict(pair for tile in zones.tiles() for pair in _chunks_in(job, tile))
    chunks = sorted(sizes, key=lambda chunk: (-sizes[chunk], chunk))  # the largest first, so that workers end together
    totals: dict[str, np.ndarray] = {}
    highest, tallies = 0.0, defaultdict[str, Counter[str]](Counter)
    for sums in context.workers.map("Seasonal maps", _map_chunk, chunks, job=job):
        for name, by_leaf in sums.by_leaf.items():
            totals.setdefault(name, np.zeros((len(job.masked), *by_leaf.shape[1:])))[sums.leaves] += by_leaf
        for path, tally in sums.tallies.items():
            tallies[path].update(tally)
        highest = max(highest, sums.highest)
    if job.incidence:
        stored = [load_arrays(job.scratch(chunk)) for chunk in chunks]
        ungraded = {name: np.concatenate([of_chunk[name] for of_chunk in stored]) for name in _UNGRADED}
        grading = Grading.of(ungraded, highest)
        list(context.workers.map("Seasonality index", _grade_chunk, chunks, job=job, grading=grading))
        totals |= {"highest_incidence": np.array(highest), "quartiles": grading.quartiles}
    shutil.rmtree(job.folder / "ungraded")
    consolidate(job.folder / SEASONAL_CUBE)
    save_arrays(job.folder / ARRAYS, totals)
    return [note.about(short_name(path)) for path in tallies for note in _gaps(path, tallies[path], job.incidence)]


def _chunks_in(job: _Pass, tile: Tile) -> list[tuple[Tile, int]]:
    """The chunks of a tile, with the number of pieces in each."""
    chunks, counts = np.unique(job.chunks_of(tile, job.pixels.zones.coverage(tile)), axis=0, return_counts=True)
    return [((row, column), count) for (row, column), count in zip(chunks.tolist(), counts.tolist(), strict=True)]


def _create(job: _Pass, year: int) -> None:
    """Create the cube. A store has variables of one shape, so those without months are made apart and moved in."""

    def attributes(variables: dict[str, Variable]) -> dict[str, dict[str, str]]:
        return {name: variable._asdict() for name, variable in variables.items()}

    path, apart, grid = job.folder / SEASONAL_CUBE, job.folder / "ungraded", job.pixels.zones.grid
    monthly, planar = (SHARES | MONTHLY_INCIDENCE, SEASONS | SEASONALITY_INDEX) if job.incidence else (SHARES, SEASONS)
    about = {"members": job.members, "quantile_method": QUANTILE_METHOD} | ({"year": year} if job.incidence else {})
    create_cube(path, grid, range(1, 13), (12, job.side), attributes(monthly), about, "month")
    create_cube(apart, grid, None, (1, job.side), attributes(planar))
    for name in planar:
        (apart / name).rename(path / name)


def _map_chunk(chunk: Tile, job: _Pass) -> _Sums:
    zones, tallies = job.pixels.zones, defaultdict[str, Counter[str]](Counter)
    tile, pieces = job.pieces(chunk)
    pixel, place = np.unique(zones.on_grid(tile, pieces.pixel), return_inverse=True)
    leaves, leaf = np.unique(pieces.polygon, return_inverse=True)
    cells = np.divmod(pixel, zones.grid.columns)
    covariates = np.full((12, len(pixel), len(job.rasters)), np.nan)
    for k, raster in enumerate(job.rasters):
        if raster:
            covariates[..., k] = at_pixels(raster, zones.grid, *cells, tallies[raster.source.path])
    incidence = _incidence(job, tile, pieces, pixel, tallies)
    people, at_risk = (by_year[0].astype(float) for by_year in job.pixels.people(tile, pieces, _LAST_YEAR))
    at_risk *= ~job.masked[pieces.polygon]
    fallback = _FALLBACKS @ [at_risk, people, pieces.fraction]
    exposed, anybody = (
        sparse.csc_array((weights, (leaf, place)), shape=(len(leaves), len(pixel))) for weights in (at_risk, fallback)
    )
    rate = np.zeros((len(pixel), 1)) if incidence is None else np.nan_to_num(incidence).astype(float) / PER_PEOPLE
    points, factors = on_sphere(*zones.grid.lonlat(pixel)), arrays_of(zones.root, job.factors)["factors"]
    of_pixel = (fallback / np.bincount(place, fallback)[place]).astype(np.float32)
    curves, parts = np.zeros((len(leaves), 12, job.members)), []
    for start in range(0, len(pixel), step := max(_CURVES // job.members, 1)):
        block, piece = slice(start, start + step), np.flatnonzero((start <= place) & (place < start + step))
        by_piece = job.fitted.surface(points[block], covariates[:, block])[:, place[piece] - start]
        by_piece *= factors[:, pieces.polygon[piece]]
        by_piece /= by_piece.sum(axis=0)
        to_pixels = sparse.csr_array((of_pixel[piece], (place[piece] - start, np.arange(len(piece)))))
        shares = np.stack([to_pixels @ share for share in by_piece])
        parts.append(summarise(shares, None if incidence is None else incidence[block], job.error_threshold))
        to_leaves = sparse.eye_array(len(leaves), format="csc")[:, leaf[piece]]
        weight = at_risk[piece, None] * rate[place[piece]] + fallback[piece, None]
        for month, share in enumerate(by_piece):
            curves[:, month] += to_leaves @ (share * weight)
    found = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    job.write(chunk, pixel, {name: values for name, values in found.items() if name not in SEASONALITY_INDEX})
    if incidence is None:
        return _Sums(leaves, {"curves": curves}, 0.0, dict(tallies))
    save_arrays(job.scratch(chunk), {"pixel": pixel} | {name: found[name] for name in _UNGRADED})
    known = np.isfinite(incidence[:, 0])
    by_leaf = {"cases": exposed @ rate, "counted": exposed @ known, "known": anybody @ known}
    return _Sums(leaves, {"curves": curves, **by_leaf}, PER_PEOPLE * float(rate.mean(axis=1).max()), dict(tallies))


def _incidence(
    job: _Pass, tile: Tile, pieces: Coverage, pixel: np.ndarray, tallies: dict[str, Counter[str]]
) -> np.ndarray | None:
    """(pixels, members or 1), with NaN where it is not known."""
    zones, source = job.pixels.zones, job.incidence
    if isinstance(source, Raster):
        cells = np.divmod(pixel, zones.grid.columns)
        values = at_pixels(source, zones.grid, *cells, tallies[source.source.path], fill=False).T
        require_incidence(values, source)
        return values
    if source is None:
        return None
    values = np.full((len(pixel), job.members), np.nan, np.float32)
    modelled = Coverage(*(column[source.by_leaf["region"][pieces.polygon] >= 0] for column in pieces))
    if len(modelled.pixel):
        year = slice(len(source.years) - 1, len(source.years))
        values[np.searchsorted(pixel, zones.on_grid(tile, modelled.pixel))] = 0
        surface = source.surface(source.pixels.chunk(tile, modelled, source.by_leaf["masked"], year), "cpu", year)
        for in_tile, _, members in surface.members(source.raking_factors(year)):
            values[np.searchsorted(pixel, zones.on_grid(tile, in_tile))] = members
    return values


def _grade_chunk(chunk: Tile, job: _Pass, grading: Grading) -> None:
    stored = load_arrays(job.scratch(chunk))
    job.write(chunk, stored["pixel"], grading.graded(stored))


def _gaps(path: str, tally: Counter[str], incidence: Raster | Model | None) -> Iterator[Note]:
    """Notes of what one raster lacks, to follow its name."""
    if tally["unfilled"] == tally["values"]:
        raise InputError(f"{path}: it has no value in any admin unit. Check its `crs` and `nodata`.")
    if tally["sentinels"]:
        yield Note("took values such as -9999 as undeclared nodata.")
    if not (gaps := tally["filled"] + tally["unfilled"]):
        return
    if isinstance(incidence, Raster) and path == incidence.source.path:
        yield Note(
            "no value at {gaps:,} of {total:,} pixels in admin units, which have no seasonality index and add no "
            "cases to their units' months.",
            gaps=gaps,
            total=tally["values"],
        )
        return
    how = Message("from nearby pixels")
    if far := tally["unfilled"]:
        how = Message("from nearby pixels, or with the sites' mean for the {far:,} with none near", far=far)
    yield Note(
        "no value at {gaps:,} of {total:,} pixel-months in admin units; filled {how}.",
        gaps=gaps,
        total=tally["values"],
        how=how,
    )
