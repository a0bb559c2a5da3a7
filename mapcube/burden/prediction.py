"""One region's members, predicted and blended on part of a chunk."""

from collections.abc import Iterator

import numpy as np

from mapcube.burden.ensemble import Chunk, Ensemble, detail_of
from mapcube.kernels.conversions import mean_prevalence
from mapcube.kernels.pixels import MOST_ETA, Array, Kernels, Link
from mapcube.kernels.sketch import LEAST_ODDS
from mapcube.stats.fields.mesh import edge_weights


class Predictor:
    """`sites` are pieces of the chunk, in rising order. `capped` holds a log link at or below Imax."""

    def __init__(self, ensemble: Ensemble, chunk: Chunk, sites: np.ndarray, capped: bool, kernels: Kernels) -> None:
        self._kernels, self._sites = kernels, sites
        self._route, self._imax, self._leaf = ensemble.cartographic, float(ensemble.imax), chunk.leaf
        self._factors, self._most = ensemble.factors, 1.0 if capped or ensemble.bounded else None
        self._blend = [{fit: float(row[fit]) for fit in np.flatnonzero(row).tolist()} for row in ensemble.blend]
        self._link = Link(ensemble.bounded, 0.0 if capped and not ensemble.bounded else MOST_ETA)
        latent, slopes = ensemble.latent, len(chunk.covariates)
        varies = np.array([len(values) > 1 for values in chunk.covariates], bool)
        self._static = np.ones((len(sites), 1 + (~varies).sum()), np.float32)  # with the intercept's column
        self._varying = [chunk.covariates[k] for k in np.flatnonzero(varies).tolist()]
        for column, k in enumerate(np.flatnonzero(~varies).tolist()):
            self._static[:, 1 + column] = chunk.covariates[k][0, sites]
        static_slopes = latent[:, np.r_[0, 1 + np.flatnonzero(~varies)]]
        if not ensemble.bounded:
            static_slopes[:, 0] -= np.log(ensemble.imax)
        self._static_slopes = kernels.put(static_slopes)
        self._varying_slopes = kernels.put(latent[:, 1 + np.flatnonzero(varies)])

        rows, weights, start = np.empty((len(sites), 0), int), np.empty((len(sites), 0)), 1 + slopes
        if ensemble.mesh is not None:
            triangle, weights = ensemble.mesh.locate(chunk.points[sites])
            rows, start = start + ensemble.mesh.triangles[triangle], start + len(ensemble.mesh.nodes)
        if ensemble.cartographic:
            rows = np.column_stack([rows, start + detail_of(chunk.points[sites])])
            weights = np.column_stack([weights, np.ones(len(sites))])
        elif ensemble.group is not None:
            rows = np.column_stack([rows, start + ensemble.group[chunk.leaf[sites]]])
            weights = np.column_stack([weights, np.ones(len(sites))])
        used = np.flatnonzero(np.bincount(rows.ravel()))
        rows, effects = np.searchsorted(used, rows), latent[:, used]
        if ensemble.mesh is not None and ensemble.detail is not None:
            edges, place = np.unique(ensemble.mesh.edges[1][triangle], return_inverse=True)
            rows = np.column_stack([rows, len(used) + place.reshape(-1, 3)])
            weights = np.column_stack([weights, edge_weights(weights[:, :3])])
            detail = np.broadcast_to(ensemble.detail[:, edges], (len(latent), len(edges), latent.shape[2]))
            effects = np.concatenate([effects, detail], axis=1)
        self._rows, self._weights, self._effects = rows, weights.astype(np.float32), kernels.put(effects)

    def years(self, sites: np.ndarray) -> Iterator[tuple[Array, Array | None]]:
        """Year by year, as (sites, members): incidence as a share of Imax, and PfPR if the region models that."""
        kernels, route = self._kernels, self._route
        if route is None:
            surfaces = (kernels.surface(*terms, self._link) for terms in self._terms(sites))
            yield from ((q, None) for q in self._multiplied(surfaces, sites))
            return
        variance = kernels.put(route.noise_sd.astype(np.float32) ** 2)
        ratio = np.ones((1, len(self._blend))) if route.ratio is None else route.ratio[self._leaf[sites]]
        scale = kernels.put((ratio.T[..., None] / self._imax).astype(np.float32))
        yearly = kernels.put(np.zeros((len(self._blend), 1), np.float32) if route.yearly is None else route.yearly)
        for year, terms in enumerate(self._terms(sites)):
            prevalence = mean_prevalence(kernels.blended_eta(*terms) + yearly[year, ...], variance, kernels.xp)
            yield route.curve.incidence(prevalence, kernels.xp) * scale[year, ...], prevalence

    def _multiplied(self, surfaces: Iterator[Array], sites: np.ndarray) -> Iterator[Array]:
        """Each year's surface times its members' factors."""
        if self._factors is None:
            return surfaces
        kernels, xp = self._kernels, self._kernels.xp
        rows, place = np.unique(np.searchsorted(self._factors.leaves, self._leaf[sites]), return_inverse=True)
        factors, row = kernels.put(self._factors.values[rows].transpose(1, 0, 2)), kernels.put(place)
        return (
            xp.clip(q * xp.take(factors[year, ...], row, axis=0), LEAST_ODDS, self._most)
            for year, q in enumerate(surfaces)
        )

    def _terms(self, sites: np.ndarray) -> Iterator[tuple[Array, list[tuple[float, Array, Array]]]]:
        """Each year's covariates, and the weight, steady part and slopes of each fit that it blends."""
        kernels, place = self._kernels, np.searchsorted(self._sites, sites)
        static, rows, weights = (kernels.put(whole[place]) for whole in (self._static, self._rows, self._weights))
        gathered = np.empty((len(self._blend), len(self._varying), len(sites)), np.float32)
        for k, values in enumerate(self._varying):
            gathered[:, k] = values.take(sites, axis=1)
        varying = kernels.put(gathered)
        steady: dict[int, Array] = {}
        for year, blend in enumerate(self._blend):
            steady = {
                fit: steady[fit]
                if fit in steady
                else kernels.steady(static, self._static_slopes[fit, ...], rows, weights, self._effects[fit, ...])
                for fit in blend
            }
            fits = [(blend[fit], eta, self._varying_slopes[fit, ...]) for fit, eta in steady.items()]
            yield varying[year, ...], fits
