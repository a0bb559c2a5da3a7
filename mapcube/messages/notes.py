"""Notes: whatever a run dropped, filled or repaired, ranked by how much is at stake."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Self, get_args

from mapcube.messages.message import Message, verbatim

Rank = Literal["serious", "unranked", "routine"]
SERIOUS_SHARE = 0.01


class Note(Message):
    """A message that knows the `share` (0 to 1) `of` the run's cases or people that may be wrong, and the `remedy`.

    Without a share it is unranked, and is always shown.

    >>> [note.rank for note in (Note("Dropped.", share=0.5, of="cases"), Note("Dropped."), routine("Read."))]
    ['serious', 'unranked', 'routine']
    """

    share: float | None
    of: str
    remedy: Message | None

    def __new__(
        cls,
        id: str,
        plural: str | None = None,
        /,
        *,
        share: float | None = None,
        of: str = "people",
        remedy: Message | None = None,
        **arguments: object,
    ) -> Self:
        return cls._of(id, plural, arguments)._staking(share, of, remedy)

    def _staking(self, share: float | None, of: str, remedy: Message | None) -> Self:
        self.share = float(share) if share is not None and math.isfinite(share) else None
        self.of, self.remedy = of, remedy
        return self

    @property
    def rank(self) -> Rank:
        return "unranked" if self.share is None else "serious" if self.share >= SERIOUS_SHARE else "routine"

    @property
    def stake(self) -> Message | None:
        """Such as "50% of cases", if it is serious."""
        return Message._of(stake_id(self.of), None, {"share": self.share}) if self.rank == "serious" else None

    def saying(self, message: Message) -> "Note":
        """Other words, with the same rank and remedy."""
        return noted(message, share=self.share, of=self.of, remedy=self.remedy)

    def about(self, subject: str) -> "Note":
        """With a file's name, or the like, in front."""
        return self.saying(Message("{subject}: {message}", subject=subject, message=self))

    def with_texts(self, change: Callable[[str], str]) -> "Note":
        remedy = self.remedy.with_texts(change) if self.remedy else None
        return noted(super().with_texts(change), share=self.share, of=self.of, remedy=remedy)

    def record(self) -> dict[str, Any]:
        """For JSON. `text` and `remedy` are in English, for other programs."""
        sentences = {"text": str(self), "share": self.share, "of": self.of, "remedy": str(self.remedy or "")}
        return sentences | {
            "message": super().record(),
            "remedy_message": self.remedy.record() if self.remedy else None,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Note":
        """A record of release 0.1 has only the sentences."""

        def part(data: str, sentence: str) -> Message:
            return Message.from_record(record[data]) if record.get(data) else verbatim(record.get(sentence, ""))

        stake = {key: record[key] for key in ("share", "of") if key in record}
        return noted(part("message", "text"), remedy=part("remedy_message", "remedy") or None, **stake)


Notes = list[Note]


def noted(message: Message, *, share: float | None = None, of: str = "people", remedy: Message | None = None) -> Note:
    """A note of a message that is made already."""
    return Note._of(message.id, message.plural, message.arguments)._staking(share, of, remedy)


def routine(id: str, plural: str | None = None, /, **arguments: object) -> Note:
    """A note of something that puts no case and no person at stake."""
    return noted(Message._of(id, plural, arguments), share=0)


def stake_id(whole: str) -> str:
    """The id under which the catalogues have a share of some whole."""
    return f"{{share:.0%}} of {whole}"


def ranked(notes: Iterable[Note]) -> dict[Rank, list[Note]]:
    """Each note once, under its rank, with the largest share first."""
    ordered = sorted(dict.fromkeys(notes), key=lambda note: -round(note.share or 0, 6))
    return {rank: [note for note in ordered if note.rank == rank] for rank in get_args(Rank)}


class _Warnings(Notes):
    """Notes that nobody collects: each is a warning instead."""

    def append(self, note: Note) -> None:
        self.extend([note])

    def extend(self, notes: Iterable[Note]) -> None:
        depth, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mapcube":
            depth, frame = depth + 1, frame.f_back
        for note in notes:
            text = f"{note} {note.remedy or ''}".rstrip()
            warnings.warn(text, stacklevel=depth)  # at the caller's line, not at one of ours


WARN: Notes = _Warnings()
