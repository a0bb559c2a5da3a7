"""Tasks on threads of this process, for work that takes less time than a Dask cluster takes to import and start."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

_ADDRESS = "this process"
_MOST_THREADS = 4  # more would only wait for each other
_here = threading.local()


class Threads:
    """Has what `Workers` uses of a Dask client. Tasks start in order, so none waits for one that has not started."""

    def __init__(self) -> None:
        self._count = min(os.cpu_count() or 1, _MOST_THREADS)
        self._pool = ThreadPoolExecutor(self._count, initializer=setattr, initargs=(_here, "is_ours", True))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def nthreads(self) -> dict[str, int]:
        return {_ADDRESS: self._count}

    def submit(self, task: Callable[..., Any], *arguments: Any, pure: bool) -> Future[Any]:
        results = (argument.result() if isinstance(argument, Future) else argument for argument in arguments)
        return self._pool.submit(lambda: task(*results))  # so it is the pool's thread that waits for them

    def map(self, task: Callable[..., Any], *columns: Iterable[Any], pure: bool) -> list[Future[Any]]:
        return [self.submit(task, *arguments, pure=pure) for arguments in zip(*columns, strict=True)]

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        for future in futures:
            future.cancel()

    def run(self, function: Callable[..., Any], *arguments: Any, on_error: str) -> None:
        function(*arguments)


class Worker(NamedTuple):
    address: str
    local_directory: str


def this_worker() -> Worker:
    """The one that is doing this task."""
    if hasattr(_here, "is_ours"):
        return Worker(_ADDRESS, tempfile.gettempdir())
    from distributed import get_worker

    return Worker(get_worker().address, get_worker().local_directory)
