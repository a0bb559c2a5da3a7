"""NumPy in CuPy's place. It shows that the choice of device and the GPU's arithmetic are right, not that CuPy runs."""

import secrets
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

import array_api_compat.numpy
import numpy as np

from mapcube.kernels import devices


@contextmanager
def pretend_gpus(count):
    machine = secrets.token_hex(4)

    class Device(nullcontext):
        def __init__(self, index):
            super().__init__()
            self.pci_bus_id, self.use = f"{machine}:{index}", lambda: None

    cuda = SimpleNamespace(Device=Device, runtime=SimpleNamespace(getDeviceCount=lambda: count))
    cupy = SimpleNamespace(
        cuda=cuda, get_default_memory_pool=mock.Mock(), **{n: getattr(np, n) for n in ("add", "clip", "exp", "ones")}
    )
    modules = {"cupy": cupy, "array_api_compat.cupy": array_api_compat.numpy}
    _forget()
    try:
        with mock.patch.object(devices, "import_module", modules.get):
            yield cupy
    finally:
        _forget()


def _forget():
    for function in (devices.gpu_trouble, devices._gpus, devices._claim):
        function.cache_clear()
