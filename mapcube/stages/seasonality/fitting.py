"""Choose the model's terms, fit it to all sites and draw its members, as tasks whose results the cache keeps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mapcube.geo.grid import Tile, on_sphere
from mapcube.kernels.seasons import shares_of
from mapcube.messages import Message, Note, counted
from mapcube.runs.model import Zones, mesh_in
from mapcube.runtime.cache import arrays_of
from mapcube.seasonality import selection
from mapcube.seasonality.count_model import fit_sites, model_for
from mapcube.seasonality.counts import mean_year
from mapcube.seasonality.model import NODES_PER_SITE, Curves, mesh_for
from mapcube.seasonality.proportions import LEAST_CASES, term_names
from mapcube.seasonality.selection import FEWEST_TO_SPLIT, HALVES, TEST, Candidate, Trial
from mapcube.stages.seasonality.config import Seasonality
from mapcube.stages.seasonality.observations import ObservedSites
from mapcube.stages.seasonality.sampling import Design
from mapcube.stages.stage import Context
from mapcube.stats import laplace
from mapcube.stats.fields.mesh import Mesh
from mapcube.stats.hyper import Spread

_MOST_PLACES = 20_000  # pixels that stand for the map when its mesh is built


@dataclass(frozen=True)
class Choice:
    terms: list[int]
    names: list[str]  # of those terms
    start: list[float] | None  # the hyperparameters of the training sites
    roles: np.ndarray  # of the sites that are fitted
    tables: dict[str, pd.DataFrame]


@dataclass(frozen=True)
class SeasonalFit:
    """The final model in the cache: `fit` has its mesh, and `members` their curves."""

    design: Design
    terms: tuple[int, ...]
    fit: str
    members: str

    @property
    def curves(self) -> Curves:
        return Curves(**arrays_of(self.design.root, self.members))

    def surface(self, points: np.ndarray, of_rasters: np.ndarray) -> np.ndarray:
        """(12, points, members) of shares without any site's departure, from (12, points, rasters) of covariates."""
        terms = self.design.scaling.terms(self.design.with_columns(points, of_rasters))[..., list(self.terms)]
        return shares_of(self.curves.surface(_mesh_of(self.design.root, self.fit), points, terms))

    def at_sites(self) -> np.ndarray:
        """(12, placed sites, members)"""
        return self.curves.at_sites(_mesh_of(self.design.root, self.fit), self.design.placed, self.terms)


def choose_terms(context: Context, observations: ObservedSites, design: Design) -> Choice:
    section, sites = observations.section, design.fitted
    names, roles = term_names(section.covariate_names, section.lags), np.full(len(sites), "fitted", "U11")
    is_full = mean_year(observations.counts[:, observations.used]).sum(axis=0) >= LEAST_CASES  # others test little
    if is_split := is_full.sum() >= FEWEST_TO_SPLIT:
        roles[is_full] = selection.split(sites.points[is_full], section.test_share, context.seed)
    pruned = selection.collinear(sites.select(roles != TEST))
    terms = [term for term in range(len(names)) if term not in dict(pruned)]
    steps: list[dict[str, Any]] = [{"step": "pruning", "removed": names[term], "vif": vif} for term, vif in pruned]
    start, tables = None, {}
    if is_split:
        shared: dict[str, Any] = {"design": design, "roles": roles, "most_nodes": section.mesh_nodes}
        wanted = HALVES if terms else []
        halves = _cached_map(context, "Choosing seasonal covariates", _select, wanted, terms=terms, **shared)
        candidates = [Candidate(**facts) for facts in halves]
        for half, candidate in zip(HALVES, candidates, strict=False):
            steps += [{"step": half, "removed": names[term], "dic": dic} for term, dic in candidate.removed]
        starts = {tuple(candidate.kept): candidate.theta for candidate in candidates}
        jobs: list[tuple[Any, Any]] = list(starts.items()) or [((), None)]
        tried = _cached_map(context, "Testing seasonal models", _try_out, jobs, **shared)
        trials = [Trial(**facts) for facts in tried]
        best = int(np.argmin([trial.dic for trial in trials]))
        for k, ((kept, _), trial) in enumerate(zip(jobs, trials, strict=True)):
            kept_names = ", ".join(names[term] for term in kept)
            steps.append({"step": "chosen" if k == best else "rejected", "kept": kept_names, "dic": trial.dic})
        terms, start = list(jobs[best][0]), trials[best].theta
        trained, held = design.shares[:, (roles != TEST) & is_full], design.shares[:, (roles == TEST) & is_full]
        tables["seasonality_test"] = test = selection.held_out_table(trials[best].errors, trained, held)
        context.notes += _doubts(test, [*candidates, *trials])
    else:
        context.notes.append(_untested(int(is_full.sum()), has_covariates=bool(names)))
    tables["seasonality_selection"] = pd.DataFrame(steps, columns=["step", "removed", "kept", "vif", "dic"])
    return Choice(terms, [names[term] for term in terms], start, roles, tables)


