"""The log and the machine-readable status of one attempt at a run."""

import errno
import os
import socket
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from mapcube._version import __version__
from mapcube.io.folders import is_remote
from mapcube.io.retries import Locked
from mapcube.io.store import read_json, write_json
from mapcube.messages import InputError, RunFailed, RunRejected
from mapcube.messages.redaction import redact, redact_all

LOGS, STATUS = "logs", "status.json"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_RESERVE, _RESERVE_BYTES = ".reserve", 2**19  # in logs/; given up on a full disk, so that the reason can be written


class Journal:
    """`name` is also that of the run's folder. Failing to keep the journal never stops the run, or hides why it did."""

    def __init__(self, output: Path, config: str) -> None:
        self.name = f"{datetime.now(UTC).strftime('%Y%m%dT%H%M%S.%f')[:-3]}Z"
        self._output, self._start = output, time.perf_counter()
        self._lines: list[str] = []
        self._is_current = False
        self._is_held = False  # another program has the status open, so only the last one is waited for
        self.status: dict[str, Any] = {
            "name": self.name,
            "state": "running",
            "started": _now(),
            "finished": None,
            "seconds": None,
            "exit_status": None,
            "stage": None,
            "run": None,
            "errors": [],
            "warnings": [],
            "computed": [],
            "config": config,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "mapcube": __version__,
        }

    def log(self, text: str) -> None:
        self._lines.append(f"{_now()} {redact(text)}\n")
        if self._is_current and not is_remote(self._output):
            with suppress(OSError), self._path(".log").open("a", encoding="utf-8") as file:
                file.write(self._lines[-1])

    def enter(self, stage: str) -> None:
        self.status["stage"] = stage
        self.log(f"stage: {stage}")
        self._save()

    def take_over(self) -> None:
        """Become the current attempt, once the lock is held. One that still seems to be running can only have died."""
        with suppress(OSError, ValueError, KeyError, TypeError, RunFailed):
            if (last := read_json(self._output / STATUS))["state"] == "running":
                write_json(self._output / LOGS / f"{last['name']}.json", last | {"state": "died"})
                self.log(f"attempt {last['name']} died in stage '{last['stage']}'; its finished stages are kept")
        self._is_current = True
        self.log(f"mapcube {__version__} runs {self.status['config']}")
        if self._save() and not is_remote(self._output):
            with suppress(OSError):
                if not (reserve := self._output / LOGS / _RESERVE).exists() or reserve.stat().st_size < _RESERVE_BYTES:
                    reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros could be compressed away

    @contextmanager
    def recording(self) -> Iterator[None]:
        """The body sets the state of an attempt that ends well."""
        try:
            with explained():
                yield
        except BaseException as error:
            known = isinstance(error, InputError | RunFailed | KeyboardInterrupt)
            self.status |= {"state": _state(error), "errors": problems_of(error)}
            for problem in self.status["errors"] if known else [traceback.format_exc()]:
                self.log(f"error: {problem}")
            self._close(2 if isinstance(error, InputError) else 1)
            raise
        self._close(0)

    def _close(self, exit_status: int) -> None:
        self.status["warnings"] = list(dict.fromkeys(self.status["warnings"]))
        for warning in self.status["warnings"]:
            self.log(f"warning: {warning}")
        seconds = round(time.perf_counter() - self._start, 1)
        self.status |= {"finished": _now(), "seconds": seconds, "exit_status": exit_status}
        self.log(f"{self.status['state']} after {seconds} s")
        if not self._save() and not is_remote(self._output):
            with suppress(OSError):
                (self._output / LOGS / _RESERVE).unlink()
            self._save()

    def _save(self) -> bool:
        with suppress(Exception):
            if not is_remote(self._output):
                (self._output / LOGS).mkdir(exist_ok=True)
            status = redact_all(self.status | {"errors": [redact(text) for text in self.status["errors"]]})
            write_json(self._path(".json"), status)
            self._path(".log").write_text("".join(self._lines), encoding="utf-8")
            if self._is_current and (not self._is_held or status["finished"]):
                try:
                    write_json(self._output / STATUS, status)
                except Locked:
                    self._is_held = True
            return True
        return False

    def _path(self, suffix: str) -> Path:
        return self._output / LOGS / f"{self.name}{suffix}"


@contextmanager
def explained() -> Iterator[None]:
    """Give the machine's own faults a cause and a remedy."""
    try:
        yield
    except MemoryError as error:
        raise RunFailed(
            f"Out of memory ({error}). Use fewer --workers, a lower `chunk_size`, or smaller [[regions]]."
        ) from error
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise RunFailed(
            f"{error.filename or 'The output or the cache'}: no room to write ({os.strerror(error.errno)}). Free "
            "some, for example with `mapcube runs OUTPUT --prune --keep 1`; `mapcube run --dry-run` says how much."
        ) from error


def problems_of(error: BaseException) -> list[str]:
    if isinstance(error, InputError | RunFailed):
        return error.problems
    return ["Interrupted." if isinstance(error, KeyboardInterrupt) else f"{type(error).__name__}: {error}"]


def _state(error: BaseException) -> str:
    if isinstance(error, RunRejected):
        return "rejected"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
