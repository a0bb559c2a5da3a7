"""Try again where a fault often passes: a file that Windows holds, and a request that a store refuses."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

from mapcube.messages import RunFailed

_T = TypeVar("_T")

OPEN_FILES_ARE_LOCKED = sys.platform == "win32"
PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds; a virus scanner holds a new file for a moment


class Locked(RunFailed):
    def __init__(self, path: object) -> None:
        super().__init__(f"{path}: another program has it open, or it is read-only. Close it there, and try again.")


def when_free(path: Path, action: Callable[[], _T]) -> _T:
    """Do something to a file or folder on disk, which on Windows fails while any program has it open."""
    if not OPEN_FILES_ARE_LOCKED:
        return action()
    return _retried(
        action, lambda error: isinstance(error, PermissionError), lambda _: Locked(_open_file_in(path) or path)
    )


def rename_folder(folder: Path, to: Path) -> None:
    """All of it or, if a file in it is open, none of it."""

    def rename() -> None:
        if OPEN_FILES_ARE_LOCKED and _open_file_in(folder):  # not every file system refuses by itself
            raise PermissionError
        folder.rename(to)

    when_free(folder, rename)


def _open_file_in(folder: Path) -> str | None:
    for parent, _, names in os.walk(folder):
        for path in (os.path.join(parent, name) for name in names):
            try:
                os.rename(path, path)
            except PermissionError:
                return path
    return None


def from_store(url: object, request: Callable[[], _T]) -> _T:
    """A refusal is never an OSError, which callers would take for a file that is not there."""
    remedy = "Check it and your credentials, and run again; finished stages are kept."
    return _retried(
        request,
        # Each back end has errors of its own.
        lambda error: isinstance(error, Exception) and not isinstance(error, FileNotFoundError | FileExistsError),
        lambda error: RunFailed(f"{url}: the store keeps refusing ({error}). {remedy}"),
    )


def _retried(
    action: Callable[[], _T], may_pass: Callable[[BaseException], bool], failure: Callable[[object], RunFailed]
) -> _T:
    import tenacity  # here, since it imports asyncio and Tornado, which a small run on disk does without

    def give_up(state: tenacity.RetryCallState) -> NoReturn:
        raise failure(state.outcome.exception() if state.outcome else None)

    return tenacity.Retrying(
        retry=tenacity.retry_if_exception(may_pass),
        wait=tenacity.wait_chain(*map(tenacity.wait_fixed, PAUSES), tenacity.wait_none()),
        stop=tenacity.stop_after_attempt(len(PAUSES) + 1),
        retry_error_callback=give_up,
    )(action)
