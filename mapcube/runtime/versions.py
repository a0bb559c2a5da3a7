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


def differences(there: Mapping[str, str], here: Mapping[str, str]) -> list[str]:
    """Those that keep two machines from working together. A patch release of most libraries does not.

    >>> differences({"numpy": "2.3.1", "dask": "2025.1.0"}, {"numpy": "2.3.4", "dask": "2025.1.1"})
    ['dask 2025.1.0 (here 2025.1.1)']
    """
    return [
        f"{name} {version} (here {here[name]})"
        for name, version in there.items()
        if version != here[name] and (name in _TO_THE_LAST_DIGIT or version.split(".")[:2] != here[name].split(".")[:2])
    ]
