import ctypes
import importlib.util
import tempfile
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mapcube.kernels import devices, gaps
from mapcube.kernels.compiled import CompiledKernels
from mapcube.kernels.pixels import Kernels
from mapcube.messages import InputError
from tests.pretend_gpus import pretend_gpus


@given(st.floats(0.5, 1), st.integers(0, 99))
def test_a_gap_takes_the_mean_of_the_smallest_square_with_a_value(missing, seed):
    rng, reach = np.random.default_rng(seed), gaps.REACH
    padded = rng.normal(50, 5, (2 * reach + 3,) * 2)
    padded[rng.random(padded.shape) < missing**0.1] = padded[reach + 1, reach + 2] = np.nan
    squares = (padded[reach + 1 - r : reach + 2 + r, reach + 2 - r : reach + 3 + r] for r in range(1, reach + 1))
    expected = next((np.nanmean(square) for square in squares if np.isfinite(square).any()), np.nan)
    np.testing.assert_allclose(gaps.nearby_means(padded, np.array([1]), np.array([2])), expected)


def test_without_cupy_the_error_says_how_to_install_it():
    with pretend_gpus(1), mock.patch.object(devices, "import_module", side_effect=ImportError(name="cupy")):
        assert "CuPy is not installed" in devices.gpu_trouble()
        assert told(lambda: devices.kernels_for("auto"))[1:] == ({}, [], [])


def told(task):
    """A task's result, what is recorded of its worker, the run's warnings, and what is only printed."""
    (result, facts), notes, said = devices.watched(task), [], []
    devices.tell_fallbacks({"address": facts | {"host": "node7"}}, notes, said.append)
    return result, facts, notes, said


def test_each_gpu_gets_one_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pretend_gpus(2) as cupy:
        claims, found = [], []
        for _ in range(3):  # each as a new process
            devices._claim.cache_clear()
            found.append(told(lambda: devices.kernels_for("auto"))[1:])
            claims.append(devices._claim())
        assert found == [({"device": "gpu 0"}, [], []), ({"device": "gpu 1"}, [], []), ({}, [], [])]
        assert devices.kernels_for("gpu").xp.clip is cupy.clip


def test_a_task_that_fills_the_gpu_is_done_on_the_cpu_and_says_so():
    def task(device="auto"):
        if isinstance(kernels := devices.kernels_for(device), devices.GpuKernels):
            raise type("OutOfMemoryError", (MemoryError,), {})("allocating 845 MiB")
        return kernels

    with pretend_gpus(1):
        kernels, facts, (note,), _ = told(task)
        assert (type(kernels), "device" in facts) == (Kernels, False)
        assert note.startswith("On node7, pixel maths fell back to the CPU: the GPU's memory ran out")
        with pytest.raises(MemoryError):
            told(lambda: task("gpu"))


def test_a_gpu_that_lacks_its_libraries_is_a_warning_and_no_gpu_is_only_said():
    with pretend_gpus(1) as cupy:
        cupy.exp = lambda values: ctypes.CDLL("libnvrtc-that-is-missing.so")
        assert "Install the `gpu` extra" in told(lambda: devices.kernels_for("auto"))[2][0]
    with pretend_gpus(0):
        _, _, notes, (said,) = told(lambda: devices.kernels_for("auto"))
        assert (notes, "Check the NVIDIA driver" in said) == ([], True)


@pytest.mark.skipif(not importlib.util.find_spec("cupy"), reason="the gpu extra is not installed")
@pytest.mark.skipif(devices.gpu_trouble() is None, reason="this machine has a GPU")
def test_with_cupy_and_no_driver_auto_falls_back_and_gpu_is_refused():
    assert isinstance(devices.kernels_for("auto", 10**9), CompiledKernels)
    with pytest.raises(InputError, match=r"has CuPy but no usable GPU.*--device cpu"):
        devices.kernels_for("gpu")


@pytest.mark.skipif(not importlib.util.find_spec("cupy"), reason="the gpu extra is not installed")
def test_cupy_has_every_function_that_the_kernels_call():
    import inspect
    import re

    import array_api_compat.cupy

    from mapcube.burden import surface
    from mapcube.kernels import conversions, pixels

    called = set(re.findall(r"\bxp\.(\w+)", "".join(map(inspect.getsource, (pixels, conversions, surface)))))
    assert len(called) > 15
    assert [name for name in called if not hasattr(array_api_compat.cupy, name)] == []
