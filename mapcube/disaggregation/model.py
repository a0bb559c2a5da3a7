"""One region's regression for one year: its priors, likelihood, fit and members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from mapcube.disaggregation.cells import Cells
from mapcube.disaggregation.observations import Observations, resample
from mapcube.disaggregation.predictor import Pieces
from mapcube.disaggregation.settings import MapSettings
from mapcube.disaggregation.sweep import Sweep
from mapcube.geo.hierarchy import Hierarchy
from mapcube.kernels.pixels import Kernels
from mapcube.stats import laplace
from mapcube.stats.batched.members import Members
from mapcube.stats.effects import Coefficients, Effect, Independent, Matern, consecutive
from mapcube.stats.fields.detail import Detail
from mapcube.stats.fields.mesh import Mesh
from mapcube.stats.hyper import Spread
from mapcube.stats.likelihoods import CensoredNormal, Likelihood, NegativeBinomial, Poisson, Terms, Weighted
from mapcube.stats.priors import Hyperprior, NormalKappaTau, PenalisedMatern, PenalisedSd

_SD_WITHOUT_WIDTH = 0.1  # when no observation's bounds differ
PATCHINESS = PenalisedSd(above=0.5, probability=0.1)


@dataclass(frozen=True)
class Layout:
    """What all of a region's fits share."""

    mesh: Mesh | None
    group: np.ndarray | None  # each leaf's iid effect
    imax: float  # per person-year
    diameter: float  # km


