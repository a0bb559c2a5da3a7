import importlib.util
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mapcube.errors import InputError
from mapcube.kernels import devices, gaps
from mapcube.kernels.compiled import CompiledKernels


@given(st.floats(0.5, 1), st.integers(0, 99))
def test_a_gap_takes_the_mean_of_the_smallest_square_with_a_value(missing, seed):
    rng, reach = np.random.default_rng(seed), gaps.REACH
    padded = rng.normal(50, 5, (2 * reach + 3,) * 2)
    padded[rng.random(padded.shape) < missing**0.1] = padded[reach + 1, reach + 2] = np.nan
    squares = (padded[reach + 1 - r : reach + 2 + r, reach + 2 - r : reach + 3 + r] for r in range(1, reach + 1))
    expected = next((np.nanmean(square) for square in squares if np.isfinite(square).any()), np.nan)
    np.testing.assert_allclose(gaps.nearby_means(padded, np.array([1]), np.array([2])), expected)


def test_without_cupy_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert "CuPy is not installed" in devices.gpu_trouble.__wrapped__()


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
