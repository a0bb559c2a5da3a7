"""How stages put tasks on the cluster."""

import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from mapcube.messages import RunFailed
from mapcube.runtime import worker_files
from mapcube.runtime.cache import Cache, Pending
from mapcube.runtime.tasks import Done, Facts, Packer, Task, Watch
from mapcube.runtime.threads import Threads

if TYPE_CHECKING:
    from distributed import Client

_T = TypeVar("_T")
Progress = Callable[[str, int, int], None]  # what is being done, tasks finished, tasks in all

WAIT_FOR_WORKERS = 300  # seconds; a batch system can take a while to start one


@dataclass(frozen=True)
class Started:
    """A task. Given to another as an argument, its result stays on the workers."""

    future: Any  # Dask's, or that of a thread
    inputs: set[str]  # that its result may name
    receive: Callable[[Done], Any]

    def result(self) -> Any:
        return self.receive(self.future.result())


class Workers:
    """Without a client, as in a dry run, the first task raises `Pending`.

    With a `cache`, tasks reach its files wherever they are, and read only the inputs that it has shared. `watch` makes
    each task's call, and what it finds is gathered in `seen`.
    """

    def __init__(
        self,
        client: "Client | Threads | None",
        progress: Progress | None = None,
        cache: Cache | None = None,
        watch: Watch | None = None,
    ) -> None:
        self._client, self._cache, self._watch, self._futures = client, cache, watch, weakref.WeakSet[Any]()
        self.progress: Progress = progress or (lambda label, done, total: None)
        self.seen: dict[str, Facts] = {}  # by the address of each worker that has done a task

    @property
    def threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1) if self._client else 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Started:
        """Start one task. Its arguments may be tasks that have started."""
        return self._start(function.__name__, function, [arguments])[0]

    def map(
        self, label: str, function: Callable[..., _T], items: Sequence[Any], *held: Started, **shared: Any
    ) -> Iterator[_T]:
        """Starts the tasks. Results come in the order of `items`, so that sums of them do not depend on timing.

        After its item, each task is given the results of `held`, which stay on the workers.
        """
        if not len(items):
            return iter(())
        started = self._start(function.__name__, partial(function, **shared), [(item, *held) for item in items])
        return self._results(label, started[::-1])

    @contextmanager
    def supervised(self) -> Iterator[None]:
        """Explains the loss of workers, and leaves no task behind on a cluster that outlives the run."""
        done, deserted = threading.Event(), threading.Event()
        threading.Thread(target=self._mind, args=(done, deserted), daemon=True).start()
        try:
            yield
        except Exception as error:
            from distributed import KilledWorker

            if isinstance(error, KilledWorker):
                raise RunFailed(
                    f"Task {error.task} ended every worker that took it, most likely for want of memory. Give each "
                    "worker more (locally, with fewer --workers), or lower `chunk_size`, or use smaller [[regions]]."
                ) from error
            if deserted.is_set():
                raise RunFailed(
                    f"The cluster had no worker for {WAIT_FOR_WORKERS} s. Start some, with the same versions as here, "
                    "and run again."
                ) from error
            raise
        finally:
            done.set()
            self._cancel()
            with suppress(Exception):  # a worker drops its copies at the next run in any case
                if self._client and self._cache and self._cache.bucket:
                    self._client.run(worker_files.forget, self._cache.run, on_error="ignore")

    def _start(self, name: str, function: Callable[..., Any], calls: Iterable[Sequence[Any]]) -> list[Started]:
        if self._client is None:
            raise Pending
        cache = self._cache
        packer = Packer(cache.inputs, cache.name_in_bucket) if cache else Packer((), lambda path: None)

        def packed(argument: Any) -> Any:
            if not isinstance(argument, Started):
                return packer.pack(argument)
            packer.named |= argument.inputs
            return argument.future

        columns = [[packed(argument) for argument in column] for column in zip(*calls, strict=True)]
        task = Task(name, packer.pack(function), cache.for_tasks(packer.named) if cache else None, self._watch)
        futures = self._client.map(task, *columns, pure=False) if columns else [self._client.submit(task, pure=False)]
        self._futures.update(futures)
        return [Started(future, packer.named, self._receive) for future in futures]

    def _receive(self, done: Done) -> Any:
        if self._cache:
            self._cache.receive(done.written)
        for address, facts in done.workers.items():
            self.seen.setdefault(address, {}).update(facts)
        return done.value

    def _results(self, label: str, started: list[Started]) -> Iterator[Any]:
        total = len(started)
        self.progress(label, 0, total)
        while started:
            result = started.pop().result()
            self.progress(label, total - len(started), total)
            yield result

    def _mind(self, done: threading.Event, deserted: threading.Event) -> None:
        """Cancel the tasks once there has long been no worker. Dask itself would wait for ever."""
        last_seen = time.monotonic()
        while self._client and not done.wait(WAIT_FOR_WORKERS / 30):
            with suppress(OSError, RuntimeError):
                last_seen = time.monotonic() if self._client.nthreads() else last_seen
            if time.monotonic() - last_seen > WAIT_FOR_WORKERS:
                deserted.set()
                self._cancel()

    def _cancel(self) -> None:
        with suppress(OSError, RuntimeError):
            if self._client and (unfinished := [future for future in list(self._futures) if not future.done()]):
                self._client.cancel(unfinished)