def fit_members(
    context: Context, section: Seasonality, design: Design, choice: Choice, zones: Zones | None
) -> tuple[SeasonalFit, pd.DataFrame]:
    """Fit the chosen terms to all sites, and draw the members. Gives the table of the model's parameters too."""
    cache, nodes = context.cache, section.mesh_nodes
    terms = choice.terms, choice.names, choice.start
    fit = cache.entry("seasonfit", design.entry, design.lags, terms, nodes, zones.entry if zones else None)
    if not fit.is_complete:
        places, reach = _places(context, zones) if zones and design.has_field else (np.empty((0, 3)), 0.0)
        shared = {"design": design, "places": places, "reach": reach, "most_nodes": nodes}
        ((arrays, facts),) = context.workers.map("Fitting seasons", _fit, [terms], **shared)
        fit.save(arrays, **facts)
    members = cache.entry("seasonmembers", fit.name, context.members, context.seed)
    fitted = SeasonalFit(design, tuple(choice.terms), fit.name, members.name)
    if not members.is_complete:
        tasks = min(context.workers.threads, math.ceil(context.members / 20))
        batches = np.array_split(np.arange(context.members), tasks)
        drawn = context.workers.map("Seasonal members", _draw, batches, fitted=fitted, seed=context.seed)
        curves, failures = zip(*drawn, strict=True)
        arrays = {name: np.concatenate([getattr(batch, name) for batch in curves], axis=-1) for name in Curves._fields}
        members.save(arrays, failed=sum(failures))
    if not fit.facts["converged"]:
        context.notes.append(
            Note("The seasonal model's fit did not converge, so its seasons and intervals may be wrong.")
        )
    if failed := members.facts["failed"]:
        context.notes.append(
            Note("{members} of the seasonal model did not converge.", members=counted(failed, "member"))
        )
    return fitted, pd.DataFrame(fit.facts["estimates"]).assign(converged=fit.facts["converged"])


def _cached_map(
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


def _untested(sites: int, has_covariates: bool) -> Note:
    untested = Message(
        "Seasons rest on {sites} with every month and {least:g} cases a year, too few to hold any out, so the model "
        "was not tested",
        sites=counted(sites, "site"),
        least=LEAST_CASES,
    )
    if has_covariates:
        return Note("{untested} and covariates were only pruned.", untested=untested)
    return Note("{untested}.", untested=untested)


def _doubts(test: pd.DataFrame, fits: Sequence[Candidate | Trial]) -> Iterator[Note]:
    rmse = test.set_index("model")["rmse"]
    if failed := sum(not fit.converged for fit in fits):
        yield Note(
            "{failed} of the {fits} seasonal fits that choose and test the model did not converge.",
            failed=failed,
            fits=len(fits),
        )
    if rmse["model"] > rmse["uniform"] + 1e-6:
        yield Note(
            "The seasonal model predicts held-out sites no better than a uniform year (RMSE {model:.4f} against "
            "{uniform:.4f}), so do not rely on its seasons away from the sites.",
            model=rmse["model"],
            uniform=rmse["uniform"],
        )


def _select(half: str, design: Design, roles: np.ndarray, terms: list[int], most_nodes: int) -> Candidate:
    sites = design.fitted.select(roles == half)
    return selection.select_backward(sites, _trial_mesh(design, len(sites), most_nodes), terms)


def _try_out(
    job: tuple[tuple[int, ...], list[float] | None], design: Design, roles: np.ndarray, most_nodes: int
) -> Trial:
    (terms, start), is_test = job, roles == TEST
    mesh = _trial_mesh(design, int((~is_test).sum()), most_nodes)
    return selection.try_out(design.fitted, is_test, design.shares, mesh, terms, _theta(start))


def _trial_mesh(design: Design, nodes: int, most_nodes: int) -> Mesh | None:
    return mesh_for(design.fitted.points, nodes, most_nodes) if design.has_field else None


def _theta(start: list[float] | None) -> np.ndarray | None:
    return None if start is None else np.array(start)


def _places(context: Context, zones: Zones) -> tuple[np.ndarray, float]:
    """Points that every pixel in an admin unit is near to, whatever the tiles, and how near in km."""
    step = int(np.ceil(np.sqrt(arrays_of(zones.root, zones.entry)["pieces"].sum() / _MOST_PLACES)))
    found = list(context.workers.map("Seasonal mesh", _thinned, zones.tiles(), zones=zones, step=step))
    pixels = np.unique(np.concatenate([corners for corners, _ in found]))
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
    (terms, names, start), mesh = chosen, None
    if design.has_field:
        places = np.vstack([design.arrays["points"], on_sphere(*design.ground.spots.T), places])
        mesh = mesh_for(places, NODES_PER_SITE * len(design.arrays["used"]), most_nodes, reach)
    model, fitted, apart = fit_sites(design.placed, mesh, terms, _theta(start))
    posterior = laplace.Posterior(model.model, fitted)
    spread = posterior.hyperparameters()
    estimates = model.estimates(posterior, fitted, spread, names).to_dict("list")
    arrays = {"nodes": mesh.nodes, "triangles": mesh.triangles} if mesh else {}
    arrays |= {"latent": fitted.latent, "apart": apart, **asdict(spread)}
    return arrays, {"converged": fitted.converged, "estimates": estimates}


def _draw(members: np.ndarray, fitted: SeasonalFit, seed: int) -> tuple[Curves, int]:
    stored, mesh = arrays_of(fitted.design.root, fitted.fit), _mesh_of(fitted.design.root, fitted.fit)
    model = model_for(fitted.design.placed, mesh, fitted.terms, stored["apart"])
    spread = Spread(stored["mode"], stored["axes"], stored["below"], stored["above"])
    posterior = laplace.Posterior(model.model, laplace.Fit(spread.mode, spread.axes, stored["latent"], np.nan, True))
    return model.draw(posterior, spread, members.tolist(), seed)


@lru_cache(maxsize=2)
def _mesh_of(root: Path, entry: str) -> Mesh | None:
    return mesh_in(arrays_of(root, entry))
