"""How local workers come to life. This module imports nothing heavy, so that a command can use it first."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import forkserver, resource_tracker
from typing import Any

PRELOAD = ["distributed", "mapcube.workflow.stages"]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_start_method = "spawn"


def start_method() -> str:
    return _start_method


def prepare_workers() -> None:
    """Import the libraries in another process while this one does, and fork the workers from it.

    That saves some seconds. It is for commands only: the workers get the environment as it is now.
    """
    global _start_method
    if sys.platform != "linux":
        return
    unset = _ONE_THREAD.keys() - os.environ.keys()
    os.environ.update({name: _ONE_THREAD[name] for name in unset})
    forkserver.set_forkserver_preload(PRELOAD)
    with deaf_children():
        forkserver.ensure_running()
    for name in unset:
        del os.environ[name]
    _start_method = "forkserver"


@contextmanager
def deaf_children() -> Iterator[None]:
    """Threads and processes that start here never hear Ctrl-C.

    A terminal sends it to all of them, and each would print a traceback. The command closes them itself.
    """
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # now, since starting it unblocks the signal
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


@contextmanager
def main_hidden() -> Iterator[None]:
    """Hide the user's script from new worker processes, which would run it again unless it guards against that."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(saved))
    try:
        yield
    finally:
        main.update(saved)
