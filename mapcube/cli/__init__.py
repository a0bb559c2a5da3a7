"""The command line: parse, call, print."""

import atexit
import gc
import io
import sys

from mapcube.cli.commands import app

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a place name must not crash an ASCII console
    # The libraries make many objects that last. Searching those for garbage would slow both the start and the end.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    app(prog_name="mapcube")
