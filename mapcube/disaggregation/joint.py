"""One region's regression through time, whose years inform each other.

    eta(s, t) = b0 + b'x(s, t) + trend(t) + field(s) + change(s, t) + u_j + v_j(t)

The trend is a random walk. The field and u persist, and `change` and v are AR(1) over years.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.disaggregation.model import PATCHINESS, Layout, effects_of, field_prior, likelihood_of
from mapcube.disaggregation.observations import Observations
from mapcube.disaggregation.settings import Settings
from mapcube.disaggregation.sweep import Sweep, YearlyPieces
from mapcube.kernels.pixels import Kernels
from mapcube.stats.batched.members import Members
from mapcube.stats.effects import Effect, Independent, Matern, consecutive
from mapcube.stats.factors.elimination import Grouped
from mapcube.stats.hyper import Spread
from mapcube.stats.laplace import Fit, LatentModel
from mapcube.stats.mesh import Mesh, build_mesh
from mapcube.stats.priors import PenalisedSd
from mapcube.stats.spacetime import Autoregressive, PenalisedPersistence

MOST_MESH_NODES = 6000  # the fields share a dense factor

_YEARLY_STEP = PenalisedSd(above=0.5, probability=0.1)
_PERSISTENCE = PenalisedPersistence(below=1.0, probability=0.2)
_CHANGE_NODES = (50, 400)
_CHANGE_NODE_YEARS = 2400
_MOST_COUNTS_OF_A_GROUP = 1000  # for its effects to be eliminated, in a block with a row for each


@dataclass(frozen=True)
class _Part:
    """An effect, its hyperparameters' names, and what takes it to every year's latent vector."""

    effect: Effect
    names: list[str]
    design: sparse.csr_array


class JointRegression:
    """Its members are one-year latent vectors, one for each year, so the map is made from them as from fits apart."""

    def __init__(
        self,
        pieces: YearlyPieces,
        years: Sequence[int],
        observations: Mapping[int, Observations],
        layout: Layout,
        settings: Settings,
    ) -> None:
        by_year = {years.index(year): own.select(np.flatnonzero(~own.standby)) for year, own in observations.items()}
        data, imax = Observations.stacked(list(by_year.values())), layout.imax if settings.link == "bounded" else None
        self._years, self._counted, self._fixed = np.array(years), list(by_year), 1 + len(pieces.covariates)
        self._sweep = Sweep(pieces, layout.mesh, layout.group, {t: own.leaves for t, own in by_year.items()}, imax)
        people = sum(own.leaves.sum(axis=0)[pieces.leaf] @ pieces.people[t] for t, own in by_year.items())
        lasting, names = effects_of(self._fixed - 1, data.count.sum(), people, layout, settings)
        entries = sparse.eye_array(self._sweep.size, format="csr")
        columns = [entries[:, own] for own in consecutive([effect.size for effect in lasting])]
        always, each_year = np.ones((len(years), 1)), np.eye(len(years))
        parts = [_Part(effect, own, _over(always, to)) for effect, own, to in zip(lasting, names, columns, strict=True)]
        steps = Independent(len(years) - 1, _YEARLY_STEP)
        parts.insert(1, _Part(steps, ["trend_sd"], _over(_walk(self._years, self._counted), entries[:, :1])))
        self._detail = None
        if layout.mesh is not None:
            used, coarse = _coarser(layout.mesh, pieces.points, len(years))
            change = Autoregressive(Matern(coarse, field_prior(layout)), self._years, _PERSISTENCE)
            to_nodes = columns[1][:, used] @ coarse.projector(layout.mesh.nodes[used])
            named = ["change_range_km", "change_sd", "change_persistence_years"]
            parts.insert(3, _Part(change, named, _over(each_year, to_nodes)))
            self._detail = _Detail(pieces, layout, (layout.mesh, coarse), used, self._years, settings.iid == "polygon")
        if layout.group is not None:
            drift = Autoregressive(Independent(lasting[-1].size, PATCHINESS), self._years, _PERSISTENCE)
            parts.append(_Part(drift, ["iid_change_sd", "iid_persistence_years"], _over(each_year, columns[-1])))

        self._design = sparse.hstack([part.design for part in parts], format="csr")
        of_counted = (self._sweep.size * np.array(self._counted)[:, None] + np.arange(self._sweep.size)).ravel()
        self._counted_design = self._design[of_counted]
        likelihood = likelihood_of(data, np.ones(len(data), bool), settings)
        self._hyperparameters = [name for part in parts for name in part.names]
        self._hyperparameters += ["overdispersion"] * len(likelihood.hyperprior.start)
        predict, grouped = _Predictor(self._sweep, self._counted_design), _grouped(data, layout.group, len(years))
        self.model = LatentModel([part.effect for part in parts], predict, likelihood, dissection=grouped)

    def estimates(
        self, fitted: Fit, members: Members, covariates: Sequence[str]
    ) -> list[tuple[int, str, float, float]]:
        """(year, term, estimate, sd) for each year with counts. Only the intercept, which has the trend, differs."""
        rows = self._design[np.r_[self._sweep.size * np.array(self._counted), 1 : self._fixed]].toarray()
        found, scales = list(zip(rows @ fitted.latent, members.sd(rows), strict=True)), np.exp(fitted.theta)
        shared = [(name, *own) for name, own in zip(covariates, found[len(self._counted) :], strict=True)]
        shared += zip(self._hyperparameters, scales, scales * fitted.theta_sd, strict=True)
        years = self._years[self._counted].tolist()
        return [(year, *row) for year, own in zip(years, found, strict=False) for row in [("intercept", *own), *shared]]

    def draw(
        self, members: Members, spread: Spread, rngs: Sequence[np.random.Generator], kernels: Kernels
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A member for each generator: (years, entries, members), detail as (edges, members), and which converged."""
        thetas, shape = [spread.draw(rng) for rng in rngs], (len(self._years), self._sweep.size)
        detail, offsets = np.zeros((0, len(rngs))), np.zeros((*shape, len(rngs)))
        if self._detail:
            drawn = (self._detail.draw(*self.model.split(own)[2:4], rng) for own, rng in zip(thetas, rngs, strict=True))
            detail, beyond_slopes = (np.stack(own, axis=-1) for own in zip(*drawn, strict=True))
            offsets[:, self._fixed :] = beyond_slopes

        def by_year(latent: np.ndarray, batch: np.ndarray) -> np.ndarray:
            return (self._design @ latent.T).reshape(*shape, -1) + offsets[..., batch]

        def predict(latent: np.ndarray, batch: np.ndarray) -> np.ndarray:
            return self._sweep.of_members(by_year(latent, batch)[self._counted], detail[:, batch], kernels).T

        latent, converged = members.draw(thetas, rngs, predict)
        return by_year(latent, np.arange(len(rngs))), detail, converged


