"""Fit each region at each anchor year, and draw its members."""

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mapcube.disaggregation.model import Layout, Regression
from mapcube.disaggregation.observations import Observations
from mapcube.disaggregation.predictor import Pieces
from mapcube.disaggregation.settings import Settings
from mapcube.errors import counted
from mapcube.geo.grid import on_sphere
from mapcube.geo.hierarchy import Hierarchy
from mapcube.io.store import save_arrays
from mapcube.pipeline.cache import Entry
from mapcube.pipeline.context import Context
from mapcube.pipeline.stages.census import Census
from mapcube.pipeline.stages.planning import Plan, RegionPlan
from mapcube.pipeline.stored import ARRAYS, FittedRegion, Pixels, Zones, arrays_of, mesh_in
from mapcube.stats import laplace
from mapcube.stats.hyper import Spread
from mapcube.stats.mesh import build_mesh, diameter
from mapcube.stats.streams import stream

_MEMBERS_PER_TASK = 25  # each task factors the curvature once


@dataclass(frozen=True)
class Job:
    """All that one fit and its members depend on, and so its key in the cache."""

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


@dataclass(frozen=True)
class _Base:
    fit: laplace.Fit
    spread: Spread | None
    facts: dict[str, Any]


def fit_regions(
    context: Context, pixels: Pixels, census: Census, plan: Plan
) -> tuple[tuple[FittedRegion, ...], dict[str, pd.DataFrame]]:
    """The fitted regions, and the tables of coefficients and of fits."""
    config, settings = context.config, context.config.model.settings
    regions, jobs = [], []
    for region, layout in zip(plan.regions, _layouts(context, pixels.zones, census.hierarchy, plan), strict=True):
        fits = {}
        for year, observations in region.observations.items():
            t, totals = config.years.index(year), None
            if plan.top_totals is not None:
                informs = census.hierarchy.levels[0].total(1.0 * region.informing) > 0
                totals = np.where(informs[:, None], plan.top_totals[:, t], np.nan)
            masked = census.masked[:, t] & region.informing
            job = Job(
                region.name, year, t, pixels, layout, region.informing, masked, observations, region.imax,
                settings, config.seed, config.members, totals,
            )  # fmt: skip
            jobs.append((job, entry := context.cache.entry("fit", job)))
            fits[year] = entry.name
        regions.append(FittedRegion(region.name, layout, fits, region.imax, settings.link == "bounded"))
    _run(context, [(job, entry) for job, entry in jobs if not entry.is_complete])
    return tuple(regions), _report(context, jobs)


def _layouts(context: Context, zones: Zones, hierarchy: Hierarchy, plan: Plan) -> list[str]:
    settings = context.config.model.settings
    nodes = settings.mesh_nodes if settings.field else None
    groups = [_iid_groups(hierarchy, region, settings) for region in plan.regions]
    entries = [
        context.cache.entry("layout", zones.entry, region.informing, nodes, group)
        for region, group in zip(plan.regions, groups, strict=True)
    ]
    missing = [k for k, entry in enumerate(entries) if not entry.is_complete]
    leaves = [plan.regions[k].informing for k in missing]
    for k, mesh in zip(missing, context.workers.map("Meshes", _mesh, leaves, zones=zones, nodes=nodes), strict=True):
        entries[k].begin()
        save_arrays(entries[k].path / ARRAYS, mesh | groups[k])
        entries[k].finish()
    return [entry.name for entry in entries]


def _iid_groups(hierarchy: Hierarchy, region: RegionPlan, settings: Settings) -> dict[str, np.ndarray]:
    """An effect for each top-level unit, or for each polygon of the finest level that has counts."""
    if settings.iid == "none":
        return {}
    finest = max(int(data.level.max()) for data in region.observations.values())
    everywhere = hierarchy.groups(0 if settings.iid == "top" else finest)
    group = np.zeros(hierarchy.leaves, np.int32)
    group[region.informing] = np.unique(everywhere[region.informing], return_inverse=True)[1]
    return {"group": group}


