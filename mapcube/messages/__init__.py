"""All that mapcube says: messages in three languages, the notes that travel with a run, and errors."""

from mapcube.messages.errors import InputError, Problems, RunFailed, RunRejected
from mapcube.messages.languages import Language
from mapcube.messages.message import Message, counted, joined, listing, verbatim
from mapcube.messages.notes import WARN, Note, Notes, Rank, noted, ranked, routine

__all__ = [
    "WARN",
    "InputError",
    "Language",
    "Message",
    "Note",
    "Notes",
    "Problems",
    "Rank",
    "RunFailed",
    "RunRejected",
    "counted",
    "joined",
    "listing",
    "noted",
    "ranked",
    "routine",
    "verbatim",
]
