"""How problems reach the user: errors that stop a run, and notes that travel with it."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# Whatever was dropped, filled or repaired, a sentence each. They become the run's warnings.
Notes = list[str]


class _Warnings(Notes):
    """Notes that nobody collects: each is a warning instead."""

    def append(self, note: str) -> None:
        self.extend([note])

    def extend(self, notes: Iterable[str]) -> None:
        depth, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mapcube":
            depth, frame = depth + 1, frame.f_back
        for note in notes:
            warnings.warn(note, stacklevel=depth)  # at the caller's line, not at one of ours


WARN: Notes = _Warnings()


class _Explained(Exception):
    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class InputError(_Explained, ValueError):
    """Bad input or config. Each of `problems` names the file, the row or unit, the cause and the remedy."""


class RunFailed(_Explained, RuntimeError):
    """A run published nothing, though its inputs could be read. `problems` gives the cause and the remedy."""


class RunRejected(RunFailed):
    """A run finished, and failed the checks before publishing."""


class Problems:
    """Gathers the errors of independent checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        if problem not in self.found:
            self.found.append(problem)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(number: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "unit"), counted(1200, "pixel")
    ('1 unit', '1,200 pixels')
    """
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