def _mesh(leaves: np.ndarray, zones: Zones, nodes: int | None) -> dict[str, np.ndarray]:
    if nodes is None:
        return {}
    grid = zones.grid
    pixels = np.unique(np.concatenate([zones.on_grid(t, zones.coverage(t, leaves).pixel) for t in zones.tiles(leaves)]))
    stride = max(int(np.sqrt(len(pixels) / nodes) / 3), 1)  # one site stands for this many pixels each way
    row, column = np.divmod(pixels, grid.columns)
    sites = pixels[np.unique(row // stride * grid.columns + column // stride, return_index=True)[1]]
    square = grid.window(int(row[len(row) // 2]), int(column[len(row) // 2]), 2, 2)
    pixel_km = diameter(on_sphere(*square.lonlat(np.arange(4)))) / np.sqrt(2)
    points = on_sphere(*grid.lonlat(sites))
    mesh = build_mesh(points, nodes, stride * pixel_km)
    return {
        "nodes": mesh.nodes,
        "triangles": mesh.triangles,
        "diameter": np.array(max(diameter(points), pixel_km)),
    }


def _run(context: Context, jobs: list[tuple[Job, Entry]]) -> None:
    """Only a few fits are under way at once, since each holds its region's pixels in memory."""
    workers, members = context.workers, context.config.members
    threads, done = workers.threads, 0
    tasks = min(max(math.ceil(members / _MEMBERS_PER_TASK), math.ceil(threads / max(len(jobs), 1))), members)
    batches = [batch.tolist() for batch in np.array_split(np.arange(members), tasks)]
    waiting, under_way = deque(jobs), deque[tuple[Entry, Any, list[Any]]]()
    while waiting or under_way:
        while waiting and len(under_way) <= threads:
            job, entry = waiting.popleft()
            regression = workers.submit(_load, job)
            base = workers.submit(_fit, regression, job)
            under_way.append((entry, base, [workers.submit(_draw, regression, base, job, own) for own in batches]))
            del regression
        entry, base, futures = under_way.popleft()
        drawn = []
        for future, batch in zip(futures, batches, strict=True):
            workers.progress("Fits and members", done, len(jobs) * members)
            drawn.append(future.result())
            done += len(batch)
        entry.begin()
        save_arrays(entry.path / ARRAYS, {"latent": np.hstack([latent for latent, _ in drawn])})
        entry.finish(**base.result().facts, members_not_converged=sum(failed for _, failed in drawn))
        workers.progress("Fits and members", done, len(jobs) * members)


def _load(job: Job) -> Regression:
    zones, parts = job.pixels.zones, []
    years = slice(job.year_index, job.year_index + 1)
    masked = np.broadcast_to(job.masked[:, None], (len(job.masked), years.stop))
    for tile in zones.tiles(job.informing):
        chunk = job.pixels.chunk(tile, zones.coverage(tile, job.informing), masked, years)
        covariates = np.array(chunk.covariates, np.float32).reshape(-1, len(chunk.leaf)).T
        own = (zones.on_grid(tile, chunk.pixel), chunk.leaf, chunk.at_risk[0], covariates, chunk.points)
        parts.append([column[chunk.at_risk[0] > 0] for column in own])
    pixel, *columns = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((pixel, columns[0]))  # the same for any tiling
    layout = arrays_of(zones.root, job.layout)
    shared = Layout(mesh_in(layout), layout.get("group"), job.imax, float(layout.get("diameter", 0)))
    return Regression(Pieces(*(column[order] for column in columns)), job.observations, shared, job.settings)


def _fit(regression: Regression, job: Job) -> _Base:
    start = time.thread_time()
    fitted = laplace.fit(regression.model)
    seconds = time.thread_time() - start
    posterior = laplace.Posterior(regression.model, fitted)
    rng = stream(job.seed, "estimates", job.region, job.year)
    facts = {
        "estimates": regression.estimates(fitted, posterior, list(job.pixels.covariates), rng),
        "converged": fitted.converged,
        "cpu_seconds": round(seconds, 3),
    }
    return _Base(fitted, posterior.hyperparameters() if job.settings.uncertainty == "posterior" else None, facts)


def _draw(regression: Regression, base: _Base, job: Job, members: list[int]) -> tuple[np.ndarray, int]:
    """These members' latent vectors as columns, and how many did not converge."""
    posterior = laplace.Posterior(regression.model, base.fit)
    hierarchy = Hierarchy.from_arrays(arrays_of(job.pixels.zones.root, job.pixels.zones.entry))
    latent, failed = [], 0
    for member in members:
        rng = stream(job.seed, "member", job.region, job.year, member)
        if base.spread:
            mode = posterior.draw(base.spread.draw(rng), rng)
        else:
            assert job.totals is not None
            mode = regression.bootstrap(posterior, hierarchy, job.totals[:, member % job.totals.shape[1]], rng)
        latent.append(mode.point.latent)
        failed += not mode.converged
    return np.array(latent, np.float32).T, failed


def _report(context: Context, jobs: list[tuple[Job, Entry]]) -> dict[str, pd.DataFrame]:
    coefficients, fits = [], []
    for job, entry in jobs:
        facts, name = entry.facts, f"region '{job.region}' in {job.year}"
        coefficients += [(job.region, job.year, *estimate) for estimate in facts["estimates"]]
        nodes = len(arrays_of(context.cache.root, job.layout).get("nodes", ()))
        observed = int((~job.observations.standby).sum())
        fits.append(
            (
                job.region,
                job.year,
                observed,
                nodes,
                job.imax,
                facts["converged"],
                facts["members_not_converged"],
            )
        )
        context.timings[f"CPU time of the fit of {name}"] = facts["cpu_seconds"]
        remedy = "Look for counts that contradict each other or the population, and treat its map with care."
        if not facts["converged"]:
            context.notes.append(f"The fit of {name} did not converge. {remedy}")
        if failed := facts["members_not_converged"]:
            context.notes.append(f"{counted(failed, 'member')} of {name} did not converge. {remedy}")
    columns = ["region", "year", "observations", "mesh_nodes", "imax", "converged", "members_not_converged"]
    return {
        "coefficients": pd.DataFrame(coefficients, columns=["region", "year", "term", "estimate", "sd"]),
        "fits": pd.DataFrame(fits, columns=columns),
    }
