"""A task on its way to a worker, and what comes back."""

import ctypes
import io
import pickle
import socket
import sys
import threading
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from threadpoolctl import ThreadpoolController

from mapcube.io.files import archived
from mapcube.messages import InputError, RunFailed
from mapcube.runtime.bucket import Index
from mapcube.runtime.cache import code_version
from mapcube.runtime.threads import this_worker
from mapcube.runtime.versions import differences, installed
from mapcube.runtime.worker_files import Shared, WorkerFiles

Facts = dict[str, Any]
Watch = Callable[[Callable[[], Any]], tuple[Any, Facts]]  # makes a call on a worker, and says how the worker did it


class Done(NamedTuple):
    """A task's result. The rest covers the tasks whose results it was given, too."""

    value: Any
    written: Index  # by path in the cache
    workers: dict[str, Facts]  # by address


class Packer:
    """Pickles the parts of tasks, and notes which of the `inputs` they name.

    A path for which `in_bucket` gives a name travels as that name, so that the worker's system does not matter.
    """

    def __init__(self, inputs: Container[str], in_bucket: Callable[[Path], str | None]) -> None:
        self._inputs, self._in_bucket, self.named = inputs, in_bucket, set[str]()

    def pack(self, part: Any) -> bytes:
        _Pickler(packed := io.BytesIO(), self._name).dump(part)
        return packed.getvalue()

    def _name(self, part: Any) -> str | None:
        if type(part) is str:
            path = inside[1] if (inside := archived(part)) else part
            if path in self._inputs:
                self.named.add(path)
        return self._in_bucket(part) if isinstance(part, Path) else None


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, name: Callable[[Any], str | None]) -> None:
        self._name = name
        super().__init__(file)

    def persistent_id(self, part: Any) -> str | None:
        return self._name(part)


class _Unpickler(pickle.Unpickler):
    root: Path

    def persistent_load(self, name: str) -> Path:
        return self.root / name


class Task:
    """Called with packed arguments, and the results of earlier tasks."""

    def __init__(self, name: str, function: bytes, shared: Shared | None, watch: Watch | None) -> None:
        self.__name__, self._function, self._shared, self._watch = name.lstrip("_"), function, shared, watch
        self._code, self._versions = code_version(), installed()

    def __call__(self, *arguments: bytes | Done) -> Done:
        address = this_worker().address
        others = ["another mapcube"] if self._code != code_version() else differences(installed(), self._versions)
        if others:
            raise RunFailed(f"Worker {address} joined with {', '.join(others)}. Install the same there as here.")

        def call() -> Any:
            function = self._unpacked(self._function)
            return function(*map(self._unpacked, arguments))

        files = WorkerFiles(self._shared) if self._shared else None
        try:
            with one_blas_thread(), files.serving() if files else nullcontext():
                value, facts = self._watch(call) if self._watch else (call(), {})
        except (InputError, RunFailed) as error:
            error.__cause__ = error.__context__ = None  # GDAL's cannot be pickled, and Dask would lose the type
            raise
        done = Done(value, {}, {})
        for earlier in (argument for argument in arguments if isinstance(argument, Done)):
            done.written.update(earlier.written)
            done.workers.update(earlier.workers)
        done.written.update(files.written if files else {})
        done.workers[address] = done.workers.get(address, {}) | {"host": socket.gethostname(), **facts}
        return done

    def _unpacked(self, part: bytes | Done) -> Any:
        if isinstance(part, Done):
            return part.value
        unpickler = _Unpickler(io.BytesIO(part))
        if self._shared:
            unpickler.root = self._shared.root
        return unpickler.load()


_lock, _limit, _running = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. The workers already fill the cores, and idle BLAS threads would spin on them."""
    global _running
    with _lock:
        if not _running:
            keep_freed_memory()
            _limit.enter_context(_blas().limit(limits=1))
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _limit.close()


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
