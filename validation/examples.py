"""Run every config in config/ on the real data, as `make examples` does: python -m validation.examples [NAME ...]

It shows that each still runs and passes the checks before publishing. Slow ones are cut down, so nothing is kept.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import mapcube

CONFIGS = Path(__file__).resolve().parents[1] / "config"
# Keys that take another value, in TOML. A config that is not listed runs as it is.
SHORTER = {
    "amazon": {"years": '"2016-2019"', "members": "40"},
    "asia-pacific": {"sets": "40", "ensemble": "5"},
    "sierra-leone": {"members": "20"},
    "global": {"years": '"2021-2023"', "anchor_years": "[2021, 2023]", "members": "10"},
    "vivax-global": {
        "years": '"2010-2011"',
        "anchor_years": "[2011]",
        "members": "10",
        "runs": "100",
        "draws": "100",
        "resolution": "1.0",
        "covariates": "[]",
    },
}


def shortened(text: str, keys: Mapping[str, str]) -> str:
    for key, value in keys.items():
        text, found = re.subn(rf"^{key} *=.*$", f"{key} = {value}", text, flags=re.MULTILINE)
        if found != 1:
            raise ValueError(f"`{key}` starts {found} lines of the config, not one. Correct SHORTER in {__file__}.")
    return text


@contextmanager
def _to_run(config: Path) -> Iterator[Path]:
    if config.stem not in SHORTER:
        yield config
        return
    copy = config.with_suffix(f".{os.getpid()}.short")  # beside it, so that relative paths hold
    try:
        copy.write_text(shortened(config.read_text(encoding="utf-8"), SHORTER[config.stem]), encoding="utf-8")
        yield copy
    finally:
        copy.unlink(missing_ok=True)


def _fault(config: Path) -> str | None:
    with tempfile.TemporaryDirectory() as output, _to_run(config) as path:
        command = [sys.executable, "-m", "mapcube", "run", str(path), "--output", output]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
        if done.returncode:
            return f"exit status {done.returncode}\n{done.stdout}"
        run = mapcube.open_run(output)
        rows = sum(len(run.table(name)) for name in run.tables)
        return None if rows else "its tables are empty"


def main(names: Sequence[str] = (), folder: Path = CONFIGS) -> int:
    """Returns the exit status. A config that fails does not stop the others."""
    if not os.environ.get("MAPCUBE_DATA"):
        print("Skipped the examples: set MAPCUBE_DATA to the folder that holds the public data sets.")
        return 0
    failed = []
    for config in [folder / f"{name}.toml" for name in names] or sorted(folder.glob("*.toml")):
        start, fault = time.perf_counter(), _fault(config)
        outcome = f"FAILED: {fault}" if fault else "ok" + " (cut down)" * (config.stem in SHORTER)
        print(f"{config.name:<30}{time.perf_counter() - start:>5.0f} s  {outcome}", flush=True)
        failed += [config.name] if fault else []
    if failed:
        print(f"Failed: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
