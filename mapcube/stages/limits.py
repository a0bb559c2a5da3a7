"""[limits]: where transmission is possible, from a covariate such as temperature suitability."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from mapcube import downloads
from mapcube.burden.ensemble import sum_by
from mapcube.geo.grid import Tile
from mapcube.io.store import create_cube, load_arrays, save_arrays
from mapcube.io.tiles import write_tile
from mapcube.messages import InputError, Message, Note, counted, listing
from mapcube.population.limits import thresholds
from mapcube.runs.model import CUBE, VALUES, Layers, Pixels
from mapcube.runtime.cache import ARRAYS
from mapcube.stages.geography import Covariate, Mask
from mapcube.stages.sections import Section
from mapcube.stages.source_sections import DOWNLOAD, OWN_TABLE, Source
from mapcube.stages.sources import Reader, download
from mapcube.stages.stage import Context, Reading, Stage
from mapcube.stages.units import Census, Keys

_SHORT = 0.8  # limits that hold under this share of a unit's stated people are worth a warning


class PeopleAtRisk(Source):
    """How many people are at risk in each top-level unit. Nobody is in a unit that it lacks."""

    format: Literal["table", "annex"] = "table"
    """A "table" of `population_at_risk` by year, or the "annex" of WHO's estimates."""
    reference_year: int
    """The year to take, which should be that of the population raster."""

    keys_of: ClassVar = {"table": OWN_TABLE - {"level"}, "annex": DOWNLOAD}


class Limits(Section):
    """The limits of transmission, made from a covariate. See docs/guides/population.md."""

    covariate: str
    """The name in [covariates]. Its mean over the years is higher where transmission is more likely."""
    above: float = 0.0
    """Nobody is at risk where that mean is this or less."""
    people_at_risk: PeopleAtRisk | None = None
    """Narrows each top-level unit's limits to its highest pixels that hold this many people."""


@dataclass(frozen=True)
class _Stated:
    people: np.ndarray  # by top-level unit
    year: int


class LimitsStage(Stage):
    name, sections, in_check = "limits", {"limits": Limits}, True

    def contradictions(self, section: Limits, covariates: Mapping[str, Covariate], mask: Mask) -> Iterator[str]:
        if mask.limits:
            yield "limits: [mask] has `limits` too. Keep one of them"
        if section.covariate not in covariates:
            yield f'limits.covariate: [covariates] has no "{section.covariate}". Add it'

    def read(self, reading: Reading, section: Limits, keys: Keys) -> _Stated | None:
        if not (table := section.people_at_risk):
            return None
        reader, name = Reader(keys, reading.notes), "population_at_risk"
        if table.format == "annex":
            frame = download(downloads.read_annex_estimates, table, reading.notes)
        else:
            frame = reader.table(table, [name])
        rows = reader.keyed(frame, table).dropna(subset=name)
        rows = rows[rows["year"] == table.reference_year]
        if rows.empty:
            raise InputError(f"{table.path}: has no {name} for {table.reference_year}. Change `reference_year`.")
        people = rows.set_index("unit_id")[name].reindex(keys.by_level[0]).fillna(0)
        return _Stated(people.to_numpy(), table.reference_year)

    def run(
        self, context: Context, section: Limits, stated: _Stated | None, pixels: Pixels, census: Census
    ) -> tuple[Pixels, Census]:
        zones, top, covariate = pixels.zones, census.hierarchy.levels[0], pixels.covariates[section.covariate]
        t = int(np.abs(np.array(context.years) - stated.year).argmin()) if stated else 0
        given = replace(pixels, covariates={})
        entry = context.cache.entry("limits", given, covariate, section.above, stated, top.of_leaf, t)
        limited = replace(pixels, limits=Layers(entry.name, (0,) * len(context.years)))
        if not entry.is_complete:
            context.will_compute(["limits"])
            least = np.full(len(top), np.nextafter(section.above, np.inf))
            if stated:
                found = context.workers.map(
                    "Ranking pixels", _pieces, zones.tiles(), pixels=given, covariate=covariate, t=t
                )
                leaf, value, people = map(np.concatenate, zip(*found, strict=True))
                least = np.maximum(least, thresholds(top.of_leaf[leaf], value, people, stated.people))
            entry.begin()
            create_cube(entry.path / CUBE, zones.grid, context.years[:1], (1, zones.chunk_size), {VALUES: {}})
            by_leaf = top.spread(least, np.inf)
            shared = {"pixels": limited, "covariate": covariate, "least": by_leaf, "cube": entry.path / CUBE}
            within = np.zeros(census.at_risk.shape)
            for leaves, sums in context.workers.map("Limits", _limit_tile, zones.tiles(), **shared):
                within[leaves] += sums
            save_arrays(entry.path / ARRAYS, {"within": within})
            entry.finish()
        within = load_arrays(entry.path / ARRAYS)["within"] * (top.of_leaf >= 0)[:, None]
        if stated and len(short := np.flatnonzero((held := top.total(within)[:, t]) < _SHORT * stated.people)):
            places = (
                Message("{unit} {share:.0%}", unit=top.label(unit), share=held[unit] / stated.people[unit])
                for unit in short
            )
            note = Note(
                "limits: in {units} the pixels with {covariate} above {least:g} hold only part of the stated people "
                "at risk: {places}.",
                units=counted(len(short), "unit"),
                covariate=section.covariate,
                least=section.above,
                places=listing(places),
            )
            context.notes.append(note)
        masked = census.masked | top.spread(stated.people == 0, False)[:, None] if stated else census.masked
        return limited, replace(census, at_risk=within * ~masked, masked=masked)


def _values(tile: Tile, pixel: np.ndarray, pixels: Pixels, covariate: Layers) -> np.ndarray:
    """The covariate's mean over the years. A gap is lower than any value."""
    mean = covariate.read(pixels.zones.root, tile, pixel, slice(None)).mean(axis=0, dtype=float)
    return np.nan_to_num(mean, nan=-np.inf)


def _pieces(tile: Tile, pixels: Pixels, covariate: Layers, t: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    pieces = pixels.zones.coverage(tile)
    people = pixels.people(tile, pieces, slice(t, t + 1))[0][0]
    return pieces.polygon, _values(tile, pieces.pixel, pixels, covariate), people


def _limit_tile(
    tile: Tile, pixels: Pixels, covariate: Layers, least: np.ndarray, cube: Path
) -> tuple[np.ndarray, np.ndarray]:
    """A pixel on a border is within the limits if it is so for any of its units. Gives those within them by leaf."""
    pieces, grid = pixels.zones.coverage(tile), pixels.zones.tile_grid(tile)
    inside = np.zeros(grid.rows * grid.columns, np.float32)
    inside[pieces.pixel[_values(tile, pieces.pixel, pixels, covariate) >= least[pieces.polygon]]] = 1
    write_tile(cube, VALUES, tile, inside.reshape(1, *grid.shape))
    leaves, leaf = np.unique(pieces.polygon, return_inverse=True)
    return leaves, sum_by(leaf, pixels.people(tile, pieces)[1]).T
