"""The binomial space-time geostatistical model of PfPR 2-10 (Battle et al. 2019, supplement 1.2.6)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logit

from mapcube.burden.ensemble import DETAILS, Cartographic, Ensemble, detail_of
from mapcube.kernels.conversions import FalciparumCurve, expit, mean_prevalence
from mapcube.messages import InputError, counted
from mapcube.prevalence.points import Surveys
from mapcube.quantities.unit_frames import blend_weights
from mapcube.stats import laplace
from mapcube.stats.binomial import Binomial, NoisyBinomial
from mapcube.stats.effects import Coefficients, Effect, Independent, Matern
from mapcube.stats.fields.detail import Detail
from mapcube.stats.fields.mesh import Mesh, diameter
from mapcube.stats.fields.spacetime import Autoregressive, PenalisedPersistence, over_time
from mapcube.stats.hyper import Spread
from mapcube.stats.model import Linear
from mapcube.stats.priors import PenalisedMatern, PenalisedSd
from mapcube.stats.streams import stream

MESH_NODES = 1000
MOST_KNOTS = 11  # a factorisation costs nodes^2 x knots^3
FEWEST_SURVEYS = 10

_YEARLY = PenalisedSd(2.0, 0.1)
_PERSISTENCE = PenalisedPersistence(2.0, 0.1)


def time_knots(survey_years: np.ndarray, years: Sequence[int], most: int = MOST_KNOTS) -> np.ndarray:
    """Evenly spaced over the surveys and the years to map, and at least a year apart."""
    first, last = min(survey_years.min(), min(years)), max(survey_years.max(), max(years))
    return np.linspace(first, last, min(int(last - first) + 1, most))


def _years(knots: np.ndarray) -> list[float]:
    """Those that have an effect: all that the knots span."""
    return np.arange(np.floor(knots[0]), np.ceil(knots[-1]) + 1).tolist()


def _plane(mesh: Mesh) -> np.ndarray:
    """(nodes, 3): a level, and distances to the east and north whose squares add up to 1 on average over the region."""
    area = mesh.finite_elements[0]
    inner = area < 1.1 * np.median(area)  # the margin's triangles are larger
    centre = mesh.nodes[inner].mean(axis=0)
    east = np.cross([0, 0, 1], centre)
    axes = np.array([east, np.cross(centre, east)])
    across = (mesh.nodes - centre) @ (axes.T / np.linalg.norm(axes, axis=1))
    return np.column_stack([np.ones(len(area)), across / np.sqrt(2 * np.mean(across[inner] ** 2))])


@dataclass(frozen=True)
class PrevalenceMembers:
    """A run in format 1 has neither `yearly` nor `detail`."""

    latent: np.ndarray  # (knots, intercept + slopes + nodes + DETAILS, members)
    noise_sd: np.ndarray  # (members)
    yearly: np.ndarray | None = None  # (years that the knots span, members)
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
        yearly = None if self.yearly is None else (blend_weights(years, _years(knots)) @ self.yearly).astype(np.float32)
        route = Cartographic(curve or FalciparumCurve(), self.noise_sd, ratio, yearly)
        detail = None if self.detail is None else self.detail[None]
        return Ensemble(self.latent, blend_weights(years, knots.tolist()), mesh, None, imax, True, route, detail=detail)


class Geostatistics:
    """logit p = intercept + covariates + a Matern field + a trend + the year's effect + each survey's own noise.

    The field and the trend are AR(1) over `knots`. The trend is a plane over the whole region: without it, covariates
    stand in for time wherever early and late surveys lie in different places. The mesh must hold the surveys and every
    pixel to be mapped.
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
        self._names = ["field_range_km", "field_sd"]
        if slopes:
            effects.append(Independent(slopes, PenalisedSd(0.5, 0.1)))
            self._names.insert(0, "slope_sd")
        design, self._plane = self._design(surveys), _plane(mesh)
        if len(knots) > 1:
            planes = Autoregressive(Independent(3, PenalisedSd(2.0, 0.1)), knots, _PERSISTENCE)
            effects += [Autoregressive(space, knots, _PERSISTENCE), planes, Independent(len(_years(knots)), _YEARLY)]
            self._names += ["field_persistence_years", "trend_sd", "trend_persistence_years", "year_sd"]
            on_plane = sparse.csr_array(mesh.projector(surveys.points) @ self._plane)
            in_knots = blend_weights(surveys.year.tolist(), knots.tolist())
            in_years = blend_weights(surveys.year.tolist(), _years(knots))
            design = sparse.hstack([design, over_time(on_plane, in_knots), sparse.csr_array(in_years)], format="csr")
        else:
            effects.append(space)
        likelihood = NoisyBinomial(Binomial(surveys.positive, surveys.examined), PenalisedSd(1.5, 0.1))
        self.model = laplace.LatentModel(effects, Linear(design), likelihood)

    def estimates(
        self, fitted: laplace.Fit, posterior: laplace.Posterior, covariates: Sequence[str]
    ) -> list[tuple[str, float, float]]:
        """(term, estimate, sd) of the coefficients, then of the hyperparameters on their natural scale."""
        mode, sd = fitted.latent[: self._fixed], posterior.sd(range(self._fixed))
        return [*zip(["intercept", *covariates], mode, sd, strict=True), *fitted.scales([*self._names, "survey_sd"])]

    def draw(
        self, posterior: laplace.Posterior, spread: Spread, members: Sequence[int], seed: int, region: str
    ) -> tuple[PrevalenceMembers, int]:
        """These members, each with hyperparameters of its own, and how many did not converge."""
        drawn, failed = [], 0
        for member in members:
            rng = stream(seed, "prevalence member", region, member)
            theta = spread.draw(rng)
            mode = posterior.draw(theta, rng)
            sizes = [self._fixed, len(self._knots) * len(self._plane), len(self._knots) * 3]
            fixed, field, planes, yearly = np.split(mode.point.latent, np.cumsum(sizes))
            by_edge, by_pixel, noise = self._shares_of_noise(theta)
            specks, each_knot = np.sqrt(by_pixel) * rng.standard_normal(DETAILS), (len(self._knots), 1)
            by_knot = field.reshape(len(self._knots), -1)
            if len(planes):
                by_knot = by_knot + planes.reshape(-1, 3) @ self._plane.T
            latent = np.hstack([np.tile(fixed, each_knot), by_knot, np.tile(specks, each_knot)])
            detail = np.sqrt(by_edge) * rng.standard_normal(len(by_edge))
            drawn.append((latent, np.sqrt(noise), yearly if len(yearly) else np.zeros(1), detail))
            failed += not mode.converged
        parts = (np.stack(by_member, axis=-1, dtype=np.float32) for by_member in zip(*drawn, strict=True))
        return PrevalenceMembers(*parts), failed

    def prevalence(self, members: PrevalenceMembers, at: Surveys) -> np.ndarray:
        """(surveys, members): what the map shows at these places and years."""
        return mean_prevalence(self._eta(members, at), members.noise_sd**2)

    def replicate(self, members: PrevalenceMembers, at: Surveys, rng: np.random.Generator) -> np.ndarray:
        """(surveys, members): the share positive in a new survey of the same size, with its noise and sampling."""
        eta, examined = self._eta(members, at), np.ceil(at.examined).astype(int)[:, None]
        return rng.binomial(examined, expit(eta + members.noise_sd * rng.standard_normal(eta.shape))) / examined

    def _eta(self, members: PrevalenceMembers, at: Surveys) -> np.ndarray:
        fixed, field = members.latent[0, : self._fixed], members.latent[:, self._fixed : -DETAILS]
        eta = self._design(at) @ np.vstack([fixed, *field]) + members.latent[0, -DETAILS:][detail_of(at.points)]
        if members.yearly is not None:
            eta += blend_weights(at.year.tolist(), _years(self._knots)) @ members.yearly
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
        return by_edge * min(noise / between_nodes, 1), max(unresolved - between_nodes, 0), noise - unresolved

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
        return sparse.hstack([fixed, field], format="csr")
