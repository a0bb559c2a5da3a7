"""A run's notes in the terminal: those that matter, each with its remedy, and a count of the rest."""

import sys
from collections.abc import Iterable

from mapcube.messages import counted, ranked
from mapcube.messages.redaction import redact


def say(text: str) -> None:
    print(redact(text), file=sys.stderr)


def show_notes(notes: Iterable[str], where: str | None = "report.html lists them") -> None:
    """`where` says how to see the routine ones. Without it they are printed too."""
    by_rank, lines = ranked(notes), []
    for note in by_rank["serious"] + by_rank["unranked"]:
        lines.append(f"warning: {f'[{note.stake}] ' * bool(note.stake)}{note}")
        lines += [f"  {note.remedy}"] * bool(note.remedy)
    if where is None:
        lines += [f"note: {note}" for note in by_rank["routine"]]
    elif by_rank["routine"]:
        lines.append(f"{counted(len(by_rank['routine']), 'routine note')}; {where}.")
    for line in lines:
        say(line)
