"""Malaria maps and burden estimates, with uncertainty.

The public API is the names in `__all__`, here and in `downloads`, `surveillance`, `timeseries` and `who`.
Every other submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mapcube._version import __version__
from mapcube.errors import InputError

if TYPE_CHECKING:
    from mapcube.pipeline.result import Run, open_run
    from mapcube.pipeline.runner import run

__all__ = ["InputError", "Run", "__version__", "open_run", "run"]

# Imported on first use, so that the command line starts at once.
_LAZY = {"Run": "pipeline.result", "open_run": "pipeline.result", "run": "pipeline.runner"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'mapcube' has no attribute '{name}'")
    return getattr(import_module(f"mapcube.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
