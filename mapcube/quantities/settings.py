"""The types of settings, which are declared once for Python and for a config.

A setting is a field of a dataclass, with its limits in its annotation and its description below it. A section of the
config takes such fields as its keys, through `stages.section_fields`.
"""

import operator
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BeforeValidator, Field

from mapcube.messages import InputError, listing

_MOST_YEARS = 300
_LIMIT_WORDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def parse_years(given: Any) -> list[int]:
    years: list[int] = []
    for part in given if isinstance(given, list | tuple) else str(given).split(","):
        match = re.fullmatch(r"\s*([12]\d{3})\s*(?:[-\u2013:]\s*([12]\d{3})\s*)?", str(part))
        if not match or (match[2] and match[2] < match[1]):
            raise ValueError(f'"{part}" is not a year or a range of years. Write "2016" or "2000-2017"')
        years += range(int(match[1]), int(match[2] or match[1]) + 1)
    if not years:
        raise ValueError('no year is given. Write "2016" or "2000-2017"')
    if len(set(years)) > _MOST_YEARS:
        raise ValueError(f"these are {len(set(years)):,} years, and the limit is {_MOST_YEARS}. Narrow the range")
    return sorted(set(years))


def as_texts(given: Any) -> list[str]:
    return [str(value) for value in (given if isinstance(given, list) else [given])]


Fraction = Annotated[float, Field(ge=0, le=1)]
PositiveFraction = Annotated[float, Field(gt=0, le=1)]
Species = Literal["falciparum", "vivax"]
# Python gives a sequence. A config may also give one text, or years as "2000-2017".
SomeTexts = Annotated[Sequence[str], BeforeValidator(as_texts)]
SomeYears = Annotated[Sequence[int], BeforeValidator(parse_years)]


def marks_of(annotation: Any) -> list[Any]:
    """The limits and validators of an `Annotated` type, with those inside a `Field`."""
    return [mark for extra in annotation.__metadata__ for mark in getattr(extra, "metadata", [extra])]


def check_limits(settings: Any, but: Collection[str] = ()) -> None:
    """Refuse the fields of a dataclass that lie outside the limits or the choices in their annotations.

    Types are not checked, so NumPy's numbers and arrays pass. `but` names fields whose limits are only for a config.
    """
    checked = [field for field in fields(settings) if field.name not in but]
    faults = [fault for field in checked for fault in _faults(field.name, getattr(settings, field.name), field.type)]
    if faults:
        raise InputError(*faults)


def _faults(name: str, given: Any, annotation: Any) -> Iterator[str]:
    origin, inner = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        if given not in inner:
            yield f"{name} is {given!r}; use one of {listing(map(repr, inner), len(inner))}"
    elif origin is Annotated:
        limits = {
            key: getattr(mark, key) for key in _LIMIT_WORDS for mark in marks_of(annotation) if hasattr(mark, key)
        }
        if not _is_within(given, limits):
            within = " and ".join(f"{_LIMIT_WORDS[key]} {limit}" for key, limit in limits.items())
            yield f"{name} is {given!r}; give a number that is {within}"
    elif origin is Mapping:
        for key, entry in given.items():
            yield from _faults(f"{name} of {key}", entry, inner[1])
    elif inner[1:] == (NoneType,) and given is not None:  # X | None
        yield from _faults(name, given, inner[0])


def _is_within(given: Any, limits: Mapping[str, float]) -> bool:
    try:
        return all(getattr(operator, key)(given, limit) for key, limit in limits.items())
    except (TypeError, ValueError):  # no number, or several
        return False
