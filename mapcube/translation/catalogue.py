"""Look up a text. report/assets/language.js does the same for what the page's script writes."""

import re
import tomllib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, Literal, get_args

Language = Literal["en", "fr", "pt"]

_NUMBER = r"[-+\u2212\u2248]?\d(?:[\d,.]*\d)?(?:e[-+]?\d+)?[KMBT%]?(?: [mb]illion)?|\u2013"
_SLOTS = {"{n}": _NUMBER, "{name}": ".+?", "{text}": ".+?"}
_SLOT = r"\{(?:n|name|text)\}"
_BETWEEN_SENTENCES = r"(?<=\.)(?<!\bP\.)(?<! al\.) "


@cache
def entries() -> dict[str, list[str]]:
    files = sorted(Path(__file__).parent.glob("*.toml"))
    return {key: own for file in files for key, own in tomllib.loads(file.read_text(encoding="utf-8")).items()}


class Translator:
    """A text with no entry stays in English, and so do the `names` of places.

    >>> Translator("fr")("Cases in 2020"), Translator("pt")("95% interval 1,200 to 1,450.5").replace("\u202f", " ")
    ('Cas en 2020', 'Intervalo de 95%: 1 200 a 1 450,5')
    """

    def __init__(self, language: str, names: Iterable[str] = ()) -> None:
        self.language, self._names = language, set(names)
        column = get_args(Language).index(language) - 1
        own = {key: texts[column] for key, texts in entries().items()} if language != "en" else {}
        self._exact = {key: text for key, text in own.items() if not re.search(_SLOT, key)}
        self._found: dict[str, str | None] = {**self._exact, **{name: name for name in self._names}}
        # Those with the most words of their own are tried first.
        slotted = sorted(own.keys() - self._exact.keys(), key=lambda key: (-len(re.sub(_SLOT, "", key)), key))
        self._patterns = [(re.compile(_expression(key)), re.findall(_SLOT, key), own[key]) for key in slotted]

    def __call__(self, text: str) -> str:
        if self.language == "en":
            return text
        return self.find(text) or " ".join(self.find(own) or own for own in re.split(_BETWEEN_SENTENCES, text))

    def find(self, text: str) -> str | None:
        """None unless all of the text can be translated."""
        if text not in self._found:
            self._found[text] = self._search(text)
        return self._found[text]

    def _search(self, text: str) -> str | None:
        if re.fullmatch(_NUMBER, text):
            return self._number(text)
        if len(sentences := re.split(_BETWEEN_SENTENCES, text)) > 1:
            found = [self.find(own) for own in sentences]
            if None not in found:
                return " ".join(map(str, found))
        for pattern, slots, translation in self._patterns:
            if match := pattern.fullmatch(text):
                given = zip(slots, match.groups(), strict=True)
                parts = [
                    own if slot == "{name}" else self._number(own) if slot == "{n}" else self.find(own)
                    for slot, own in given
                ]
                if None not in parts:
                    return translation.format(None, *parts)
        return None if re.search(r"[^\W\d]", text) else text

    def heading(self, column: str) -> str:
        """A table's column in words."""
        words = column[:1].upper() + column[1:].replace("_", " ")
        return column if self.language == "en" else self.find(words) or column

    def for_script(self) -> dict[str, Any] | None:
        if self.language == "en":
            return None
        patterns = [[pattern.pattern, slots, translation] for pattern, slots, translation in self._patterns]
        rules = {"number": _NUMBER, "betweenSentences": _BETWEEN_SENTENCES}
        return {"exact": list(self._exact.items()), "patterns": patterns, "names": sorted(self._names), **rules}

    def _number(self, text: str) -> str:
        """Both languages have a decimal comma, and a space between thousands."""
        return re.sub("[mb]illion", lambda word: self._exact[word[0]], text.replace(",", "\u202f").replace(".", ","))


def _expression(key: str) -> str:
    """A regular expression that JavaScript reads alike."""
    parts = re.split(f"({_SLOT})", key)
    return "".join(
        f"({_SLOTS[own]})" if own in _SLOTS else re.sub(r"[.*+?^$(){}|[\]\\]", r"\\\g<0>", own) for own in parts
    )
