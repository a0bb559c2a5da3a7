"""The command line: parse, call, print."""

import io
import sys

from mapcube.cli.commands import app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a place name must not crash an ASCII console
    app(prog_name="mapcube")
