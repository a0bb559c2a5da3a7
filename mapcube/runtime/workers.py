"""How stages put tasks on the cluster."""

import ctypes
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker
from threadpoolctl import ThreadpoolController

from mapcube.errors import InputError, RunFailed
from mapcube.runtime.cache import Pending, code_version

_T = TypeVar("_T")
Progress = Callable[[str, int, int], None]  # what is being done, tasks finished, tasks in all

WAIT_FOR_WORKERS = 300  # seconds; a batch system can take a while to start one


class Workers:
    """Without a client, as in a dry run, the first task raises `Pending`."""

    def __init__(self, client: Client | None, progress: Progress | None = None) -> None:
        self._client, self._futures = client, weakref.WeakSet[Future]()
        self.progress: Progress = progress or (lambda label, done, total: None)

    @property
    def threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1) if self._client else 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Arguments may be futures."""
        if self._client is None:
            raise Pending
        self._futures.add(future := self._client.submit(_Task(function), *arguments, pure=False))
        return future

    def map(
        self, label: str, function: Callable[..., _T], items: Sequence[Any], *held: Future, **shared: Any
    ) -> Iterator[_T]:
        """Starts the tasks. Results come in the order of `items`, so that sums of them do not depend on timing.

        After its item, each task is given the results of `held`, which stay on the workers.
        """
        if not len(items):
            return iter(())
        if self._client is None:
            raise Pending
        task = _Task(partial(function, **shared), function.__name__)
        futures = self._client.map(task, list(items), *([own] * len(items) for own in held), pure=False)
        self._futures.update(futures)
        return self._results(label, futures[::-1])

    @contextmanager
    def supervised(self) -> Iterator[None]:
        """Explains the loss of workers, and leaves no task behind on a cluster that outlives the run."""
        done, deserted = threading.Event(), threading.Event()
        threading.Thread(target=self._watch, args=(done, deserted), daemon=True).start()
        try:
            yield
        except KilledWorker as error:
            raise RunFailed(
                f"Task {error.task} ended every worker that took it, most likely for want of memory. Give each "
                "worker more (locally, with fewer --workers), or lower `chunk_size`, or use smaller [[regions]]."
            ) from error
        except Exception as error:
            if deserted.is_set():
                raise RunFailed(
                    f"The cluster had no worker for {WAIT_FOR_WORKERS} s. Start some, and run again."
                ) from error
            raise
        finally:
            done.set()
            self._cancel()

    def _results(self, label: str, futures: list[Future]) -> Iterator[Any]:
        total = len(futures)
        self.progress(label, 0, total)
        while futures:
            result = futures.pop().result()
            self.progress(label, total - len(futures), total)
            yield result

    def _watch(self, done: threading.Event, deserted: threading.Event) -> None:
        """Dask itself would wait for ever."""
        last_seen = time.monotonic()
        while self._client and not done.wait(WAIT_FOR_WORKERS / 30):
            with suppress(OSError, RuntimeError):
                last_seen = time.monotonic() if self._client.nthreads() else last_seen
            if time.monotonic() - last_seen > WAIT_FOR_WORKERS:
                deserted.set()
                self._cancel()

    def _cancel(self) -> None:
        with suppress(OSError, RuntimeError):
            if self._client and (unfinished := [own for own in list(self._futures) if not own.done()]):
                self._client.cancel(unfinished)


class _Task:
    """Runs a function with one BLAS thread: the workers already fill the cores."""

    _lock, _running, _limit = threading.Lock(), 0, ExitStack()

    def __init__(self, function: Callable[..., Any], name: str | None = None) -> None:
        self._function, self.__name__ = function, (name or function.__name__).lstrip("_")
        self._code = code_version()

    def __call__(self, *arguments: Any) -> Any:
        if self._code != code_version():
            raise RunFailed("A worker that joined during the run has another mapcube. Install the same one there.")
        with _Task._lock:
            if not _Task._running:
                keep_freed_memory()
                _Task._limit.enter_context(_blas().limit(limits=1))
            _Task._running += 1
        try:
            return self._function(*arguments)
        except InputError as error:
            error.__cause__ = error.__context__ = None  # GDAL's cannot be pickled, and Dask would lose the type
            raise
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
