"""Every member's surface on one chunk, a cache-sized block at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mapcube.burden.ensemble import Chunk, Ensemble, sum_by
from mapcube.burden.prediction import Predictor
from mapcube.burden.raking import Factors
from mapcube.kernels.pixels import Array, Kernels
from mapcube.kernels.sketch import Sketch
from mapcube.variables import PER_PEOPLE, QUANTILES, STABLE_INCIDENCE


@dataclass(frozen=True)
class Summary:
    """What one pass over a chunk gives. Pixels with nobody at risk in any year are left out."""

    pixel: np.ndarray
    incidence: np.ndarray  # (mean, sd and the quantiles; years; pixels)
    zone: np.ndarray
    cases: np.ndarray  # (zones, years, members)
    stable: np.ndarray  # (zones, years): people at stable risk


@dataclass(frozen=True)
class _Block:
    """Whole pixels, from the most divided to the least."""

    pixels: np.ndarray
    sites: np.ndarray  # by region
    pixel_of_site: np.ndarray
    pieces: np.ndarray
    site_of_piece: np.ndarray


class Surface:
    """`region` and `raking_unit` are by leaf, with -1 for none. `capped` holds a log link at or below Imax.

    Pieces of one pixel that share a region, an iid effect and a raking unit have the same incidence. It is
    worked out for the first of them, their site.
    """

    def __init__(
        self,
        chunk: Chunk,
        ensembles: Mapping[int, Ensemble],
        region: np.ndarray,
        raking_unit: np.ndarray,
        capped: bool,
        kernels: Kernels,
    ) -> None:
        self._chunk, self._kernels = chunk, kernels
        self._region, self._unit = region[chunk.leaf], raking_unit[chunk.leaf]
        self._years = len(chunk.at_risk)
        self._members = next(iter(ensembles.values())).latent.shape[2]
        self._block = max(kernels.block_values // self._members, 16)
        self._imax, group = np.zeros(len(chunk.leaf), np.float32), np.zeros(len(chunk.leaf), int)
        for number, ensemble in ensembles.items():
            own = self._region == number
            self._imax[own] = ensemble.imax
            group[own] = 0 if ensemble.group is None else ensemble.group[chunk.leaf[own]]

        live = np.flatnonzero((self._region >= 0) & chunk.at_risk.any(axis=0))
        pixel, lowest_leaf = (
            chunk.pixel[live],
            np.full(chunk.pixel.max() + 1, np.iinfo(np.int32).max, np.int32),
        )
        np.minimum.at(lowest_leaf, pixel, chunk.leaf[live])
        # Pixels go by leaf, so that a block touches few leaves.
        keys = np.array([group[live], self._unit[live], self._region[live], pixel, lowest_leaf[pixel]])
        order = np.lexsort(keys)
        is_site = np.diff(keys[:, order], prepend=-2).any(axis=0)
        self._live = live[order]
        self._site = self._live[np.flatnonzero(is_site)[np.cumsum(is_site) - 1]]  # of each live piece
        sites = np.sort(self._live[is_site])
        self._predictors = {
            number: Predictor(ensembles[number], chunk, sites[self._region[sites] == number], capped, kernels)
            for number in np.unique(self._region[sites])
        }

    def sketches(self) -> Iterator[tuple[int, Sketch]]:
        """Each raking unit's unraked surface, weighted by the cases that its people would have at Imax."""
        kernels, unit = self._kernels, self._unit[self._live]
        order = np.argsort(unit, kind="stable")[(unit < 0).sum() :]
        units, starts = np.unique(unit[order], return_index=True)
        for number, own in zip(units, np.split(order, starts[1:]), strict=False):
            sums = kernels.empty_sketch(self._years, self._members)
            for block in self._blocks(own):
                capacity = kernels.put(self._people(block) * self._imax[block.sites])
                for year, q in enumerate(self._predict(block.sites)):
                    kernels.add_to_sketch(sums, year, q, capacity[year, :])
            yield int(number), Sketch.trimmed(kernels.get(sums))

    def summarise(self, factors: Factors | None) -> Summary:
        """Pixel summaries and every zone's sums, from one pass."""
        kernels, xp, chunk = self._kernels, self._kernels.xp, self._chunk
        zones = np.unique(chunk.zone[self._live])
        pixels, incidence = [np.empty(0, int)], [np.empty((2 + len(QUANTILES), self._years, 0), np.float32)]
        sums = np.zeros((len(zones), self._years, self._members + 1))
        for block in self._blocks(np.arange(len(self._live))):
            own_zones, zone = np.unique(chunk.zone[block.pieces], return_inverse=True)
            summing, merging = kernels.zones(zone, block.site_of_piece), kernels.pixels(block.pixel_of_site)
            people = kernels.put(chunk.at_risk.take(block.pieces, axis=1))
            imax, weight = kernels.put(self._imax[block.pieces]), kernels.put(self._pixel_weights(block))
            threshold, capacity = STABLE_INCIDENCE / PER_PEOPLE / imax, people * imax
            by_zone, by_pixel = [], []
            for year, q in enumerate(self._raked(block.sites, factors)):
                by_zone.append(kernels.zonal_sums(summing, q, capacity[year, :], threshold, people[year, :]))
                by_pixel.append(kernels.summarise(kernels.merge(merging, q, weight[year, :])))
            sums[np.searchsorted(zones, own_zones)] += kernels.get(xp.stack(by_zone, axis=1))
            pixels.append(block.pixels)
            incidence.append(kernels.get(xp.stack(by_pixel, axis=1)))
        return Summary(np.hstack(pixels), np.concatenate(incidence, axis=2), zones, sums[..., :-1], sums[..., -1])

    def members(self, factors: Factors | None) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """Pixels, a year, and their incidence as (pixels, members)."""
        kernels = self._kernels
        for block in self._blocks(np.arange(len(self._live))):
            merging, weight = kernels.pixels(block.pixel_of_site), kernels.put(self._pixel_weights(block))
            for year, q in enumerate(self._raked(block.sites, factors)):
                yield block.pixels, year, kernels.get(kernels.merge(merging, q, weight[year, :]))

    def _blocks(self, chosen: np.ndarray) -> Iterator[_Block]:
        """Of these live pieces, in which those of one pixel come together."""
        starts = np.flatnonzero(np.diff(self._chunk.pixel[self._live[chosen]], prepend=-1))
        for own in np.split(chosen, starts[self._block :: self._block]) if len(chosen) else []:
            own = own[np.argsort(self._region[self._live[own]], kind="stable")]
            pieces = self._live[own]
            is_site = pieces == self._site[own]
            sites = pieces[is_site]
            pixels, place, counts = np.unique(self._chunk.pixel[sites], return_inverse=True, return_counts=True)
            order = np.argsort(-counts, kind="stable")
            yield _Block(pixels[order], sites, np.argsort(order)[place], pieces, np.cumsum(is_site) - 1)

    def _people(self, block: _Block) -> np.ndarray:
        """(years, sites) at risk."""
        return sum_by(block.site_of_piece, self._chunk.at_risk.take(block.pieces, axis=1)).astype(np.float32)

    def _pixel_weights(self, block: _Block) -> np.ndarray:
        """(years, sites): what takes a site's q to its share of its pixel's incidence."""
        people = self._people(block)
        total = sum_by(block.pixel_of_site, people).take(block.pixel_of_site, axis=1)
        return (PER_PEOPLE * self._imax[block.sites] * (people / np.maximum(total, 1e-300))).astype(np.float32)

    def _predict(self, sites: np.ndarray) -> Iterator[Array]:
        region = self._region[sites]
        parts = [self._predictors[number].years(sites[region == number]) for number in np.unique(region)]
        for blocks in zip(*parts, strict=True):
            yield blocks[0] if len(blocks) == 1 else self._kernels.xp.concat(blocks)

    def _raked(self, sites: np.ndarray, factors: Factors | None) -> Iterator[Array]:
        if factors is None:
            yield from self._predict(sites)
            return
        kernels = self._kernels
        units, place = np.unique(self._unit[sites], return_inverse=True)
        unit = kernels.put(place)
        scale, power = (kernels.put(own.transpose(1, 0, 2)) for own in factors.of(units))
        for year, q in enumerate(self._predict(sites)):
            yield kernels.rake(q, unit, scale[year, ...], power[year, ...])
