"""The binomial space-time geostatistical model of PfPR 2-10 (Battle et al. 2019, supplement 1.2.6)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logit

from mapcube.burden.ensemble import DETAILS, Cartographic, Ensemble, blend_weights, detail_of
from mapcube.errors import InputError, counted
from mapcube.kernels.conversions import FalciparumCurve, expit, mean_prevalence
from mapcube.prevalence.points import Surveys
from mapcube.stats import laplace
from mapcube.stats.binomial import Binomial, NoisyBinomial
from mapcube.stats.detail import Detail
from mapcube.stats.effects import Coefficients, Effect, Independent, Matern
from mapcube.stats.hyper import Spread
from mapcube.stats.linear import Linear
from mapcube.stats.mesh import Mesh, diameter
from mapcube.stats.priors import PenalisedMatern, PenalisedSd
from mapcube.stats.spacetime import Autoregressive, PenalisedPersistence, over_time
from mapcube.stats.streams import stream

MESH_NODES = 1000
MOST_KNOTS = 11  # a factorisation costs nodes^2 x knots^3
FEWEST_SURVEYS = 10

_PERSISTENCE = PenalisedPersistence(2.0, 0.1)


def time_knots(survey_years: np.ndarray, years: Sequence[int], most: int = MOST_KNOTS) -> np.ndarray:
    """Evenly spaced over the surveys and the years to map, and at least a year apart."""
    first, last = min(survey_years.min(), min(years)), max(survey_years.max(), max(years))
    return np.linspace(first, last, min(int(last - first) + 1, most))


def _in_trend(years: Sequence[float], knots: np.ndarray) -> np.ndarray:
    """(years, those of the trend), which has a value for every year that the knots span."""
    return blend_weights(years, np.arange(np.floor(knots[0]), np.ceil(knots[-1]) + 1).tolist())


@dataclass(frozen=True)
class Members:
    """A run in format 1 has neither `trend` nor `detail`."""

    latent: np.ndarray  # (knots, intercept + slopes + nodes + DETAILS, members)
    noise_sd: np.ndarray  # (members)
    trend: np.ndarray | None = None  # (years that the knots span, members)
    detail: np.ndarray | None = None  # (edges, members)

    def ensemble(
        self,
        mesh: Mesh,
        knots: np.ndarray,
        years: Sequence[int],
        curve: FalciparumCurve | None = None,
        ratio: np.ndarray | None = None,
        imax: float = 1.0,
    ) -> Ensemble:
        """`ratio` (leaves, years) turns Pf incidence into Pv. `imax` matters only to raking."""
        trend = None if self.trend is None else (_in_trend(years, knots) @ self.trend).astype(np.float32)
        route = Cartographic(curve or FalciparumCurve(), self.noise_sd, ratio, trend)
        blend, detail = blend_weights(years, knots.tolist()), None if self.detail is None else self.detail[None]
        return Ensemble(self.latent, blend, mesh, None, imax, True, route, detail=detail)


class Geostatistics:
    """logit p = intercept + covariates + a Matern field that is AR(1) over `knots` + a trend + each survey's noise.

    The trend is AR(1) over years, and the same everywhere. Without it, covariates would stand in for time wherever
    early and late surveys lie in different places. The mesh must hold the surveys and every pixel to be mapped.
    """

    def __init__(self, surveys: Surveys, mesh: Mesh, knots: np.ndarray) -> None:
        if len(surveys) < FEWEST_SURVEYS:
            raise InputError(
                f"A prevalence map needs {FEWEST_SURVEYS} surveys or more, and has {counted(len(surveys), 'survey')}; "
                "add surveys, or model a larger region"
            )
        surveys = surveys.select(surveys.order())
        self._mesh, self._knots, slopes = mesh, knots, surveys.covariates.shape[1]
        self._fixed, self._detail = 1 + slopes, Detail(mesh)
        typical = logit((surveys.positive.sum() + 0.5) / (surveys.examined.sum() + 1))
        space = Matern(mesh, PenalisedMatern(diameter(mesh.nodes) / 20, 0.1, PenalisedSd(2.0, 0.1)))
        effects: list[Effect] = [Coefficients(np.array([typical]), np.array([3.0]))]
        effects += [Independent(slopes, PenalisedSd(0.5, 0.1))] * bool(slopes)
        self._names = [*["slope_sd"] * bool(slopes), "field_range_km", "field_sd"]
        self._trend_years = _in_trend([], knots).shape[1] * (len(knots) > 1)
        if self._trend_years:
            trend = Autoregressive(Independent(1, PenalisedSd(2.0, 0.1)), np.arange(self._trend_years), _PERSISTENCE)
            effects += [Autoregressive(space, knots, _PERSISTENCE), trend]
            self._names += ["field_persistence_years", "trend_sd", "trend_persistence_years"]
        else:
            effects.append(space)
        likelihood = NoisyBinomial(Binomial(surveys.positive, surveys.examined), PenalisedSd(1.5, 0.1))
        self.model = laplace.LatentModel(effects, Linear(self._design(surveys)), likelihood)

    def estimates(
        self, fitted: laplace.Fit, posterior: laplace.Posterior, covariates: Sequence[str]
    ) -> list[tuple[str, float, float]]:
        """(term, estimate, sd) of the coefficients, then of the hyperparameters on their natural scale."""
        scales, sd = np.exp(fitted.theta), posterior.sd(range(self._fixed))
        return [
            *zip(["intercept", *covariates], fitted.latent[: self._fixed], sd, strict=True),
            *zip([*self._names, "survey_sd"], scales, scales * fitted.theta_sd, strict=True),
        ]

    def draw(
        self, posterior: laplace.Posterior, spread: Spread, members: Sequence[int], seed: int, region: str
    ) -> tuple[Members, int]:
        """These members, each with hyperparameters of its own, and how many did not converge."""
        drawn, failed = [], 0
        for member in members:
            rng = stream(seed, "prevalence member", region, member)
            theta = spread.draw(rng)
            mode = posterior.draw(theta, rng)
            fixed, field, trend = np.split(mode.point.latent, [self._fixed, len(mode.point.latent) - self._trend_years])
            by_edge, by_pixel, noise = self._shares_of_noise(theta)
            specks, each_knot = np.sqrt(by_pixel) * rng.standard_normal(DETAILS), (len(self._knots), 1)
            by_knot = field.reshape(len(self._knots), -1)
            latent = np.hstack([np.tile(fixed, each_knot), by_knot, np.tile(specks, each_knot)])
            detail = np.sqrt(by_edge) * rng.standard_normal(len(by_edge))
            drawn.append((latent, np.sqrt(noise), trend if len(trend) else np.zeros(1), detail))
            failed += not mode.converged
        return Members(*(np.stack(own, axis=-1, dtype=np.float32) for own in zip(*drawn, strict=True))), failed

    def prevalence(self, members: Members, at: Surveys) -> np.ndarray:
        """(surveys, members): what the map shows at these places and years."""
        return mean_prevalence(self._eta(members, at), members.noise_sd**2)

    def replicate(self, members: Members, at: Surveys, rng: np.random.Generator) -> np.ndarray:
        """(surveys, members): the share positive in a new survey of the same size, with its noise and sampling."""
        eta, examined = self._eta(members, at), np.ceil(at.examined).astype(int)[:, None]
        return rng.binomial(examined, expit(eta + members.noise_sd * rng.standard_normal(eta.shape))) / examined

    def _eta(self, members: Members, at: Surveys) -> np.ndarray:
        fixed, field = members.latent[0, : self._fixed], members.latent[:, self._fixed : -DETAILS]
        trend = [members.trend] if self._trend_years and members.trend is not None else []
        eta = self._design(at) @ np.vstack([fixed, *field, *trend]) + members.latent[0, -DETAILS:][detail_of(at.points)]
        return eta if members.detail is None else eta + self._mesh.detail_projector(at.points) @ members.detail

    def _shares_of_noise(self, theta: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The variances of the detail by edge, of the rest that is unresolved, and of what is left to each survey.

        The fit sees the first two as noise between surveys, but they belong to the map, whose intervals are too narrow
        without them.
        """
        of_field, noise = theta[self._names.index("field_range_km") :], float(np.exp(2 * theta[-1]))
        by_edge = self._detail.sd(of_field, smoothed=False) ** 2
        between_nodes = float(np.median(by_edge)) / 4  # its mean over a triangle
        unresolved = min(max(self._unresolved_variance(of_field), between_nodes), noise)
        return by_edge, max(unresolved - between_nodes, 0), noise - unresolved

    def _unresolved_variance(self, theta: np.ndarray) -> float:
        """The field's spectrum beyond the Nyquist frequencies of the mesh and of the knots."""
        kappa_squared, node_area = 8 * np.exp(-2 * theta[0]), np.median(self._mesh.finite_elements[0])
        resolved = 1 / (1 + kappa_squared * node_area / (4 * np.pi))
        if len(self._knots) > 1:
            half_nyquist = np.pi / 2 / max(np.diff(self._knots).mean(), 1)
            resolved *= 2 / np.pi * np.arctan(np.tan(half_nyquist) / np.tanh(np.exp(-theta[2]) / 2))
        return float(np.exp(2 * theta[1]) * (1 - resolved))

    def _design(self, at: Surveys) -> sparse.csr_array:
        field = over_time(self._mesh.projector(at.points), blend_weights(at.year.tolist(), self._knots.tolist()))
        fixed = sparse.csr_array(np.column_stack([np.ones(len(at)), at.covariates]))
        trend = sparse.csr_array(_in_trend(at.year.tolist(), self._knots)[:, : self._trend_years])
        return sparse.hstack([fixed, field, trend], format="csr")
