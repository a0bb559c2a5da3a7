"""The versions that a run's results, or Dask's own messages, depend on."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata

LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "zarr", "dask", "distributed", "numba", "rasterio", "geopandas",
             "shapely", "exactextract", "scikit-learn")  # fmt: skip
_TO_THE_LAST_DIGIT = ("dask", "distributed")  # whose messages change from any release to the next


@cache
def installed() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in LIBRARIES}


def differences(there: Mapping[str, str], here: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """Those that keep two machines from working together, and those of a patch release only.

    >>> differences({"numpy": "2.3.1", "dask": "2025.1.0"}, {"numpy": "2.3.4", "dask": "2025.1.1"})
    (['dask 2025.1.0 (here 2025.1.1)'], ['numpy 2.3.1 (here 2.3.4)'])
    """
    serious, slight = list[str](), list[str]()
    for name, version in there.items():
        if version != here[name]:
            is_slight = name not in _TO_THE_LAST_DIGIT and version.split(".")[:2] == here[name].split(".")[:2]
            (slight if is_slight else serious).append(f"{name} {version} (here {here[name]})")
    return serious, slight
