"""The log-linear model of monthly proportions (Nguyen et al. 2019, equations 1 to 3), and its members."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mapcube.geo.grid import KM_PER_DEGREE
from mapcube.kernels.seasons import shares_of
from mapcube.stats import laplace
from mapcube.stats.effects import Coefficients, Matern
from mapcube.stats.factors.dissection import Dissection
from mapcube.stats.hyper import Spread
from mapcube.stats.linear import Linear
from mapcube.stats.mesh import Mesh, build_mesh, diameter
from mapcube.stats.normal import Normal
from mapcube.stats.priors import PenalisedMatern, PenalisedSd
from mapcube.stats.spacetime import Autoregressive, PenalisedPersistence, over_time
from mapcube.stats.streams import stream

MESH_NODES = 1500
NODES_PER_SITE = 4  # of the final mesh; those that only compare models have one
SLOPE_SD = 1.0

_FEWEST_NODES = 150
_SHORTEST_EDGE = 0.5  # km
_LEAST_NOISE_SD = 0.01


@dataclass(frozen=True)
class Sites:
    points: np.ndarray  # (sites, 3), Earth-centred km
    log_shares: np.ndarray  # (12, sites), with NaN for an outlier
    terms: np.ndarray  # (12, sites, terms): the standardised covariates and their lags

    def __len__(self) -> int:
        return len(self.points)

    def select(self, sites: np.ndarray) -> "Sites":
        return Sites(self.points[sites], self.log_shares[:, sites], self.terms[:, sites])

    @property
    def observed(self) -> np.ndarray:
        return np.isfinite(self.log_shares)


def mesh_for(places: np.ndarray, nodes: int, most_nodes: int = MESH_NODES, reach: float = 0.0) -> Mesh:
    """A mesh that holds every point within `reach` km of the `places`."""
    return build_mesh(places, min(max(nodes, _FEWEST_NODES), most_nodes), max(reach, _SHORTEST_EDGE))


def member_shares(latent: np.ndarray, mesh: Mesh, points: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(12, points, members) that sum to one over the months, from (entries, members) and the model's own terms."""
    slopes, field = np.split(latent[1:], [terms.shape[2]])
    projector = mesh.projector(points).astype(latent.dtype)
    log_shares = np.stack([projector @ own for own in field.reshape(12, len(mesh.nodes), -1)])
    log_shares += terms.astype(float) @ slopes.astype(float)  # in float32, rounding would depend on the block
    return shares_of(log_shares)


class ProportionModel:
    """log p = intercept + the `chosen` terms + a Matern field that is AR(1) over the months + noise.

    Its hyperparameters are the logs of the range, the field's sd, its persistence and the noise's sd.
    """

    def __init__(self, sites: Sites, mesh: Mesh, chosen: Sequence[int]) -> None:
        month, site = np.nonzero(sites.observed)
        self._fixed = 1 + len(chosen)
        coefficients = Coefficients(np.r_[-np.log(12), [0.0] * len(chosen)], np.r_[3.0, [SLOPE_SD] * len(chosen)])
        space = Matern(mesh, PenalisedMatern(diameter(mesh.nodes) / 20, 0.1, PenalisedSd(1.0, 0.1)))
        field = Autoregressive(space, np.arange(12), PenalisedPersistence(1.0, 0.1))
        fixed = np.column_stack([np.ones(len(site)), sites.terms[month, site][:, list(chosen)]])
        design = [sparse.csr_array(fixed), over_time(mesh.projector(sites.points)[site], np.eye(12)[month])]
        self._noise = Normal(sites.log_shares[month, site], PenalisedSd(1.0, 0.1), _LEAST_NOISE_SD)
        predictor = Linear(sparse.hstack(design, format="csr"))
        dissection = Dissection.of_field(mesh, 12, self._fixed)
        self.model = laplace.LatentModel([coefficients, field], predictor, self._noise, dissection=dissection)

    def estimates(
        self, fitted: laplace.Fit, posterior: laplace.Posterior, spread: Spread, names: Sequence[str]
    ) -> pd.DataFrame:
        """The paper's Table 1: each term's posterior mode and 95% interval."""
        mode, sd = fitted.latent[: self._fixed], posterior.sd(range(self._fixed))
        rows = list(zip(["intercept", *names], mode, mode - 1.96 * sd, mode + 1.96 * sd, strict=True))
        rng = stream(0, "seasonality intervals")  # the draws only integrate, so they need not follow the seed
        draws = pd.DataFrame([self.parameters(spread.draw(rng)) for _ in range(2000)])
        rows += [
            (name, own, *draws[name].quantile([0.025, 0.975])) for name, own in self.parameters(fitted.theta).items()
        ]
        return pd.DataFrame(rows, columns=["term", "estimate", "lower", "upper"])

    def parameters(self, theta: np.ndarray) -> dict[str, float]:
        """The hyperparameters in the paper's terms."""
        range_km, sd, persistence = np.exp(theta[:3])
        autocorrelation = np.exp(-1 / persistence)
        return {
            "noise_variance": self._noise.variance(theta[3:]),
            "field_variance": sd**2,
            "innovation_variance": sd**2 * (1 - autocorrelation**2),
            "field_range_km": range_km,
            "kappa_per_degree": np.sqrt(8) * KM_PER_DEGREE / range_km,
            "autocorrelation": autocorrelation,
        }


def draw_members(
    posterior: laplace.Posterior, spread: Spread, members: Sequence[int], seed: int
) -> tuple[np.ndarray, int]:
    """(entries, members), each with hyperparameters of its own, and how many did not converge."""
    columns, failed = [], 0
    for member in members:
        rng = stream(seed, "seasonality member", member)
        mode = posterior.draw(spread.draw(rng), rng)
        columns.append(mode.point.latent)
        failed += not mode.converged
    return np.stack(columns, axis=1, dtype=np.float32), failed
