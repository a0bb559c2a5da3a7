"""Choose the kernels for the machine that a task finds itself on."""

from functools import cache
from typing import Literal

import numpy as np

from mapcube.errors import InputError
from mapcube.kernels.pixels import Array, Kernels

Device = Literal["auto", "cpu", "gpu"]

_WORTH_COMPILING = 10_000_000  # values; fewer take less time than loading Numba does


class GpuKernels(Kernels):
    def __init__(self) -> None:
        import array_api_compat.cupy as cupy

        super().__init__(cupy, block_values=2**23)

    def get(self, array: Array) -> np.ndarray:
        return array.get()


def kernels_for(device: Device, values: int = 0) -> Kernels:
    """For a run of so many `values` (pieces x years x members) in all, whatever its chunks."""
    if device != "cpu" and gpu_trouble() is None:
        return GpuKernels()
    if device == "gpu":
        raise InputError(f"--device gpu: {gpu_trouble()}. Or run with --device auto or --device cpu.")
    if values < _WORTH_COMPILING:
        return Kernels()
    from mapcube.kernels.compiled import CompiledKernels

    return CompiledKernels()


@cache
def gpu_trouble() -> str | None:
    """Why this process cannot use a GPU, with the remedy; None if it can."""
    try:
        import cupy
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else "does not load"
        return f'CuPy {cause} on a worker. Install it there with `pip install ".[gpu]"`'
    try:
        float(cupy.exp(cupy.ones((2, 2)) @ cupy.ones((2, 2))).sum())
    except Exception as error:  # the driver, the runtime, the compiler and cuBLAS each have errors of their own
        return f"a worker has CuPy but no usable GPU ({error}). Check the NVIDIA driver and CUDA libraries there"
    return None
