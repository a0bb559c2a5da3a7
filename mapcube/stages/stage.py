"""What every stage of a run is given."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from mapcube.errors import Notes
from mapcube.kernels.devices import Device
from mapcube.runtime.cache import Cache, Pending
from mapcube.runtime.journal import Journal
from mapcube.runtime.workers import Workers
from mapcube.workflow.config import Config


@dataclass
class Context:
    config: Config
    cache: Cache
    workers: Workers
    device: Device = "auto"
    notes: Notes = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    checking: bool = False  # stages then look for problems, and fit no more than that takes
    journal: Journal | None = None

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        if self.journal:
            self.journal.enter(stage)
        yield
        self.timings[stage] = round(time.perf_counter() - start, 3)

    def will_compute(self, parts: Iterable[str]) -> None:
        """Name the parts of a stage that are not in the cache. A dry run ends here if there are any."""
        parts = list(parts)
        if parts and self.cache.dry:
            raise Pending(*parts)
        if self.journal:
            self.journal.status["computed"] += parts
            for part in parts:
                self.journal.log(f"computing: {part}")

    def cached_table(self, stage: str, function: "partial[pd.DataFrame]", *arguments: Any) -> pd.DataFrame:
        """The table that a function which takes `notes` makes, as one task, unless the cache has it."""
        entry = self.cache.entry(stage, function.keywords, arguments)
        if not entry.is_complete:
            table, notes = self.workers.submit(_with_notes, function, _Arguments(arguments)).result()
            entry.begin()
            table.to_parquet(entry.path / "table.parquet")
            entry.finish(notes=notes)
        self.notes += entry.facts["notes"]
        return pd.read_parquet(entry.path / "table.parquet")


class _Arguments:
    """Opaque to Dask, which would otherwise search lists and dicts for tasks."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values


def _with_notes(function: Callable[..., pd.DataFrame], arguments: _Arguments) -> tuple[pd.DataFrame, Notes]:
    notes: Notes = []
    return function(*arguments.values, notes=notes), notes
