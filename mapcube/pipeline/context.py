"""What every stage of a run is given."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mapcube.errors import Notes
from mapcube.kernels.devices import Device
from mapcube.pipeline.cache import Cache
from mapcube.pipeline.cluster import Workers
from mapcube.pipeline.config import Config


@dataclass
class Context:
    config: Config
    cache: Cache
    workers: Workers
    device: Device = "auto"
    notes: Notes = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[stage] = round(time.perf_counter() - start, 3)
