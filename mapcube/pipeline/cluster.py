"""The Dask cluster, and how stages put tasks on it."""

import ctypes
import logging
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, LocalCluster
from threadpoolctl import ThreadpoolController

from mapcube.errors import InputError

_T = TypeVar("_T")
Progress = Callable[[str, int, int], None]  # what is being done, tasks finished, tasks in all

_WAIT_FOR_WORKERS = 300  # seconds; a batch system can take a while to start the first one


class Workers:
    def __init__(self, client: Client, progress: Progress | None = None) -> None:
        self._client = client
        self.progress: Progress = progress or (lambda label, done, total: None)

    @property
    def threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Arguments may be futures."""
        return self._client.submit(_Task(function), *arguments, pure=False)

    def map(
        self, label: str, function: Callable[..., _T], items: Sequence[Any], *held: Future, **shared: Any
    ) -> Iterator[_T]:
        """Results in the order of `items`, so that sums of them do not depend on timing.

        After its item, each task is given the results of `held`, which stay on the workers.
        """
        task = _Task(partial(function, **shared), function.__name__)
        futures = self._client.map(task, list(items), *([own] * len(items) for own in held), pure=False)[::-1]
        for done in range(len(items)):
            self.progress(label, done, len(items))
            yield futures.pop().result()
        self.progress(label, len(items), len(items))

    def on_each(self, function: Callable[[], _T]) -> list[_T]:
        return list(self._client.run(function).values())


class _Task:
    """Runs a function with one BLAS thread: the workers already fill the cores."""

    _lock, _running, _limit = threading.Lock(), 0, ExitStack()

    def __init__(self, function: Callable[..., Any], name: str | None = None) -> None:
        self._function, self.__name__ = function, (name or function.__name__).lstrip("_")

    def __call__(self, *arguments: Any) -> Any:
        with _Task._lock:
            if not _Task._running:
                keep_freed_memory()
                _Task._limit.enter_context(_blas().limit(limits=1))
            _Task._running += 1
        try:
            return self._function(*arguments)
        finally:
            with _Task._lock:
                _Task._running -= 1
                if not _Task._running:
                    _Task._limit.close()


@cache
def keep_freed_memory() -> None:
    """Dask tells glibc to hand back freed memory at once, so each new block would fault in its pages again."""
    trim_threshold, mmap_threshold = -1, -3
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(trim_threshold, 2**27)
        mallopt(mmap_threshold, 2**25)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def connect(scheduler: str | None = None, workers: int | None = None, processes: bool = True) -> Iterator[Client]:
    """A client of the `scheduler`, or of a new cluster that listens on loopback only."""
    with ExitStack() as stack:
        if scheduler:
            yield _reach(scheduler, stack)
            return
        stack.enter_context(_main_hidden())
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        cluster = LocalCluster(
            n_workers=workers or CPU_COUNT,
            threads_per_worker=1,
            processes=processes,
            protocol="tcp://",  # without processes the default is in-process, which cannot take a host
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            preload=["mapcube.pipeline.runner"] if processes else [],  # all at once, not at each one's first task
            local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="mapcube-workers-")),
            silence_logs=logging.CRITICAL,  # a task's error reaches the caller, which reports it once
        )
        yield stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _reach(scheduler: str, stack: ExitStack) -> Client:
    try:
        client = stack.enter_context(Client(scheduler, set_as_default=False))
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answers there ({error}). Check the address, "
            "or leave the option out to use this machine."
        ) from error
    try:
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS)
    except TimeoutError as error:
        raise InputError(
            f"--scheduler {scheduler}: it has no worker. Start one with `dask worker {scheduler}`."
        ) from error
    return client


@contextmanager
def _main_hidden() -> Iterator[None]:
    """New worker processes would run the user's script again, unless it guards against that."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        main.update(saved)
