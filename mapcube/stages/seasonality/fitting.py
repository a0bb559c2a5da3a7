"""Choose the model's terms, fit it to all sites and draw its members, as tasks whose results the cache keeps."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mapcube.errors import counted
from mapcube.geo.grid import Tile, on_sphere
from mapcube.io.store import save_arrays
from mapcube.runs.model import Zones
from mapcube.runtime.cache import ARRAYS, arrays_of
from mapcube.seasonality import selection
from mapcube.seasonality.model import NODES_PER_SITE, ProportionModel, draw_members, member_shares, mesh_for
from mapcube.seasonality.proportions import term_names
from mapcube.seasonality.selection import FEWEST_TO_SPLIT, HALVES, TEST, Candidate, Trial
from mapcube.stages.seasonality.config import Seasonality
from mapcube.stages.seasonality.reading import Observations
from mapcube.stages.seasonality.sampling import Design
from mapcube.stages.stage import Context
from mapcube.stats import laplace
from mapcube.stats.hyper import Spread
from mapcube.stats.mesh import Mesh

_MOST_PLACES = 20_000  # pixels that stand for the map when its mesh is built


@dataclass(frozen=True)
class Choice:
    terms: list[int]
    names: list[str]  # of those terms
    start: list[float] | None  # the hyperparameters of the training sites
    roles: np.ndarray  # of the sites that are fitted
    tables: dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Fitted:
    """The final model in the cache: `fit` has its mesh, and `members` their latent vectors."""

    design: Design
    terms: tuple[int, ...]
    fit: str
    members: str

    def shares(self, points: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """(12, points, members), from every term of the design."""
        latent, mesh = arrays_of(self.design.root, self.members)["latent"], _mesh_of(self.design.root, self.fit)
        return member_shares(latent, mesh, points, terms[..., list(self.terms)])


def choose_terms(context: Context, observations: Observations, design: Design) -> Choice:
    section, sites = observations.section, design.fitted
    names, roles = term_names(section.covariate_names, section.lags), np.full(len(sites), "fitted")
    if is_split := len(sites) >= FEWEST_TO_SPLIT:
        roles = selection.split(sites.points, section.test_share, context.seed)
    pruned = selection.collinear(sites.select(roles != TEST))
    terms = [term for term in range(len(names)) if term not in dict(pruned)]
    steps: list[dict[str, Any]] = [{"step": "pruning", "removed": names[term], "vif": vif} for term, vif in pruned]
    start, tables = None, {}
    if is_split:
        shared: dict[str, Any] = {"design": design, "roles": roles, "most_nodes": section.mesh_nodes}
        halves = _each(context, "Choosing seasonal covariates", _select, HALVES if terms else [], terms=terms, **shared)
        candidates = [Candidate(**own) for own in halves]
        for half, candidate in zip(HALVES, candidates, strict=False):
            steps += [{"step": half, "removed": names[term], "dic": dic} for term, dic in candidate.removed]
        jobs: list[tuple[Any, Any]] = list({tuple(own.kept): own.theta for own in candidates}.items()) or [((), None)]
        trials = [Trial(**own) for own in _each(context, "Testing seasonal models", _try_out, jobs, **shared)]
        best = int(np.argmin([trial.dic for trial in trials]))
        for k, ((kept, _), trial) in enumerate(zip(jobs, trials, strict=True)):
            kept_names = ", ".join(names[term] for term in kept)
            steps.append({"step": "chosen" if k == best else "rejected", "kept": kept_names, "dic": trial.dic})
        terms, start = list(jobs[best][0]), trials[best].theta
        test = selection.held_out_table(trials[best].errors, *(design.shares[:, own] for own in _sets(roles)))
        tables["seasonality_test"] = test
        context.notes += _doubts(test, [*candidates, *trials])
    else:
        context.notes.append(
            f"Seasons rest on {counted(len(sites), 'site')}, too few to hold any out, so the model was not tested "
            "and covariates were only pruned."
        )
    tables["seasonality_selection"] = pd.DataFrame(steps, columns=["step", "removed", "kept", "vif", "dic"])
    return Choice(terms, [names[term] for term in terms], start, roles, tables)


def fit_members(
    context: Context, section: Seasonality, design: Design, choice: Choice, zones: Zones | None
) -> tuple[Fitted, pd.DataFrame]:
    """And the table of the model's parameters."""
    cache, nodes = context.cache, section.mesh_nodes
    terms = choice.terms, choice.names, choice.start
    fit = cache.entry("seasonfit", design.entry, design.lags, terms, nodes, zones and zones.entry)
    if not fit.is_complete:
        places, reach = _places(context, zones) if zones else (np.empty((0, 3)), 0.0)
        shared = {"design": design, "places": places, "reach": reach, "most_nodes": nodes}
        ((arrays, facts),) = context.workers.map("Fitting seasons", _fit, [terms], **shared)
        fit.begin()
        save_arrays(fit.path / ARRAYS, arrays)
        fit.finish(**facts)
    members = cache.entry("seasonmembers", fit.name, context.members, context.seed)
    fitted = Fitted(design, tuple(choice.terms), fit.name, members.name)
    if not members.is_complete:
        batches = np.array_split(np.arange(context.members), min(context.workers.threads, -(-context.members // 20)))
        drawn = list(context.workers.map("Seasonal members", _draw, batches, fitted=fitted, seed=context.seed))
        members.begin()
        save_arrays(members.path / ARRAYS, {"latent": np.hstack([latent for latent, _ in drawn])})
        members.finish(failed=sum(failed for _, failed in drawn))
    if not fit.facts["converged"]:
        context.notes.append("The seasonal model's fit did not converge, so its seasons and intervals may be wrong.")
    if failed := members.facts["failed"]:
        context.notes.append(f"{counted(failed, 'member')} of the seasonal model did not converge.")
    return fitted, pd.DataFrame(fit.facts["estimates"]).assign(converged=fit.facts["converged"])


def _each(
    context: Context, label: str, task: Callable[..., Any], jobs: Sequence[Any], design: Design, **shared: Any
) -> list[dict[str, Any]]:
    """The fields of what the task returns for each job."""
    entries = [context.cache.entry("selection", label, job, design.entry, design.lags, shared) for job in jobs]
    wanted = {entry: k for k, entry in enumerate(entries) if not entry.is_complete}
    found = context.workers.map(label, task, [jobs[k] for k in wanted.values()], design=design, **shared)
    for entry, result in zip(wanted, found, strict=True):
        entry.begin()
        entry.finish(**asdict(result))
    return [entry.facts for entry in entries]


def _sets(roles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return roles != TEST, roles == TEST


def _doubts(test: pd.DataFrame, fits: Sequence[Candidate | Trial]) -> list[str]:
    notes, rmse = [], test.set_index("model")["rmse"]
    if failed := sum(not own.converged for own in fits):
        notes.append(f"{failed} of the {len(fits)} seasonal fits that choose and test the model did not converge.")
    if rmse["model"] > rmse["uniform"] + 1e-6:
        notes.append(
            f"The seasonal model predicts held-out sites no better than a uniform year (RMSE {rmse['model']:.4f} "
            f"against {rmse['uniform']:.4f}), so do not rely on its seasons away from the sites."
        )
    return notes


def _select(half: str, design: Design, roles: np.ndarray, terms: list[int], most_nodes: int) -> Candidate:
    sites = design.fitted.select(roles == half)
    return selection.select_backward(sites, mesh_for(design.fitted.points, len(sites), most_nodes), terms)


def _try_out(
    job: tuple[tuple[int, ...], list[float] | None], design: Design, roles: np.ndarray, most_nodes: int
) -> Trial:
    (terms, start), sites = job, design.fitted
    training, test = map(sites.select, _sets(roles))
    mesh = mesh_for(sites.points, len(training), most_nodes)
    return selection.try_out(training, test, design.shares[:, roles == TEST], mesh, terms, _theta(start))


def _theta(start: list[float] | None) -> np.ndarray | None:
    return None if start is None else np.array(start)


def _places(context: Context, zones: Zones) -> tuple[np.ndarray, float]:
    """Points that every pixel in an admin unit is near to, whatever the tiles, and how near in km."""
    step = int(np.ceil(np.sqrt(arrays_of(zones.root, zones.entry)["pieces"].sum() / _MOST_PLACES)))
    found = list(context.workers.map("Seasonal mesh", _thinned, zones.tiles(), zones=zones, step=step))
    pixels = np.unique(np.concatenate([own for own, _ in found]))
    return on_sphere(*zones.grid.lonlat(pixels)), max(reach for _, reach in found)


def _thinned(tile: Tile, zones: Zones, step: int) -> tuple[np.ndarray, float]:
    grid, pixel = zones.grid, zones.on_grid(tile, zones.coverage(tile).pixel)
    row, column = np.divmod(pixel, grid.columns)
    corner = (row - row % step) * grid.columns + column - column % step
    apart = np.linalg.norm(on_sphere(*grid.lonlat(pixel)) - on_sphere(*grid.lonlat(corner)), axis=1)
    return np.unique(corner), float(apart.max())


def _fit(
    chosen: tuple[list[int], list[str], list[float] | None],
    design: Design,
    places: np.ndarray,
    reach: float,
    most_nodes: int,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    (terms, names, start), sites = chosen, design.fitted
    mesh = mesh_for(np.vstack([design.arrays["points"], places]), NODES_PER_SITE * len(sites), most_nodes, reach)
    proportions = ProportionModel(sites, mesh, terms)
    fitted = laplace.fit(proportions.model, _theta(start))
    posterior = laplace.Posterior(proportions.model, fitted)
    spread = posterior.hyperparameters()
    estimates = proportions.estimates(fitted, posterior, spread, names).to_dict("list")
    arrays = {"nodes": mesh.nodes, "triangles": mesh.triangles, "latent": fitted.latent, **asdict(spread)}
    return arrays, {"converged": fitted.converged, "estimates": estimates}


def _draw(members: np.ndarray, fitted: Fitted, seed: int) -> tuple[np.ndarray, int]:
    root = fitted.design.root
    stored, model = (
        arrays_of(root, fitted.fit),
        ProportionModel(fitted.design.fitted, _mesh_of(root, fitted.fit), fitted.terms),
    )
    spread = Spread(stored["mode"], stored["axes"], stored["below"], stored["above"])
    posterior = laplace.Posterior(model.model, laplace.Fit(spread.mode, spread.axes, stored["latent"], np.nan, True))
    return draw_members(posterior, spread, members.tolist(), seed)


@lru_cache(maxsize=2)
def _mesh_of(root: Path, entry: str) -> Mesh:
    return Mesh(arrays_of(root, entry)["nodes"], arrays_of(root, entry)["triangles"])
