"""Timing, memory and the inputs that the benchmarks share."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from mapcube import Run
from mapcube.synthetic import World, write_inputs

SCRATCH = Path(os.environ.get("MAPCUBE_BENCH", "runs/bench")).absolute()
GIB = 2**30


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_gib: float  # resident memory, summed over the command and all its descendants
    processes: int  # that lasted, unlike a library's call of `uname`; more than usual means that a worker was restarted
    output: str
    finished: bool
    stolen: float  # the share of the processors' time that the host of a virtual machine gave to others


def watch(command: Sequence[str | Path], limit: float = 3600, folder: Path | None = None) -> Usage:
    """Run a command, and stop it after `limit` seconds. Python takes its packages from `folder` first."""
    environment = os.environ | ({"PYTHONPATH": str(folder)} if folder else {})
    with tempfile.TemporaryFile("w+") as log:
        before = _stolen()
        start, peak, seen = time.perf_counter(), 0, Counter()
        process = psutil.Popen(
            list(map(str, command)), stdout=log, stderr=subprocess.STDOUT, cwd=folder, env=environment
        )
        while process.poll() is None and time.perf_counter() - start < limit:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                seen.update(member.pid for member in family)
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05 if time.perf_counter() - start < 30 else 0.2)
        seconds, finished = time.perf_counter() - start, process.poll() is not None
        if not finished:
            for member in [*process.children(recursive=True), process]:
                member.kill()
        log.seek(0)
        output = log.read()
    if finished and process.returncode:
        raise RuntimeError(f"{command} failed:\n{output}")
    lasting = sum(times > 2 for times in seen.values())
    return Usage(seconds, peak / GIB, lasting, output, finished, (_stolen() - before) / seconds)


def _stolen() -> float:
    return getattr(psutil.cpu_times(), "steal", 0) / psutil.cpu_count()


def inputs(name: str, world: World) -> Path:
    """The config of a synthetic world, whose files are kept from one benchmark to the next."""
    return write_inputs(world, SCRATCH / name / "inputs")


@contextlib.contextmanager
def fresh_output() -> Iterator[Path]:
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
        yield Path(folder)


def run_command(config: Path, output: Path, *options: str) -> Usage:
    return watch([sys.executable, "-m", "mapcube", "run", config, "--output", output, *options])


def report(label: str, value: str) -> None:
    print(f"  {label:<58}{value}", flush=True)


def report_stages(run: Run) -> None:
    for stage, seconds in run.manifest["timings"].items():
        if not stage.startswith("CPU"):
            report(f"  {stage}", f"{seconds:.0f} s")


def second_core() -> float:
    """How much more two independent processes get done than one: the most that a second worker could give."""
    work = "import numpy as n, timeit; a = n.ones((1500, 1500)); print(timeit.timeit(lambda: a @ a, number=20))"

    def seconds(processes: int) -> float:
        options = {"stdout": subprocess.PIPE, "env": os.environ | {"OPENBLAS_NUM_THREADS": "1"}}
        started = [subprocess.Popen([sys.executable, "-c", work], **options) for _ in range(processes)]
        return max(float(process.communicate()[0]) for process in started)

    return 2 * seconds(1) / seconds(2)
