"""The job of each route: a disaggregation of one year's counts or of all years', or a model of surveys."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mapcube.disaggregation.joint import JointRegression
from mapcube.disaggregation.model import Layout, Regression
from mapcube.disaggregation.observations import Observations
from mapcube.disaggregation.predictor import Pieces
from mapcube.disaggregation.settings import MapSettings
from mapcube.disaggregation.sweep import YearlyPieces
from mapcube.geo.hierarchy import Hierarchy
from mapcube.kernels.devices import Device, kernels_for
from mapcube.prevalence.geostatistics import Geostatistics
from mapcube.runs.model import Pixels, mesh_in, stored_mesh
from mapcube.runtime.cache import arrays_of
from mapcube.stages.maps.jobs import Base, Drawn, Sampler
from mapcube.stages.maps.surveys.sampling import Sampled
from mapcube.stats import laplace
from mapcube.stats.batched import marginal
from mapcube.stats.batched.members import Members
from mapcube.stats.batched.refits import Refits
from mapcube.stats.streams import stream


@dataclass(frozen=True)
class CountsJob:
    region: str
    year: int
    year_index: int
    pixels: Pixels
    layout: str
    informing: np.ndarray
    masked: np.ndarray
    observations: Observations
    imax: float
    settings: MapSettings
    seed: int
    members: int
    totals: np.ndarray | None  # (top-level units, members) for the bootstrap

    @property
    def observed(self) -> Mapping[int | None, int]:
        return {self.year: int((~self.observations.standby).sum())}

    def load(self) -> Regression:
        years = slice(self.year_index, self.year_index + 1)
        masked = np.broadcast_to(self.masked[:, None], (len(self.masked), years.stop))
        found = _pieces(self.pixels, self.informing, masked, years)
        covariates = np.array(found.covariates, np.float32).reshape(-1, len(found.leaf)).T
        pieces = Pieces(found.leaf, found.people[0], covariates, found.points)
        return Regression(pieces, self.observations, _layout(self), self.settings)

    def fit(self, loaded: Regression) -> Base:
        fitted, seconds = _timed(lambda: laplace.fit(loaded.model))
        posterior, rng = laplace.Posterior(loaded.model, fitted), stream(self.seed, "estimates", self.region, self.year)
        estimates = loaded.estimates(fitted, posterior, list(self.pixels.covariates), rng)
        spread = posterior.hyperparameters() if self.settings.uncertainty == "posterior" else None
        return Base(fitted, spread, [(self.year, *estimate) for estimate in estimates], seconds)

    def sampler(self, loaded: Regression, base: Base, device: Device) -> Sampler:
        kernels = kernels_for(device)

        def streams(batch: list[int]) -> list[np.random.Generator]:
            return [stream(self.seed, "member", self.region, self.year, member) for member in batch]

        if spread := base.spread:
            members = Members(loaded.model, base.fit)
            return lambda batch: _drawn(*loaded.draw(members, spread, streams(batch), kernels))
        if (totals := self.totals) is None:
            raise ValueError("The bootstrap has no totals to refit to.")
        hierarchy = Hierarchy.from_arrays(arrays_of(self.pixels.zones.root, self.pixels.zones.entry))
        refits = Refits(loaded.model, base.fit, loaded.pulled(kernels))

        def bootstrap(batch: list[int]) -> Drawn:
            drawn = zip(totals.take(batch, axis=1, mode="wrap").T, streams(batch), strict=True)
            latent, converged = refits.modes([loaded.thinned(hierarchy, *member) for member in drawn])
            return _drawn(latent.T, np.empty(0), converged)

        return bootstrap


@dataclass(frozen=True)
class JointJob:
    region: str
    years: tuple[int, ...]
    pixels: Pixels
    layout: str
    informing: np.ndarray
    masked: np.ndarray  # by leaf and year
    observations: dict[int, Observations]
    imax: float
    settings: MapSettings
    seed: int
    members: int

    year = None

    @property
    def observed(self) -> Mapping[int | None, int]:
        return {year: int((~of_year.standby).sum()) for year, of_year in self.observations.items()}

    def load(self) -> JointRegression:
        pieces = _pieces(self.pixels, self.informing, self.masked, slice(None))
        return JointRegression(pieces, self.years, self.observations, _layout(self), self.settings)

    def fit(self, loaded: JointRegression) -> Base:
        fitted, seconds = _timed(lambda: marginal.fit(loaded.model, stream(self.seed, "joint fit", self.region)))
        estimates = loaded.estimates(fitted, Members(loaded.model, fitted), list(self.pixels.covariates))
        return Base(fitted, marginal.hyperparameter_posterior(loaded.model, fitted), estimates, seconds)

    def sampler(self, loaded: JointRegression, base: Base, device: Device) -> Sampler:
        members = Members(loaded.model, base.fit)
        spread = base.spread or marginal.hyperparameter_posterior(loaded.model, base.fit)

        def draw(batch: list[int]) -> Drawn:
            rngs = [stream(self.seed, "joint member", self.region, member) for member in batch]
            return _drawn(*loaded.draw(members, spread, rngs, kernels_for(device)))

        return draw


@dataclass(frozen=True)
class SurveysJob:
    region: str
    sampled: Sampled
    covariates: tuple[str, ...]
    layout: str
    informing: np.ndarray
    knots: np.ndarray
    seed: int
    members: int

    year = None

    @property
    def observed(self) -> Mapping[int | None, int]:
        return {None: int(self.informing[self.sampled.leaf].sum())}

    def load(self) -> Geostatistics:
        mesh = stored_mesh(self.sampled.zones.root, self.layout)
        return Geostatistics(self.sampled.surveys.select(self.informing[self.sampled.leaf]), mesh, self.knots)

    def fit(self, loaded: Geostatistics) -> Base:
        fitted, seconds = _timed(lambda: laplace.fit(loaded.model))
        posterior = laplace.Posterior(loaded.model, fitted)
        estimates = loaded.estimates(fitted, posterior, self.covariates)
        return Base(fitted, posterior.hyperparameters(), [(None, *estimate) for estimate in estimates], seconds)

    def sampler(self, loaded: Geostatistics, base: Base, device: Device) -> Sampler:
        posterior = laplace.Posterior(loaded.model, base.fit)
        spread = base.spread or posterior.hyperparameters()

        def draw(batch: list[int]) -> Drawn:
            drawn, failed = loaded.draw(posterior, spread, batch, self.seed, self.region)
            return vars(drawn), failed

        return draw


def _pieces(pixels: Pixels, leaves: np.ndarray, masked: np.ndarray, years: slice) -> YearlyPieces:
    """The pieces of these leaves that have people at risk, in an order that is the same for any tiling."""
    zones, parts = pixels.zones, []
    for tile in zones.tiles(leaves):
        chunk = pixels.chunk(tile, zones.coverage(tile, leaves), masked, years)
        columns = (zones.on_grid(tile, chunk.pixel), chunk.leaf, chunk.points.T, chunk.at_risk, *chunk.covariates)
        peopled = np.flatnonzero(chunk.at_risk.any(axis=0))
        parts.append([values.take(peopled, axis=-1) for values in columns])

    def joined() -> np.ndarray:
        """The next column, whose parts are freed: a region's covariates may fill much of a worker's memory."""
        return np.concatenate([part.pop(0) for part in parts], axis=-1)

    pixel, leaf = joined(), joined()
    order = np.lexsort((pixel, leaf))
    points, people, *covariates = (joined().take(order, axis=-1) for _ in range(len(parts[0])))
    return YearlyPieces(leaf[order], people, covariates, np.ascontiguousarray(points.T))


def _layout(job: CountsJob | JointJob) -> Layout:
    stored = arrays_of(job.pixels.zones.root, job.layout)
    return Layout(mesh_in(stored), stored.get("group"), job.imax, float(stored.get("diameter", 0)))


def _drawn(latent: np.ndarray, detail: np.ndarray, converged: np.ndarray) -> Drawn:
    arrays = {"latent": latent} | ({"detail": detail} if detail.size else {})
    return {name: values.astype(np.float32) for name, values in arrays.items()}, int((~converged).sum())


def _timed(fit: Callable[[], laplace.Fit]) -> tuple[laplace.Fit, float]:
    start = time.thread_time()
    return fit(), round(time.thread_time() - start, 3)
