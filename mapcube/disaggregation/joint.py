"""One region's regression through time, whose years inform each other.

    eta(s, t) = b0 + b'x(s, t) + trend(t) + field(s) + change(s, t) + u_j + v_j(t)

The trend is a random walk. The field and u persist, and `change` and v are AR(1) over years.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.disaggregation.cells import Cells
from mapcube.disaggregation.model import PATCHINESS, Layout, effects_of, field_prior, likelihood_of
from mapcube.disaggregation.observations import Observations
from mapcube.disaggregation.settings import MapSettings
from mapcube.disaggregation.sweep import Sweep, YearlyPieces
from mapcube.kernels.pixels import Kernels
from mapcube.stats.batched.members import Members
from mapcube.stats.effects import Effect, Independent, Matern, consecutive
from mapcube.stats.factors.elimination import Grouped
from mapcube.stats.fields.detail import Detail
from mapcube.stats.fields.mesh import Mesh, build_mesh
from mapcube.stats.fields.spacetime import Autoregressive, PenalisedPersistence
from mapcube.stats.hyper import Spread
from mapcube.stats.laplace import Fit, LatentModel
from mapcube.stats.model import Composed
from mapcube.stats.priors import PenalisedSd

MOST_MESH_NODES = 6000  # the fields share a dense factor

_YEARLY_STEP = PenalisedSd(above=0.5, probability=0.1)
_PERSISTENCE = PenalisedPersistence(below=1.0, probability=0.2)
_FIELDS = slice(2, 4)  # of the effects: coefficients, trend, field, change, u, v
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
        settings: MapSettings,
    ) -> None:
        by_year = {years.index(year): rows.select(np.flatnonzero(~rows.standby)) for year, rows in observations.items()}
        data = Observations.stacked(list(by_year.values()))
        imax = layout.imax if settings.link == "bounded" else None
        self._years, self._counted = np.array(years), list(by_year)
        self._fixed = 1 + len(pieces.covariates)  # the intercept and the slopes
        cells = Cells.of(pieces.leaf, pieces.points, layout.mesh, data.leaves.sum(axis=0) > 0)
        self._sweep = Sweep(pieces, cells, layout.group, {t: rows.leaves for t, rows in by_year.items()}, imax)
        people = sum(rows.leaves.sum(axis=0)[pieces.leaf] @ pieces.people[t] for t, rows in by_year.items())
        lasting, names = effects_of(self._fixed - 1, data.count.sum(), people, layout, settings)
        entries = sparse.eye_array(self._sweep.size, format="csr")
        columns = [entries[:, place] for place in consecutive([effect.size for effect in lasting])]
        always, each_year = np.ones((len(years), 1)), np.eye(len(years))
        parts = [
            _Part(effect, named, _over(always, to)) for effect, named, to in zip(lasting, names, columns, strict=True)
        ]
        steps = Independent(len(years) - 1, _YEARLY_STEP)
        parts.insert(1, _Part(steps, ["trend_sd"], _over(_walk(self._years, self._counted), entries[:, :1])))
        self._detail = None
        if layout.mesh is not None:
            self._detail = _Details(pieces, _means(pieces, layout.group, settings), layout.mesh, self._years)
            change = Autoregressive(Matern(self._detail.coarse, field_prior(layout)), self._years, _PERSISTENCE)
            named = ["change_range_km", "change_sd", "change_persistence_years"]
            parts.insert(3, _Part(change, named, _over(each_year, columns[1] @ self._detail.from_coarse)))
        if layout.group is not None:
            drift = Autoregressive(Independent(lasting[-1].size, PATCHINESS), self._years, _PERSISTENCE)
            parts.append(_Part(drift, ["iid_change_sd", "iid_persistence_years"], _over(each_year, columns[-1])))

        self._design = sparse.hstack([part.design for part in parts], format="csr")
        of_counted = (self._sweep.size * np.array(self._counted)[:, None] + np.arange(self._sweep.size)).ravel()
        likelihood = likelihood_of(data, np.ones(len(data), bool), settings)
        self._hyperparameters = [name for part in parts for name in part.names]
        if likelihood.hyperprior.start:
            self._hyperparameters.append("overdispersion")
        predict, grouped = Composed(self._sweep, self._design[of_counted]), _grouped(data, layout.group, len(years))
        self.model = LatentModel([part.effect for part in parts], predict, likelihood, dissection=grouped)

    def estimates(
        self, fitted: Fit, members: Members, covariates: Sequence[str]
    ) -> list[tuple[int, str, float, float]]:
        """(year, term, estimate, sd) for each year with counts. Only the intercept, which has the trend, differs."""
        rows = self._design[np.r_[self._sweep.size * np.array(self._counted), 1 : self._fixed]].toarray()
        found = list(zip(rows @ fitted.latent, members.sd(rows), strict=True))
        shared = [(name, *slope) for name, slope in zip(covariates, found[len(self._counted) :], strict=True)]
        shared += fitted.scales(self._hyperparameters)
        years = self._years[self._counted].tolist()
        return [
            (year, *row)
            for year, intercept in zip(years, found, strict=False)
            for row in [("intercept", *intercept), *shared]
        ]

    def draw(
        self, members: Members, spread: Spread, rngs: Sequence[np.random.Generator], kernels: Kernels
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A member for each generator: (years, entries, members), detail as (edges, members), and which converged."""
        thetas, detail = [spread.draw(rng) for rng in rngs], np.zeros((0, len(rngs)))
        places, drawn = consecutive([effect.size for effect in self.model.effects]), []
        if self._detail:
            drawn = [
                self._detail.draw(self.model.split(theta)[_FIELDS], rng)
                for theta, rng in zip(thetas, rngs, strict=True)
            ]
            detail = np.column_stack([member.lasting for member in drawn])

        def by_year(latent: np.ndarray, batch: np.ndarray) -> np.ndarray:
            found = (self._design @ latent.T).reshape(len(self._years), self._sweep.size, -1)
            if self._detail:
                fields = (latent[:, place] for place in places[_FIELDS])
                found[:, self._fixed :] += self._detail.added([drawn[k] for k in batch], *fields)
            return found

        def predict(latent: np.ndarray, batch: np.ndarray) -> np.ndarray:
            return self._sweep.of_members(by_year(latent, batch)[self._counted], detail[:, batch], kernels).T

        latent, converged = members.draw(thetas, rngs, predict)
        return by_year(latent, np.arange(len(rngs))), detail, converged


