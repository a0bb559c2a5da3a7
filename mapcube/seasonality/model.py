"""What the two models of monthly shares have in common: their sites, their curves and their members."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapcube.kernels.seasons import shares_of
from mapcube.seasonality.counts import Counts
from mapcube.stats import laplace
from mapcube.stats.fields.mesh import Mesh, build_mesh
from mapcube.stats.hyper import Spread
from mapcube.stats.streams import stream

MESH_NODES = 1500
NODES_PER_SITE = 4  # of the final mesh; those that only compare models have one
SLOPE_SD = 1.0

_FEWEST_NODES = 150
_SHORTEST_EDGE = 0.5  # km


@dataclass(frozen=True)
class Sites:
    points: np.ndarray  # (sites, 3), Earth-centred km, or NaN
    response: Counts | np.ndarray  # or the paper's (12, sites) log shares, with NaN for an outlier
    terms: np.ndarray  # (12, sites, terms): the standardised covariates and their lags
    # These two are given only if some site has no position.
    parents: np.ndarray | None = None  # numbered from 0, with -1 for none
    unlocated: np.ndarray | None = None  # such a site's point is NaN, or the centre of its parent's other sites

    def __len__(self) -> int:
        return len(self.points)

    def select(self, sites: np.ndarray) -> "Sites":
        response = self.response.select(sites) if isinstance(self.response, Counts) else self.response[:, sites]
        parents, unlocated = (None if by_site is None else by_site[sites] for by_site in (self.parents, self.unlocated))
        return Sites(self.points[sites], response, self.terms[:, sites], parents, unlocated)

    def hide(self, sites: np.ndarray) -> "Sites":
        """Those that are marked True get curves, and inform none."""
        if isinstance(self.response, Counts):
            return replace(self, response=self.response.hide(sites))
        return replace(self, response=np.where(sites, np.nan, self.response))

    @property
    def observed(self) -> np.ndarray:
        return self.response.observed if isinstance(self.response, Counts) else np.isfinite(self.response)

    @property
    def regressors(self) -> np.ndarray:
        """(observed site-months, terms). Counts have a level for each site, which takes a term's yearly mean."""
        return (self.terms - self.terms.mean(axis=0) * isinstance(self.response, Counts))[self.observed]


class Curves(NamedTuple):
    """The parts of log shares, each with members on its last axis."""

    slopes: np.ndarray  # (terms, members)
    common: np.ndarray  # (12, members)
    field: np.ndarray  # (12, nodes, members)
    departures: np.ndarray  # (12, sites, members): each site's own and its parent's

    def surface(self, mesh: Mesh | None, points: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """(12, points, members) of log shares without any site's departure, from the model's own terms."""
        # In float32, the rounding of this product would depend on the block.
        logs = (terms.astype(float) @ self.slopes.astype(float) + self.common[:, None]).astype(self.common.dtype)
        if mesh and len(known := np.flatnonzero(np.isfinite(points[:, 0]))):
            projector = mesh.projector(points[known]).astype(logs.dtype)
            for month, field in zip(logs, self.field, strict=True):
                month[known] += projector @ field
        return logs

    def at_sites(self, mesh: Mesh | None, sites: Sites, chosen: Sequence[int]) -> np.ndarray:
        """(12, sites, members) that sum to one over the months, at the sites of the model."""
        return shares_of(self.surface(mesh, sites.points, sites.terms[..., list(chosen)]) + self.departures)


class SeasonalModel(ABC):
    """Its latent vector begins with the coefficients: those named in `intercept`, then the slopes."""

    model: laplace.LatentModel
    intercept: tuple[str, ...] = ()
    anomalies = np.zeros((12, 0))

    @abstractmethod
    def curves(self, latent: np.ndarray) -> Curves:
        """From (entries, members)."""

    @abstractmethod
    def parameters(self, theta: np.ndarray) -> dict[str, float]:
        """The hyperparameters by name."""

    def estimates(
        self, posterior: laplace.Posterior, fit: laplace.Fit, spread: Spread, names: Sequence[str]
    ) -> pd.DataFrame:
        """As the paper's Table 1: each term's posterior mode and 95% interval."""
        names = [*self.intercept, *names]
        mode, sd = fit.latent[: len(names)], posterior.sd(range(len(names)))
        rows = list(zip(names, mode, mode - 1.96 * sd, mode + 1.96 * sd, strict=True))
        rng = stream(0, "seasonality intervals")  # the draws only integrate, so they need not follow the seed
        draws = pd.DataFrame([self.parameters(spread.draw(rng)) for _ in range(2000)])
        for name, estimate in self.parameters(fit.theta).items():
            rows.append((name, estimate, *draws[name].quantile([0.025, 0.975])))
        return pd.DataFrame(rows, columns=["term", "estimate", "lower", "upper"])

    def draw(
        self, posterior: laplace.Posterior, spread: Spread, members: Sequence[int], seed: int
    ) -> tuple[Curves, int]:
        """Members, each with hyperparameters of its own, and how many did not converge."""
        columns, shared, failed = [], [], 0
        for member in members:
            rng = stream(seed, "seasonality member", member)
            mode = posterior.draw(spread.draw(rng), rng)
            columns.append(mode.point.latent)
            shared.append(self.anomalies @ rng.standard_normal(self.anomalies.shape[1]))
            failed += not mode.converged
        curves = self.curves(np.column_stack(columns))
        curves = curves._replace(common=curves.common + np.column_stack(shared))
        return Curves(*(part.astype(np.float32) for part in curves)), failed


def mesh_for(places: np.ndarray, nodes: int, most_nodes: int = MESH_NODES, reach: float = 0.0) -> Mesh:
    """A mesh that holds every point within `reach` km of those `places` that are known."""
    known = places[np.isfinite(places[:, 0])]
    return build_mesh(known, min(max(nodes, _FEWEST_NODES), most_nodes), max(reach, _SHORTEST_EDGE))
