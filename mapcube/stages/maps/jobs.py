"""Run fits of either route on the workers: load the data, find the mode, then draw members in batches."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mapcube.errors import RunFailed
from mapcube.io.store import save_arrays
from mapcube.runtime.cache import ARRAYS, Entry
from mapcube.stages.stage import Context
from mapcube.stats import laplace
from mapcube.stats.hyper import Spread

_MEMBERS_PER_TASK = 25  # each task factors the curvature once

Drawn = tuple[dict[str, np.ndarray], int]  # arrays whose last axis is the members, and how many did not converge


@dataclass(frozen=True)
class Base:
    """What all members of a fit start from."""

    fit: laplace.Fit
    spread: Spread | None
    estimates: Sequence[tuple[Any, ...]]  # (year, term, estimate, sd)
    cpu_seconds: float


class Job(Protocol):
    """All that one fit and its members depend on, and so its key in the cache."""

    @property
    def region(self) -> str: ...
    @property
    def year(self) -> int | None: ...
    @property
    def layout(self) -> str: ...
    @property
    def observed(self) -> Mapping[int | None, int]:
        """The number of observations, for each row of the table of fits."""

    def load(self) -> Any:
        """What the other methods take as `loaded`."""

    def fit(self, loaded: Any) -> Base: ...
    def draw(self, loaded: Any, base: Base, members: list[int]) -> Drawn: ...


def run_jobs(context: Context, jobs: Sequence[tuple[Job, Entry]]) -> None:
    """Fills the entries. Only a few fits are under way at once, since each holds its region's data in memory."""
    workers, members = context.workers, context.members
    threads, done = workers.threads, 0
    tasks = min(max(math.ceil(members / _MEMBERS_PER_TASK), math.ceil(threads / max(len(jobs), 1))), members)
    batches = [batch.tolist() for batch in np.array_split(np.arange(members), tasks)]
    waiting, under_way = deque(jobs), deque[tuple[Entry, Any, list[Any]]]()
    while waiting or under_way:
        while waiting and len(under_way) <= threads:
            job, entry = waiting.popleft()
            loaded = workers.submit(_load, job)
            base = workers.submit(_fit, loaded, job)
            under_way.append((entry, base, [workers.submit(_draw, loaded, base, job, own) for own in batches]))
            del loaded
        entry, base, futures = under_way.popleft()
        drawn = []
        for future, batch in zip(futures, batches, strict=True):
            workers.progress("Fits and members", done, len(jobs) * members)
            drawn.append(future.result())
            done += len(batch)
        arrays, failed = zip(*drawn, strict=True)
        entry.begin()
        save_arrays(entry.path / ARRAYS, {key: np.concatenate([own[key] for own in arrays], -1) for key in arrays[0]})
        found = base.result()
        facts = {"estimates": found.estimates, "converged": found.fit.converged, "cpu_seconds": found.cpu_seconds}
        entry.finish(**facts, members_not_converged=sum(failed))
        workers.progress("Fits and members", done, len(jobs) * members)


def described(job: Job) -> str:
    return f"region '{job.region}'" + (f" in {job.year}" if job.year else "")


@contextmanager
def _explaining(job: Job) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise RunFailed(
            f"The fit of {described(job)} broke down: {error}. Look for data that contradict each other or the "
            "population, and for covariates with extreme values, or try fewer `mesh_nodes`."
        ) from error


def _load(job: Job) -> Any:
    return job.load()


def _fit(loaded: Any, job: Job) -> Base:
    with _explaining(job):
        return job.fit(loaded)


def _draw(loaded: Any, base: Base, job: Job, members: list[int]) -> Drawn:
    with _explaining(job):
        return job.draw(loaded, base, members)
