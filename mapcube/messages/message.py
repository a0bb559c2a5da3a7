"""A message is an id and its arguments. It becomes a sentence in the language of whoever reads it."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from string import Formatter
from typing import Any, Self

from mapcube.messages.languages import format_number, translations


class Message(str):
    """The `id` is the English template, as gettext has it. With a `plural`, the argument `count` chooses the form.

    An argument is a number, another message, or text that stays as it is, such as a file's name. As a `str` a message
    is its English sentence, for programs that search or print a run's notes. Formatting it into another string
    loses the rest, so make it an argument of another message instead.

    >>> message = Message("{count:,} row", "{count:,} rows", count=1200)
    >>> message, message.arguments
    ('1,200 rows', {'count': 1200})
    """

    id: str
    plural: str | None
    arguments: dict[str, str | float]

    def __new__(cls, id: str, plural: str | None = None, /, **arguments: object) -> Self:
        return cls._of(id, plural, arguments)

    @classmethod
    def _of(cls, id: str, plural: str | None, arguments: Mapping[str, object]) -> Self:
        storable = {name: _storable(value) for name, value in arguments.items()}
        message = super().__new__(cls, _sentence(id, plural, storable, "en"))
        message.id, message.plural, message.arguments = id, plural, storable
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_record, (self.record(),)

    def said_in(self, language: str) -> str:
        """A message that the catalogue lacks, such as one that an older release stored, stays in English."""
        return _sentence(self.id, self.plural, self.arguments, language)

    def with_texts(self, change: Callable[[str], str]) -> "Message":
        """With `change` applied to each argument that is text, at any depth."""
        arguments: dict[str, object] = dict(self.arguments)
        for name, value in self.arguments.items():
            if isinstance(value, str):
                arguments[name] = value.with_texts(change) if isinstance(value, Message) else change(value)
        return Message._of(self.id, self.plural, arguments)

    def record(self) -> dict[str, Any]:
        """For JSON."""
        arguments = {
            name: Message.record(value) if isinstance(value, Message) else value
            for name, value in self.arguments.items()
        }
        return {"id": self.id, "arguments": arguments} | ({"plural": self.plural} if self.plural else {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Message":
        arguments = {
            name: Message.from_record(value) if isinstance(value, Mapping) else value
            for name, value in record["arguments"].items()
        }
        return cls._of(record["id"], record.get("plural"), arguments)


def verbatim(text: object) -> Message:
    """Words that are not ours to translate, such as a library's error, or a sentence that an older release stored."""
    return Message._of("{text}", None, {"text": str(text)})


def formatted(number: float, spec: str) -> Message:
    """A number alone, for where its format is not known beforehand.

    >>> formatted(0.25, ".2f").said_in("fr")
    '0,25'
    """
    return Message._of(f"{{number:{spec}}}", None, {"number": number})


def counted(number: int, noun: str) -> Message:
    """A number with its noun.

    >>> counted(1, "unit"), counted(1200, "pixel")
    ('1 unit', '1,200 pixels')
    """
    return Message._of(*forms_of(noun), {"count": number})


def forms_of(noun: str) -> tuple[str, str]:
    """The id and the plural under which the catalogues have a counted noun."""
    return f"{{count:,}} {noun}", f"{{count:,}} {noun}s"


def joined(parts: Iterable[object], separator: str = " ") -> Message:
    """Messages or texts, one after the other.

    >>> joined([counted(2, "row"), "Bo"], "; ")
    '2 rows; Bo'
    """
    arguments = {f"part{number}": part for number, part in enumerate(parts)}
    return Message._of(separator.join(f"{{{name}}}" for name in arguments), None, arguments)


def listing(items: Iterable[object], most: int = 8) -> Message:
    """The first few items.

    >>> listing("abcd", most=2)
    'a, b and 2 more'
    """
    items = list(items)
    shown = joined((item if isinstance(item, Message) else str(item) for item in items[:most]), ", ")
    return shown if len(items) <= most else Message("{shown} and {rest} more", shown=shown, rest=len(items) - most)


def _storable(value: object) -> str | float:
    if isinstance(value, Message):
        return value
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real) and math.isfinite(value) else str(value)


def _sentence(id: str, plural: str | None, arguments: Mapping[str, str | float], language: str) -> str:
    if not id:  # gettext would give the catalogue's header
        return ""
    catalogue = translations(language)
    template = catalogue.ngettext(id, plural, int(arguments["count"])) if plural else catalogue.gettext(id)
    pieces = []
    for literal, name, spec, conversion in Formatter().parse(template):
        value = arguments[name] if name else ""
        if isinstance(value, Message):
            value = value.said_in(language)
        elif not isinstance(value, str):
            value, conversion = format_number(value, spec or "", language), None
        pieces += [literal, repr(value) if conversion == "r" else value]
    return "".join(pieces)