@dataclass(frozen=True)
class _Predictor:
    sweep: Sweep
    design: sparse.csr_array

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        predictor, jacobian = self.sweep((self.design @ latent).reshape(-1, self.sweep.size))
        return predictor, jacobian @ self.design


class _Detail:
    """What the two meshes cannot resolve. The fit has seen its mean over each polygon as part of that polygon's effect,
    so with `by_polygon` that mean is taken out of the effect again."""

    def __init__(
        self,
        pieces: YearlyPieces,
        layout: Layout,
        meshes: tuple[Mesh, Mesh],
        used: np.ndarray,
        years: np.ndarray,
        by_polygon: bool,
    ) -> None:
        (mesh, coarse), prior = meshes, field_prior(layout)
        self._fields, self._years = (Matern(mesh, prior), Matern(coarse, prior)), years
        nodes = sparse.eye_array(len(mesh.nodes), format="csr")
        of_change = nodes[:, used] @ coarse.detail_projector(mesh.nodes[used])
        people = pieces.people.sum(axis=0, dtype=float)
        groups = 0 if layout.group is None else int(layout.group.max()) + 1
        means = sparse.csr_array((groups, len(people)))
        if layout.group is not None and by_polygon:
            group = layout.group[pieces.leaf]
            share = people / np.bincount(group, people)[group]
            means = sparse.csr_array((share, (group, np.arange(len(group)))), means.shape)
        of_field = means @ mesh.detail_projector(pieces.points)
        self._of_field = sparse.vstack([sparse.csr_array((len(mesh.nodes), of_field.shape[1])), -of_field], "csr")
        self._of_change = sparse.vstack([of_change, -(means @ mesh.projector(pieces.points)) @ of_change], "csr")

    def draw(self, of_field: np.ndarray, of_change: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """For these hyperparameters: the lasting field's by edge, and what to add to each year's nodes and groups."""
        lasting, changing = self._fields[0].detail_sd(of_field), self._fields[1].detail_sd(of_change)
        lasting = lasting * rng.standard_normal(len(lasting))
        unit = Autoregressive(Independent(len(changing), PATCHINESS), self._years, _PERSISTENCE)
        changing = changing * unit.given(np.array([0.0, of_change[-1]])).draw(rng).reshape(len(self._years), -1)
        return lasting, self._of_field @ lasting + changing @ self._of_change.T


def _over(in_time: np.ndarray, in_year: sparse.csr_array) -> sparse.csr_array:
    return sparse.kron(sparse.csr_array(in_time), in_year, format="csr")


def _walk(years: np.ndarray, counted: Sequence[int]) -> np.ndarray:
    """(years, steps): a random walk from steps of variance 1 a year, whose mean over the counted years is zero."""
    walk = np.tri(len(years), len(years) - 1, -1) * np.sqrt(np.diff(years))
    return walk - walk[counted].mean(axis=0)


def _coarser(mesh: Mesh, points: np.ndarray, years: int) -> tuple[np.ndarray, Mesh]:
    """The nodes that the points lie between, and a mesh for `change` that holds those."""
    used = np.unique(mesh.triangles[mesh.locate(points)[0]])
    ends = mesh.nodes[mesh.edges[0]]
    nodes = int(np.clip(min(_CHANGE_NODE_YEARS // years, len(mesh.nodes) // 2), *_CHANGE_NODES))
    return used, build_mesh(mesh.nodes[used], nodes, float(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).min()))


def _grouped(data: Observations, group: np.ndarray | None, years: int) -> Grouped:
    """The finest counts are eliminated first."""
    if group is not None:
        touched = data.leaves @ sparse.eye_array(int(group.max()) + 1, format="csr")[group] > 0
        if touched.sum(axis=0).max() <= _MOST_COUNTS_OF_A_GROUP:
            return Grouped(1 + years, touched.shape[1], -data.level)
    return Grouped(0, 0, np.zeros(len(data), int))
