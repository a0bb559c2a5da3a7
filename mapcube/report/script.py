"""The report's script, and the messages that it says."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mapcube.messages.languages import translations

ASSETS = Path(__file__).parent / "assets"
_FILES = (
    *("language", "data", "controls", "charts", "table", "canvas"),
    *("map", "burden", "routine", "seasons", "scenarios", "checks", "main"),
)
# Babel's extractor passes over a call among another's arguments.
_TEXT = r'"(?:[^"\\]|\\.)*"'
_CALL = re.compile(rf"(?<!function )\bsay\((?:\s*({_TEXT})(?:,\s*({_TEXT}))?\s*[,)])?")


def script() -> str:
    return "\n".join(['"use strict";', *((ASSETS / f"{name}.js").read_text(encoding="utf-8") for name in _FILES)])


def calls_in(source: str) -> Iterator[tuple[str, ...]]:
    """The id of each call of `say`, with its plural if it has one. Empty if the id is not plain text."""
    return (tuple(json.loads(form) for form in call.groups() if form) for call in _CALL.finditer(source))


def catalogue_of(source: str, language: str) -> dict[str, Any]:
    """The translations that a script needs, by id. One with a plural has its forms for one and for several."""
    catalogue, entries = translations(language), dict[str, Any]()
    for id, *plural in calls_in(source) if language != "en" else ():
        entries[id] = [catalogue.ngettext(id, plural[0], n) for n in (1, 2)] if plural else catalogue.gettext(id)
    return entries
