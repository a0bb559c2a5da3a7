"""A run's notes in the terminal: those that matter, each with its remedy, and a count of the rest."""

import sys
from collections.abc import Iterable

from mapcube.messages import Note, counted, ranked
from mapcube.messages.redaction import redact


def say(text: str) -> None:
    print(redact(text), file=sys.stderr)


def show_notes(notes: Iterable[Note], where: str | None = "report.html lists them") -> None:
    """Print the notes by rank. `where` says how to see the routine ones; without it they are printed too."""
    by_rank = ranked(notes)
    for note in by_rank["serious"] + by_rank["unranked"]:
        say(f"warning: [{note.stake}] {note}" if note.stake else f"warning: {note}")
        if note.remedy:
            say(f"  {note.remedy}")
    if where is None:
        for note in by_rank["routine"]:
            say(f"note: {note}")
    elif by_rank["routine"]:
        say(f"{counted(len(by_rank['routine']), 'routine note')}; {where}.")
