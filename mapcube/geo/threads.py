"""Work on several threads, for calls that release Python's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_T = TypeVar("_T")
_R = TypeVar("_R")

WAITING = 16  # threads, for work that waits on a disk or a store
COMPUTING = 4  # GEOS releases the lock, but the steps between its calls do not


def each(function: Callable[[_T], _R], arguments: Iterable[_T], threads: int = WAITING) -> list[_R]:
    """The results, in order. An error cancels the calls not yet begun. No two may share a prepared geometry."""
    if len(arguments := list(arguments)) < 2:
        return list(map(function, arguments))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, arguments))