class Regression:
    """The latent vector is the intercept, the slopes, the field at the mesh's nodes, then the iid effects."""

    def __init__(self, pieces: Pieces, observations: Observations, layout: Layout, settings: MapSettings) -> None:
        if settings.uncertainty == "posterior":
            observations = observations.select(np.flatnonzero(~observations.standby))
        self.observations, self._settings = observations, settings
        imax = layout.imax if settings.link == "bounded" else None
        self._detail = None if layout.mesh is None else Detail(layout.mesh)
        cells = Cells.of(pieces.leaf, pieces.points, layout.mesh, observations.leaves.sum(axis=0) > 0)
        self._sweep = Sweep(pieces, cells, layout.group, {0: observations.leaves}, imax)
        people = observations.leaves @ np.bincount(pieces.leaf, pieces.people, observations.leaves.shape[1])
        slopes = pieces.covariates.shape[1]
        effects, names = effects_of(slopes, observations.count.sum(), people.sum(), layout, settings)
        self._hyperparameters = [name for of_effect in names for name in of_effect]
        likelihood = likelihood_of(observations, ~observations.standby, settings)
        if likelihood.hyperprior.start:
            self._hyperparameters.append("overdispersion")
        self.model = laplace.LatentModel(effects, self._sweep, likelihood)

    def estimates(
        self,
        fitted: laplace.Fit,
        posterior: laplace.Posterior,
        covariates: Sequence[str],
        rng: np.random.Generator,
    ) -> list[tuple[str, float, float]]:
        """(term, estimate, sd) of the coefficients, then of the hyperparameters on their natural scale."""
        terms = ["intercept", *covariates]
        mean, sd = posterior.mean(rng, pulled=self.pulled(Kernels()))[: len(terms)], posterior.sd(range(len(terms)))
        return [*zip(terms, mean, sd, strict=True), *fitted.scales(self._hyperparameters)]

    def draw(
        self, members: Members, spread: Spread, rngs: Sequence[np.random.Generator], kernels: Kernels
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A member for each generator: (entries, members), detail as (edges, members), and which converged.

        Each meets the counts with its field's detail and smoothed nodes.
        """
        thetas, detail, smoothing = [spread.draw(rng) for rng in rngs], np.zeros((0, len(rngs))), []
        if self._detail:
            sds = [self._detail.sd(theta) for theta in thetas]
            smoothing = [self._detail.smoothing(theta) for theta in thetas]
            noise = [rng.spawn(1)[0].standard_normal(len(sds[0])) for rng in rngs]
            detail = np.transpose(np.multiply(sds, noise))
        places = consecutive([effect.size for effect in self.model.effects])

        def smoothed(latent: np.ndarray, batch: np.ndarray) -> np.ndarray:
            found = latent.T.copy()
            if smoothing:
                fields = zip(batch, latent[:, places[1]], strict=True)
                found[places[1]] += np.column_stack([smoothing[k] @ field for k, field in fields])
            return found

        def predict(latent: np.ndarray, batch: np.ndarray) -> np.ndarray:
            return self._sweep.of_members(smoothed(latent, batch)[None], detail[:, batch], kernels).T

        latent, converged = members.draw(thetas, rngs, predict)
        return smoothed(latent, np.arange(len(rngs))), detail, converged

    def pulled(self, kernels: Kernels) -> laplace.Pulled:
        def by_row(latent: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            predictors, gradients = self._sweep.pulled(latent.T, pulls.T, kernels)
            return predictors.T, gradients.T

        return by_row

    def thinned(self, hierarchy: Hierarchy, totals: np.ndarray, rng: np.random.Generator) -> Likelihood:
        """A bootstrap member's data, in which top-level counts with bounds are its `totals`, by unit."""
        data = self.observations
        redrawn = (data.level == 0) & np.isfinite(data.lower)
        drawn = np.full(len(data), np.nan)
        drawn[redrawn] = totals[data.unit[redrawn]]
        return likelihood_of(data, resample(data, hierarchy, rng), self._settings, drawn)


@dataclass(frozen=True)
class _Counted:
    """The likelihood of what was counted, as a function of the log of the cases."""

    likelihood: Likelihood
    log_offset: np.ndarray

    @property
    def hyperprior(self) -> Hyperprior:
        return self.likelihood.hyperprior

    def terms(self, predictor: np.ndarray, theta: np.ndarray) -> Terms:
        return self.likelihood.terms(predictor - self.log_offset, theta)


def likelihood_of(
    data: Observations, used: np.ndarray, settings: MapSettings, drawn: np.ndarray | None = None
) -> Weighted:
    """Log-normal for the counts with bounds, and the count likelihood with its offset for the others."""
    bounded = np.isfinite(data.lower)
    parts: list[tuple[Likelihood, np.ndarray]] = []
    if len(raw := np.flatnonzero(~bounded)):
        overdispersed = settings.likelihood == "negative_binomial"
        counts = data.count[raw] / data.offset[raw]
        noise = NegativeBinomial(counts, PATCHINESS) if overdispersed else Poisson(counts)
        parts.append((_Counted(noise, np.log(data.offset[raw])), raw))
    if len(rows := np.flatnonzero(bounded)):
        lower, upper = data.lower[rows], data.upper[rows]
        centre = (lower + upper) / 2 if settings.centre == "midpoint" else data.count[rows]
        normal = log_normal(centre, lower, upper, settings.floor)
        if drawn is not None:
            centre = np.where(np.isnan(drawn[rows]), centre, drawn[rows])
            normal = replace(normal, centre=np.log(np.maximum(centre, settings.floor)))
        parts.append((normal, rows))
    weights = np.array(settings.level_weights)
    return Weighted(parts, used * weights[np.minimum(data.level, len(weights) - 1)])


def log_normal(centre: np.ndarray, lower: np.ndarray, upper: np.ndarray, floor: float) -> CensoredNormal:
    """sd = (log upper - log lower) / (2 x 1.96), where bounds below the floor count as the floor.

    Equal bounds take the smallest sd of the others. A centre below the floor says only that the cases lie
    below it; where its bounds give no sd either, it takes the median one.
    """
    sd = np.log(np.maximum(upper, floor) / np.maximum(lower, floor)) / (2 * 1.96)
    censored, known = centre < floor, sd > 1e-6
    smallest, typical = (sd[known].min(), np.median(sd[known])) if known.any() else (_SD_WITHOUT_WIDTH,) * 2
    sd = np.where(known, sd, np.where(censored, typical, smallest))
    return CensoredNormal(np.log(np.maximum(centre, floor)), sd, censored)


def field_prior(layout: Layout) -> PenalisedMatern:
    """Counts by polygon say little about the range, and a prior that favours long ones narrows pixel intervals."""
    return PenalisedMatern(layout.diameter / 10, 0.5, PenalisedSd(above=1.0, probability=0.1))


def effects_of(
    slopes: int, cases: float, people: float, layout: Layout, settings: MapSettings
) -> tuple[list[Effect], list[list[str]]]:
    """One year's effects with their priors, and the names of each one's hyperparameters."""
    paper, rate = settings.priors == "paper", max(cases, settings.floor) / people
    typical = logit(min(rate / layout.imax, 0.9)) if settings.link == "bounded" else np.log(rate)
    intercept, intercept_sd, slope_sd = (-4.0, 2.0, 2.0) if paper else (typical, 3.0, 0.5)
    effects: list[Effect] = [Coefficients(np.r_[intercept, [0.0] * slopes], np.r_[intercept_sd, [slope_sd] * slopes])]
    names: list[list[str]] = [[]]
    if layout.mesh is not None:
        effects.append(Matern(layout.mesh, NormalKappaTau((-3.0, 0.5), (-0.5, 2.0)) if paper else field_prior(layout)))
        names.append(["field_range_km", "field_sd"])
    if layout.group is not None:
        size = int(layout.group.max()) + 1
        effects.append(Coefficients(np.zeros(size), np.full(size, 0.5)) if paper else Independent(size, PATCHINESS))
        names.append([] if paper else ["iid_sd"])
    return effects, names
