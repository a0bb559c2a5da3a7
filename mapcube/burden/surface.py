"""Every member's surface on one chunk, a cache-sized block at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mapcube.burden.ensemble import Chunk, Ensemble
from mapcube.burden.raking import Factors
from mapcube.kernels.pixels import MOST_ETA, Array, Kernels, Link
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


class Surface:
    """`region` and `raking_unit` are by leaf, with -1 for none. `capped` holds a log link at or below Imax."""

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
        self._live = np.flatnonzero((self._region >= 0) & chunk.at_risk.any(axis=0))
        self._years = len(chunk.at_risk)
        self._members = next(iter(ensembles.values())).latent.shape[2]
        self._block = max(kernels.block_values // self._members, 16)
        self._imax = np.zeros(len(chunk.leaf), np.float32)
        self._predictors = {}
        for number in np.unique(self._region[self._live]):
            self._imax[self._region == number] = ensembles[number].imax
            own = self._live[self._region[self._live] == number]
            self._predictors[number] = _Predictor(ensembles[number], chunk, own, capped, kernels)

    def sketches(self) -> Iterator[tuple[int, Sketch]]:
        """Each raking unit's unraked surface, weighted by the cases that its people would have at Imax."""
        kernels = self._kernels
        live = self._live[self._unit[self._live] >= 0]
        live = live[np.argsort(self._unit[live], kind="stable")]
        units, starts = np.unique(self._unit[live], return_index=True)
        for unit, own in zip(units, np.split(live, starts[1:]), strict=False):
            sums = kernels.empty_sketch(self._years, self._members)
            for start in range(0, len(own), self._block):
                pieces = own[start : start + self._block]
                capacity = kernels.put(self._chunk.at_risk[:, pieces] * self._imax[pieces])
                for year, q in enumerate(self._predict(pieces)):
                    kernels.add_to_sketch(sums, year, q, capacity[year, :])
            yield int(unit), Sketch.trimmed(kernels.get(sums))

    def summarise(self, factors: Factors | None) -> Summary:
        """Pixel summaries and every zone's sums, from one pass."""
        kernels, xp = self._kernels, self._kernels.xp
        pixels, zones = (
            np.unique(of_piece[self._live]) for of_piece in (self._chunk.pixel, self._chunk.zone)
        )
        incidence = np.empty((2 + len(QUANTILES), self._years, len(pixels)), np.float32)
        sums = np.zeros((len(zones), self._years, self._members + 1))
        for pieces, own_pixels, pixel in self._blocks():
            own_zones, zone = np.unique(self._chunk.zone[pieces], return_inverse=True)
            summing, merging = kernels.zones(zone), kernels.pixels(pixel)
            people, imax = kernels.put(self._chunk.at_risk[:, pieces]), kernels.put(self._imax[pieces])
            threshold, capacity = STABLE_INCIDENCE / PER_PEOPLE / imax, people * imax
            weight = kernels.put(self._pixel_weights(pieces, pixel))
            by_zone, by_pixel = [], []
            for year, q in enumerate(self._raked(pieces, factors)):
                by_zone.append(kernels.zonal_sums(summing, q, capacity[year, :], threshold, people[year, :]))
                by_pixel.append(kernels.summarise(kernels.merge(merging, q, weight[year, :])))
            sums[np.searchsorted(zones, own_zones)] += kernels.get(xp.stack(by_zone, axis=1))
            incidence[:, :, np.searchsorted(pixels, own_pixels)] = kernels.get(xp.stack(by_pixel, axis=1))
        return Summary(pixels, incidence, zones, sums[..., :-1], sums[..., -1])

    def members(self, factors: Factors | None) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """Pixels, a year, and their incidence as (pixels, members)."""
        kernels = self._kernels
        for pieces, own_pixels, pixel in self._blocks():
            merging, weight = kernels.pixels(pixel), kernels.put(self._pixel_weights(pieces, pixel))
            for year, q in enumerate(self._raked(pieces, factors)):
                yield own_pixels, year, kernels.get(kernels.merge(merging, q, weight[year, :]))

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Whole pixels at a time: their pieces by region, the pixels, and each piece's place among those."""
        live, chunk = self._live, self._chunk
        pixel, leaf = chunk.pixel[live], chunk.leaf[live]
        lowest_leaf = np.full(pixel.max(initial=0) + 1, np.iinfo(np.int32).max)
        np.minimum.at(lowest_leaf, pixel, leaf)
        live = live[np.lexsort((pixel, lowest_leaf[pixel]))]  # so that a block touches few leaves
        starts = np.flatnonzero(np.diff(chunk.pixel[live], prepend=-1))
        for pieces in np.split(live, starts[self._block :: self._block]) if len(live) else []:
            pieces = pieces[np.argsort(self._region[pieces], kind="stable")]
            pixels, place, counts = np.unique(chunk.pixel[pieces], return_inverse=True, return_counts=True)
            order = np.argsort(-counts, kind="stable")
            yield pieces, pixels[order], np.argsort(order)[place]

    def _pixel_weights(self, pieces: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """(years, pieces): what takes a piece's q to its share of its pixel's incidence."""
        people = self._chunk.at_risk[:, pieces]
        total = np.array([np.bincount(pixel, own) for own in people])[:, pixel]
        return (PER_PEOPLE * self._imax[pieces] * (people / np.where(total > 0, total, 1))).astype(np.float32)

    def _predict(self, pieces: np.ndarray) -> Iterator[Array]:
        region = self._region[pieces]
        parts = [self._predictors[number].years(pieces[region == number]) for number in np.unique(region)]
        for blocks in zip(*parts, strict=True):
            yield blocks[0] if len(blocks) == 1 else self._kernels.xp.concat(blocks)

    def _raked(self, pieces: np.ndarray, factors: Factors | None) -> Iterator[Array]:
        if factors is None:
            yield from self._predict(pieces)
            return
        kernels = self._kernels
        units, place = np.unique(self._unit[pieces], return_inverse=True)
        unit = kernels.put(place)
        scale, power = (kernels.put(own.transpose(1, 0, 2)) for own in factors.of(units))
        for year, q in enumerate(self._predict(pieces)):
            yield kernels.rake(q, unit, scale[year, ...], power[year, ...])


class _Predictor:
    """One region's members on its `pieces` of a chunk."""

    def __init__(
        self, ensemble: Ensemble, chunk: Chunk, pieces: np.ndarray, capped: bool, kernels: Kernels
    ) -> None:
        self._kernels, self._blend, self._pieces = kernels, ensemble.blend, pieces
        self._link = Link(ensemble.bounded, 0.0 if capped and not ensemble.bounded else MOST_ETA)
        latent, slopes = ensemble.latent, len(chunk.covariates)
        varies = np.array([len(values) > 1 for values in chunk.covariates], bool)
        self._static = np.ones((len(pieces), 1 + (~varies).sum()), np.float32)  # with the intercept's column
        self._varying = np.empty((len(chunk.at_risk), varies.sum(), len(pieces)), np.float32)
        for column, k in enumerate(np.flatnonzero(~varies)):
            self._static[:, 1 + column] = chunk.covariates[k][0, pieces]
        for column, k in enumerate(np.flatnonzero(varies)):
            np.take(chunk.covariates[k], pieces, axis=1, out=self._varying[:, column])
        static_slopes = latent[:, np.r_[0, 1 + np.flatnonzero(~varies)]]
        if not ensemble.bounded:
            static_slopes[:, 0] -= np.log(ensemble.imax)
        self._static_slopes = kernels.put(static_slopes)
        self._varying_slopes = kernels.put(latent[:, 1 + np.flatnonzero(varies)])

        rows, weights, start = np.empty((len(pieces), 0), int), np.empty((len(pieces), 0)), 1 + slopes
        if ensemble.mesh is not None:
            triangle, weights = ensemble.mesh.locate(chunk.points[pieces])
            rows, start = start + ensemble.mesh.triangles[triangle], start + len(ensemble.mesh.nodes)
        if ensemble.group is not None:
            rows = np.column_stack([rows, start + ensemble.group[chunk.leaf[pieces]]])
            weights = np.column_stack([weights, np.ones(len(pieces))])
        used = np.flatnonzero(np.bincount(rows.ravel()))
        self._rows, self._weights = np.searchsorted(used, rows), weights.astype(np.float32)
        self._effects = kernels.put(latent[:, used])

    def years(self, pieces: np.ndarray) -> Iterator[Array]:
        kernels, own = self._kernels, np.searchsorted(self._pieces, pieces)
        static, rows, weights = (
            kernels.put(whole[own]) for whole in (self._static, self._rows, self._weights)
        )
        varying = kernels.put(self._varying.take(own, axis=2))
        steady: dict[int, Array] = {}
        for year, blend in enumerate(self._blend):
            steady = {
                fit: steady[fit]
                if fit in steady
                else kernels.steady(
                    static, self._static_slopes[fit, ...], rows, weights, self._effects[fit, ...]
                )
                for fit in np.flatnonzero(blend).tolist()
            }
            fits = [(float(blend[fit]), eta, self._varying_slopes[fit, ...]) for fit, eta in steady.items()]
            yield kernels.surface(varying[year, ...].T, fits, self._link)
