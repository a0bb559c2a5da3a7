"""How a task on a worker reaches files. The store and the raster reader come through here, so stages need not.

Outside a task every path means itself.
"""

from contextvars import ContextVar
from pathlib import Path
from typing import Protocol

from mapcube.io.files import archived, in_archive


class TaskFiles(Protocol):
    def holds(self, path: Path) -> bool:
        """Whether it names a part of a cache that is on no disk here."""

    def exists(self, path: Path) -> bool: ...
    def fetch(self, path: Path) -> Path: ...
    def write(self, path: Path, content: bytes) -> None: ...
    def input(self, path: str) -> str: ...


CURRENT = ContextVar[TaskFiles | None]("task_files", default=None)


def holder(path: Path) -> TaskFiles | None:
    files = CURRENT.get()
    return files if files and files.holds(path) else None


def readable(path: Path) -> Path:
    """Where to open a file of the cache."""
    return files.fetch(path) if (files := holder(path)) else path


def hashed_input(path: str) -> str:
    """Where to open an input, with the content that the run hashed."""
    if inside := archived(path):
        return in_archive(hashed_input(inside[1]), inside[2])
    return files.input(path) if (files := CURRENT.get()) else path
