"""The job of each route: a disaggregation of one year's counts, or a geostatistical model of all years' surveys."""

from dataclasses import dataclass

import numpy as np

from mapcube.disaggregation.model import Layout, Regression
from mapcube.disaggregation.observations import Observations
from mapcube.disaggregation.predictor import Pieces
from mapcube.disaggregation.settings import Settings
from mapcube.geo.hierarchy import Hierarchy
from mapcube.prevalence.geostatistics import Geostatistics
from mapcube.runs.model import Pixels, mesh_in, stored_mesh
from mapcube.runtime.cache import arrays_of
from mapcube.stages.maps.jobs import Drawn
from mapcube.stages.maps.surveys.sampling import Sampled
from mapcube.stats.hyper import Spread
from mapcube.stats.laplace import Fit, Posterior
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
    settings: Settings
    seed: int
    members: int
    totals: np.ndarray | None  # (top-level units, members) for the bootstrap

    @property
    def observed(self) -> int:
        return int((~self.observations.standby).sum())

    @property
    def from_posterior(self) -> bool:
        return self.settings.uncertainty == "posterior"

    def load(self) -> Regression:
        zones, parts = self.pixels.zones, []
        years = slice(self.year_index, self.year_index + 1)
        masked = np.broadcast_to(self.masked[:, None], (len(self.masked), years.stop))
        for tile in zones.tiles(self.informing):
            chunk = self.pixels.chunk(tile, zones.coverage(tile, self.informing), masked, years)
            covariates = np.array(chunk.covariates, np.float32).reshape(-1, len(chunk.leaf)).T
            own = (zones.on_grid(tile, chunk.pixel), chunk.leaf, chunk.at_risk[0], covariates, chunk.points)
            parts.append([column[chunk.at_risk[0] > 0] for column in own])
        pixel, *columns = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((pixel, columns[0]))  # the same for any tiling
        layout = arrays_of(zones.root, self.layout)
        shared = Layout(mesh_in(layout), layout.get("group"), self.imax, float(layout.get("diameter", 0)))
        return Regression(Pieces(*(column[order] for column in columns)), self.observations, shared, self.settings)

    def estimates(self, loaded: Regression, fit: Fit, posterior: Posterior) -> list[tuple[str, float, float]]:
        rng = stream(self.seed, "estimates", self.region, self.year)
        return loaded.estimates(fit, posterior, list(self.pixels.covariates), rng)

    def draw(self, loaded: Regression, posterior: Posterior, spread: Spread | None, members: list[int]) -> Drawn:
        hierarchy = Hierarchy.from_arrays(arrays_of(self.pixels.zones.root, self.pixels.zones.entry))
        latent, failed = [], 0
        for member in members:
            rng = stream(self.seed, "member", self.region, self.year, member)
            if spread:
                mode = posterior.draw(spread.draw(rng), rng)
            elif self.totals is None:
                raise ValueError("The bootstrap has no totals to refit to.")
            else:
                mode = loaded.bootstrap(posterior, hierarchy, self.totals[:, member % self.totals.shape[1]], rng)
            latent.append(mode.point.latent)
            failed += not mode.converged
        return {"latent": np.array(latent, np.float32).T}, failed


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
    from_posterior = True

    @property
    def observed(self) -> int:
        return int(self.informing[self.sampled.leaf].sum())

    def load(self) -> Geostatistics:
        mesh = stored_mesh(self.sampled.zones.root, self.layout)
        return Geostatistics(self.sampled.surveys.select(self.informing[self.sampled.leaf]), mesh, self.knots)

    def estimates(self, loaded: Geostatistics, fit: Fit, posterior: Posterior) -> list[tuple[str, float, float]]:
        return loaded.estimates(fit, posterior, self.covariates)

    def draw(self, loaded: Geostatistics, posterior: Posterior, spread: Spread | None, members: list[int]) -> Drawn:
        drawn, failed = loaded.draw(posterior, spread or posterior.hyperparameters(), members, self.seed, self.region)
        return vars(drawn), failed
