"""Runs `mapcube run` once for each line of input, in a forked process that is killed where the line says.

Forking spares each one the seconds that importing takes.
"""

import json
import os
import signal
import sys

from mapcube.cli import main
from mapcube.report import page  # noqa: F401
from mapcube.runs import history
from mapcube.runtime import journal, workers
from mapcube.workflow import runner  # noqa: F401


def die_at(step):
    """In the midst of the tasks with that label, on entering that stage, or just before publishing."""

    def watch(owner, name, named):
        original = getattr(owner, name)

        def watched(*arguments):
            result = None if name == "point_to" else original(*arguments)
            if named(arguments) == step:
                if name == "_results":
                    next(result)
                os.kill(os.getpid(), signal.SIGKILL)
            return original(*arguments) if name == "point_to" else result

        setattr(owner, name, watched)

    watch(workers.Workers, "_results", lambda arguments: arguments[1])
    watch(journal.Journal, "enter", lambda arguments: arguments[1])
    watch(history, "point_to", lambda arguments: "publishing")


if __name__ == "__main__":
    for line in sys.stdin:
        step, sys.argv[1:] = json.loads(line)
        if not (child := os.fork()):
            os.dup2(2, 1)
            die_at(step)
            main()
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
