"""Choose the kernels for the machine that a task finds itself on, and tell when that is not its GPU."""

import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
from filelock import BaseFileLock, FileLock

from mapcube.kernels import sketch
from mapcube.kernels.pixels import Array, Kernels
from mapcube.messages import InputError, Message, Note, Notes, listing

Device = Literal["auto", "cpu", "gpu"]

_WORTH_COMPILING = 10_000_000  # values; fewer take less time than loading Numba does
_OUT_OF_MEMORY = re.compile(r"OutOfMemory|MemoryAllocation|ALLOC_FAILED|OUT_OF_MEMORY")  # CuPy's, CUDA's and cuBLAS's
_NO_CUPY = Message('CuPy is not installed on a worker. Install it there with `pip install ".[gpu]"`')


class GpuKernels(Kernels):
    def __init__(self, index: int = 0) -> None:
        cupy, standard = import_module("cupy"), import_module("array_api_compat.cupy")
        cupy.cuda.Device(index).use()
        # The standard `clip` is made of masks, each of which waits for the device.
        super().__init__(SimpleNamespace(**vars(standard) | {"clip": cupy.clip, "add": cupy.add}), block_values=2**23)

    def get(self, array: Array) -> np.ndarray:
        return array.get()

    def zones(self, zone: np.ndarray, row: np.ndarray) -> Any:
        return (self.put(zone), int(zone.max()) + 1), self.put(row)

    def _by_zone(self, inside: Any, columns: Array) -> Array:
        zone, count = inside
        self.xp.add.at(sums := self.xp.zeros((count, columns.shape[1])), zone, columns)
        return sums

    def _add_powers(self, sums: Array, year: int, bins: Array, place: Array, people: Array) -> None:
        cells = (bins * bins.shape[1] + self._range(bins.shape[1])) * sketch.POWERS
        for power in range(sketch.POWERS):
            self.xp.add.at(sums[year].reshape(-1), cells + power, people[:, None] * place**power)


@dataclass
class _Use:
    """What one task has done about a GPU."""

    gpu: int | None = None
    is_required: bool = False
    ran_out: bool = False
    fallback: Message | None = None  # why it did its pixel maths on the CPU, though CuPy is installed


_USE = ContextVar[_Use | None]("use", default=None)


def kernels_for(device: Device, values: int = 0) -> Kernels:
    """For a run of so many `values` (pieces x years x members) in all, whatever its chunks."""
    use = _USE.get() or _Use()
    if device == "gpu":
        require_gpu()
        use.gpu, use.is_required = _own_or_shared_gpu(), True
        return GpuKernels(use.gpu)
    if device == "auto" and not use.ran_out and (not gpu_count() or _claim()):
        if (trouble := gpu_trouble()) is None:
            use.gpu = _own_or_shared_gpu()
            return GpuKernels(use.gpu)
        use.fallback = None if trouble is _NO_CUPY else trouble
    if values < _WORTH_COMPILING:
        return Kernels()
    from mapcube.kernels.compiled import CompiledKernels

    return CompiledKernels()


def gpu_count() -> int:
    return _gpus()[0]


def require_gpu() -> None:
    if trouble := gpu_trouble():
        raise InputError(f"--device gpu: {trouble}. Or run with --device auto or --device cpu.")


def watched(task: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """A task's result, and what to record of its worker's device. One that fills the GPU is done again on the CPU."""
    token = _USE.set(use := _Use())
    try:
        try:
            result = task()
        except Exception as error:
            if use.gpu is None or use.is_required or not _OUT_OF_MEMORY.search(f"{type(error).__name__} {error}"):
                raise
            use.ran_out = True
            use.fallback = Message("the GPU's memory ran out. Lower `chunk_size` or `members`")
        if use.ran_out:  # here, where the error no longer holds the arrays
            import_module("cupy").get_default_memory_pool().free_all_blocks()
            result = task()
    finally:
        _USE.reset(token)
    facts = {"device": f"gpu {use.gpu}"} if use.gpu is not None and not use.ran_out else {}
    return result, facts | ({"fallback": use.fallback, "gpus": gpu_count()} if use.fallback else {})


def tell_fallbacks(workers: Mapping[str, Mapping[str, Any]], notes: Notes, say: Callable[[str], None]) -> None:
    """From what `watched` found. It is a warning of the run only where a GPU is known to have stood idle."""
    hosts = defaultdict(set)
    for worker in workers.values():
        if "fallback" in worker:
            hosts[worker["fallback"], worker["gpus"] > 0].add(worker["host"])
    for (reason, has_gpu), names in sorted(hosts.items()):
        note = Note(
            "On {hosts}, pixel maths fell back to the CPU: {reason}.", hosts=listing(sorted(names), 3), reason=reason
        )
        if has_gpu:
            notes.append(note)
        else:
            say(note)


@cache
def gpu_trouble() -> Message | None:
    """Why this process cannot use a GPU, with the remedy; None if it can."""
    if trouble := _gpus()[1]:
        return trouble
    cupy = import_module("cupy")
    try:
        with cupy.cuda.Device(_own_or_shared_gpu()):
            float(cupy.exp(cupy.ones((2, 2)) @ cupy.ones((2, 2))).sum())
    except Exception as error:  # the runtime, the compiler and cuBLAS each have errors of their own
        return Message(
            "a worker has CuPy but no usable GPU ({cause}). Install the `gpu` extra there, which brings CUDA's "
            "libraries",
            cause=error,
        )
    return None


@cache
def _gpus() -> tuple[int, Message | None]:
    """How many this process sees, or why none. Counting them takes none of their memory."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        if error.name == "cupy":
            return 0, _NO_CUPY
        return 0, Message('CuPy does not load on a worker. Install it there with `pip install ".[gpu]"`')
    try:
        if count := cupy.cuda.runtime.getDeviceCount():
            return count, None
        cause: str = Message("none is visible")
    except Exception as error:
        cause = str(error)
    return 0, Message("a worker has CuPy but no usable GPU ({cause}). Check the NVIDIA driver there", cause=cause)


@cache
def _claim() -> tuple[int, BaseFileLock] | None:
    """A GPU that no other worker on this machine has. It stays this process's until that ends."""
    for index in range(gpu_count()):
        card = re.sub(r"\W", "-", import_module("cupy").cuda.Device(index).pci_bus_id)  # an index is one process's view
        lock = FileLock(os.path.join(tempfile.gettempdir(), f"mapcube-gpu-{card}.lock"), mode=0o666, thread_local=False)
        with suppress(OSError):
            lock.acquire(timeout=0)
            return index, lock
    return None


def _own_or_shared_gpu() -> int:
    return claim[0] if (claim := _claim()) else os.getpid() % gpu_count()
