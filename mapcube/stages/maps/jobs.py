"""Run fits of either route on the workers: load the data, find the mode, then draw members in batches."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mapcube.io.store import save_arrays
from mapcube.kernels.devices import Device
from mapcube.messages import Message, RunFailed
from mapcube.runtime.cache import ARRAYS, Entry
from mapcube.runtime.workers import Started
from mapcube.stages.stage import Context
from mapcube.stats import laplace
from mapcube.stats.hyper import Spread

_BATCH = 25  # members, on any cluster, so that rounding is the same

Drawn = tuple[dict[str, np.ndarray], int]  # arrays whose last axis is the members, and how many did not converge
Sampler = Callable[[list[int]], Drawn]  # of a batch of members


@dataclass(frozen=True)
class Base:
    """What all members of a fit start from."""

    fit: laplace.Fit
    spread: Spread | None
    estimates: Sequence[tuple[Any, ...]]  # (year, term, estimate, sd)
    cpu_seconds: float


class FitJob(Protocol):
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
    def sampler(self, loaded: Any, base: Base, device: Device) -> Sampler: ...


def run_jobs(context: Context, jobs: Sequence[tuple[FitJob, Entry]]) -> None:
    """Fills the entries. Where fits are enough to fill the workers, each is one task, so its data never travel."""
    workers, members, device = context.workers, context.members, context.device
    batches = [batch.tolist() for batch in np.array_split(np.arange(members), math.ceil(members / _BATCH))]
    # Fits differ in size, so several need twice as many tasks as there are workers.
    parts = min(math.ceil(workers.threads * min(len(jobs), 2) / max(len(jobs), 1)), len(batches))
    under_way, done = deque[list[Started]](), 0
    for number, (_, entry) in enumerate(jobs):
        for job, _ in jobs[number + len(under_way) : None if parts == 1 else number + workers.threads + 1]:
            if parts == 1:
                under_way.append([workers.submit(_fit_and_draw, job, batches, device)])
                continue
            base = workers.submit(_fit, loaded := workers.submit(_load, job), job)
            shares = (batches[k * len(batches) // parts : (k + 1) * len(batches) // parts] for k in range(parts))
            under_way.append([workers.submit(_draw, loaded, base, job, share, device) for share in shares])
            del loaded, base
        drawn: list[Drawn] = []
        for task in under_way.popleft():
            workers.progress("Fits and members", done * members // len(batches), len(jobs) * members)
            found, more = task.result()
            drawn, done = drawn + more, done + len(more)
        arrays, failed = zip(*drawn, strict=True)
        entry.begin()
        whole = {name: np.concatenate([of_batch[name] for of_batch in arrays], -1) for name in arrays[0]}
        save_arrays(entry.path / ARRAYS, whole)
        facts = {"estimates": found.estimates, "converged": found.fit.converged, "cpu_seconds": found.cpu_seconds}
        entry.finish(**facts, members_not_converged=sum(failed))
        workers.progress("Fits and members", done * members // len(batches), len(jobs) * members)


def name_of(job: FitJob) -> Message:
    if job.year:
        return Message("region '{region}' in {year}", region=job.region, year=job.year)
    return Message("region '{region}'", region=job.region)


@contextmanager
def _explaining(job: FitJob) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise RunFailed(
            f"The fit of {name_of(job)} broke down: {error}. Look for data that contradict each other or the "
            "population, and for covariates with extreme values, or try fewer `mesh_nodes`."
        ) from error


def _load(job: FitJob) -> Any:
    return job.load()


def _fit(loaded: Any, job: FitJob) -> Base:
    with _explaining(job):
        return job.fit(loaded)


def _draw(loaded: Any, base: Base, job: FitJob, batches: list[list[int]], device: Device) -> tuple[Base, list[Drawn]]:
    with _explaining(job):
        return base, list(map(job.sampler(loaded, base, device), batches))


def _fit_and_draw(job: FitJob, batches: list[list[int]], device: Device) -> tuple[Base, list[Drawn]]:
    return _draw(loaded := job.load(), _fit(loaded, job), job, batches, device)