@dataclass(frozen=True)
class _Drawn:
    """One member's detail on the edges of both meshes, and the smoothing of their nodes."""

    lasting: np.ndarray
    changing: np.ndarray  # (edges, years)
    smoothing: tuple[sparse.csr_array, sparse.csr_array]


class _Details:
    """Gives both fields their variance at every place. That of `change` is stored on the finer mesh's nodes.

    The fit has seen the detail's mean over a polygon as part of the polygon's effect, so it is taken out of that again.
    """

    def __init__(self, pieces: YearlyPieces, means: sparse.csr_array, mesh: Mesh, years: np.ndarray) -> None:
        """`means` takes values by piece to what comes out of each iid effect."""
        used = np.unique(mesh.triangles[mesh.locate(pieces.points)[0]])
        self.coarse, nodes = _coarser(mesh, used, len(years)), sparse.eye_array(len(mesh.nodes), format="csr")
        self.from_coarse = nodes[:, used] @ self.coarse.projector(mesh.nodes[used])
        self._from_coarse_edges = nodes[:, used] @ self.coarse.detail_projector(mesh.nodes[used])
        self._mean_of_nodes = means @ mesh.projector(pieces.points)
        self._mean_of_edges = means @ mesh.detail_projector(pieces.points)
        self._fields = Detail(mesh), Detail(self.coarse)
        self._in_time = Autoregressive(Independent(len(self.coarse.edges[0]), PATCHINESS), years, _PERSISTENCE)

    def draw(self, thetas: Sequence[np.ndarray], rng: np.random.Generator) -> _Drawn:
        (field, change), (of_field, of_change) = self._fields, thetas
        lasting, changing = field.sd(of_field), change.sd(of_change)
        changing = changing * self._in_time.given(np.array([0, of_change[-1]])).draw(rng).reshape(-1, len(changing))
        smoothing = field.smoothing(of_field), change.smoothing(of_change)
        return _Drawn(lasting * rng.standard_normal(len(lasting)), changing.T, smoothing)

    def added(self, drawn: Sequence[_Drawn], fields: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """To (years, nodes and iid effects, members), given a row of each field for each member."""
        found = []
        for member, field, change in zip(drawn, fields, changes, strict=True):
            nodes = self.from_coarse @ (member.smoothing[1] @ change.reshape(-1, len(self.coarse.nodes)).T)
            nodes += self._from_coarse_edges @ member.changing + (member.smoothing[0] @ field)[:, None]
            iid = -self._mean_of_nodes @ nodes - (self._mean_of_edges @ member.lasting)[:, None]
            found.append(np.vstack([nodes, iid]))
        return np.transpose(found, (2, 1, 0))


def _means(pieces: YearlyPieces, group: np.ndarray | None, settings: MapSettings) -> sparse.csr_array:
    """(iid effects, pieces): means over each polygon's people. Any other effects take none."""
    shape = (0 if group is None else int(group.max()) + 1, len(pieces.leaf))
    if group is None or settings.iid != "polygon":
        return sparse.csr_array(shape)
    polygon, people = group[pieces.leaf], pieces.people.sum(axis=0, dtype=float)
    return sparse.csr_array((people / np.bincount(polygon, people)[polygon], (polygon, np.arange(len(polygon)))), shape)


def _over(in_time: np.ndarray, in_year: sparse.csr_array) -> sparse.csr_array:
    return sparse.kron(sparse.csr_array(in_time), in_year, format="csr")


def _walk(years: np.ndarray, counted: Sequence[int]) -> np.ndarray:
    """(years, steps): a random walk from steps of variance 1 a year, whose mean over the counted years is zero."""
    walk = np.tri(len(years), len(years) - 1, -1) * np.sqrt(np.diff(years))
    return walk - walk[counted].mean(axis=0)


def _coarser(mesh: Mesh, used: np.ndarray, years: int) -> Mesh:
    """A mesh for `change` that holds the `used` nodes. Its factor grows with the cube of nodes times years."""
    ends = mesh.nodes[mesh.edges[0]]
    nodes = int(np.clip(min(_CHANGE_NODE_YEARS // years, len(mesh.nodes) // 2), *_CHANGE_NODES))
    return build_mesh(mesh.nodes[used], nodes, float(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).min()))


def _grouped(data: Observations, group: np.ndarray | None, years: int) -> Grouped:
    """The finest counts are eliminated first."""
    if group is not None:
        touched = data.leaves @ sparse.eye_array(int(group.max()) + 1, format="csr")[group] > 0
        if touched.sum(axis=0).max() <= _MOST_COUNTS_OF_A_GROUP:
            return Grouped(1 + years, touched.shape[1], -data.level)
    return Grouped(0, 0, np.zeros(len(data), int))
