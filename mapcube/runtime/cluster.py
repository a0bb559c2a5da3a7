"""Start a Dask cluster, or reach one."""

import logging
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mapcube.messages import InputError, RunFailed
from mapcube.runtime.processes import PRELOAD, deaf_children, main_hidden, start_method
from mapcube.runtime.workers import WAIT_FOR_WORKERS

if TYPE_CHECKING:
    from distributed import Client

# At Dask's own rates, two workers and their scheduler spend an eighth of a core on watching themselves.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}


@dataclass(frozen=True)
class Cluster:
    """Where tasks run: on a client, on a scheduler's workers, or on so many new local workers."""

    client: "Client | None" = None
    scheduler: str | None = None
    workers: int | None = None

    @property
    def is_own(self) -> bool:
        return not (self.client or self.scheduler)

    @contextmanager
    def connected(self) -> Iterator["Client"]:
        with ExitStack() as stack:
            client = self.client or stack.enter_context(connect(self.scheduler, self.workers))
            try:
                client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS)
            except TimeoutError as error:
                address = self.scheduler or client.scheduler.address
                raise RunFailed(f"{address}: it has no worker. Start one with `dask worker {address}`.") from error
            yield client

    @contextmanager
    def starting(self) -> Iterator[Callable[[], "Client"]]:
        """As `connected`, but on another thread. Gives the function that waits for the client."""
        import distributed  # noqa: F401  (two threads must not both be importing Dask)

        with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
            yield pool.submit(stack.enter_context, self.connected()).result


def dashboard(client: "Client") -> str | None:
    """Its address, if the scheduler serves it. That takes Bokeh, without which its module does not load."""
    is_served = client.run_on_scheduler(lambda: "distributed.dashboard.scheduler" in sys.modules)
    return client.dashboard_link if is_served else None


@contextmanager
def connect(scheduler: str | None = None, workers: int | None = None, processes: bool = True) -> Iterator["Client"]:
    """A client of the `scheduler`, or of a new cluster that listens on loopback only."""
    import dask.system
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler:
            try:
                client = stack.enter_context(Client(scheduler, set_as_default=False))
            except (OSError, ValueError, RuntimeError, TypeError) as error:
                raise InputError(
                    f"--scheduler {scheduler}: no Dask scheduler answers there ({error}). Check the address and any "
                    "TLS settings, or leave the option out to use this machine."
                ) from error
            yield client
            return
        stack.enter_context(main_hidden())
        stack.enter_context(dask.config.set(_QUIET | {"distributed.worker.multiprocessing-method": start_method()}))
        with deaf_children():
            cluster = LocalCluster(
                n_workers=workers or dask.system.CPU_COUNT,
                threads_per_worker=1,
                processes=processes,
                protocol="tls://" if dask.config.get("distributed.comm.require-encryption") else "tcp://",
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                preload=PRELOAD if processes else [],  # all at once, not at each one's first task
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="mapcube-workers-")),
                silence_logs=logging.CRITICAL,  # a task's error reaches the caller, which reports it once
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))
