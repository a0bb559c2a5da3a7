"""Bytes to text, for every file that people write or export."""

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from mapcube.messages import InputError, Message, Note, Notes

# UTF-16 and UTF-32 need their byte order mark. Without one, short tables in UTF-8 or Windows-1252 can pass for them.
# Latin-1 is for the five bytes that Windows-1252 leaves undefined, which real files have.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_REMEDY = "save it as UTF-8, or for a table set encoding to the one that it has"


def decode(content: bytes, file: str, notes: Notes, encoding: str | None = None) -> str:
    """The text in `encoding`, or else in the first of UTF-8, UTF-16, UTF-32 and Windows-1252 that the bytes fit.

    A byte order mark outranks `encoding`, which may be of the file as it was before somebody saved it again.
    """
    if encoding and identify_sig_or_bom(content)[0] not in _ENCODINGS:
        try:
            return content.decode(encoding)
        except LookupError:
            raise InputError(f'{file}: encoding = "{encoding}" is unknown; try "utf-8" or "cp1252"') from None
        except UnicodeError as error:
            raise InputError(f"{file}: is not {encoding} text ({error}); {_REMEDY}") from None
    # No sample is scored for how much it looks like prose: by that score, tables of dashes and marks are refused.
    match = from_bytes(content, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best()
    assert match is not None  # any bytes fit Latin-1
    if not match.encoding.startswith("utf"):
        # Unranked, and so always shown: nearly any bytes fit, those of a Cyrillic or Arabic code page too.
        remedy = Message("Check its accented names. Save it as UTF-8, or for a table set `encoding` to confirm it.")
        notes.append(Note("{file}: is not UTF-8, so it was read as Windows-1252.", file=file, remedy=remedy))
    return str(match).lstrip("\ufeff")
