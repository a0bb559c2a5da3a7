"""How problems reach the user: errors that stop a run, and notes that travel with it."""

import inspect
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Self, get_args

# Whatever was dropped, filled or repaired, a sentence each. They become the run's warnings.
Notes = list[str]

Rank = Literal["serious", "unranked", "routine"]
SERIOUS_SHARE = 0.01


class Note(str):
    """A note that knows the `share` (0 to 1) `of` the run's cases or people that may be wrong, and the `remedy`.

    Without a share it is unranked, as a plain string is, and is always shown.

    >>> [rank(note) for note in (Note("Dropped.", share=0.5, of="cases"), "Dropped.", routine("Read."))]
    ['serious', 'unranked', 'routine']
    """

    share: float | None
    of: str
    remedy: str

    def __new__(cls, text: str, *, share: float | None = None, of: str = "people", remedy: str = "") -> Self:
        note = super().__new__(cls, text)
        note.share = float(share) if share is not None and math.isfinite(share) else None
        note.of, note.remedy = of, remedy
        return note

    @property
    def stake(self) -> str:
        """Such as "50% of cases"; empty unless it is serious."""
        return f"{self.share:.0%} of {self.of}" if rank(self) == "serious" else ""

    def record(self) -> dict[str, Any]:
        """For JSON. `Note(**record)` gives the note back."""
        return {"text": str(self), "share": self.share, "of": self.of, "remedy": self.remedy}


def routine(text: str) -> Note:
    """A note of something that puts no case and no person at stake."""
    return Note(text, share=0)


def as_note(note: str) -> Note:
    return note if isinstance(note, Note) else Note(note)


def reworded(note: str, text: str) -> Note:
    """Other words with the same rank and remedy, which formatting a note into a new string would lose."""
    return Note(**as_note(note).record() | {"text": text})


def rank(note: str) -> Rank:
    share = as_note(note).share
    return "unranked" if share is None else "serious" if share >= SERIOUS_SHARE else "routine"


def ranked(notes: Iterable[str]) -> dict[Rank, list[Note]]:
    """Each note once, under its rank, with the largest share first."""
    ordered = sorted(map(as_note, dict.fromkeys(notes)), key=lambda note: -round(note.share or 0, 6))
    return {own: [note for note in ordered if rank(note) == own] for own in get_args(Rank)}


class _Warnings(Notes):
    """Notes that nobody collects: each is a warning instead."""

    def append(self, note: str) -> None:
        self.extend([note])

    def extend(self, notes: Iterable[str]) -> None:
        depth, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mapcube":
            depth, frame = depth + 1, frame.f_back
        for note in notes:
            text = f"{note} {as_note(note).remedy}".rstrip()
            warnings.warn(text, stacklevel=depth)  # at the caller's line, not at one of ours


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
