"""What a stage needs and gives, read from the annotations of its methods."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

from mapcube.stages.sections import Section
from mapcube.stages.stage import ConfigPart, Stage

Kind = Any  # a class, a NewType, or a list or dict of a section's class
_METHODS = ("obstacle", "contradictions", "fetch", "read", "run")
_MAY_BE_EMPTY: dict[Any, Any] = {Sequence: list, Mapping: dict}


class Need(NamedTuple):
    kind: Kind
    is_optional: bool


@cache
def arguments_of(taker: Callable[..., Any]) -> dict[str, Need]:
    """Of a method, or of a `ConfigPart`."""
    return {name: _need(hint) for name, hint in get_type_hints(taker).items() if name != "return"}


@cache
def results_of(method: Callable[..., Any]) -> list[Kind]:
    """The kind of what it returns, or of each part of its tuple."""
    returned = _need(get_type_hints(method)["return"]).kind
    return [_need(part).kind for part in get_args(returned)] if get_origin(returned) is tuple else [returned]


def is_part(kind: Kind) -> bool:
    return isinstance(kind, type) and issubclass(kind, ConfigPart)


def required_by(stage: Stage) -> list[Kind]:
    """What must come from the config or from earlier stages."""
    required, given = [], []
    for name in _METHODS:
        if method := getattr(stage, name, None):
            required += [kind for kind in _required(method) if kind not in given]
            passed_on = [need.kind for need in arguments_of(method).values()]
            given += [kind for kind in results_of(method) if kind not in passed_on]
    return required


def given_by(stage: Stage) -> list[Kind]:
    return [kind for name in ("read", "run") if hasattr(stage, name) for kind in results_of(getattr(stage, name))]


def sections_of(stages: Sequence[Stage]) -> dict[str, Kind]:
    """The kind of each key that the stages add to the config."""
    declared = {key: section for stage in stages for key, section in stage.sections.items()}
    return {key: type(section) if isinstance(section, Section) else section for key, section in declared.items()}


def _required(taker: Callable[..., Any]) -> Iterator[Kind]:
    for need in arguments_of(taker).values():
        if not need.is_optional:
            yield from _required(need.kind) if is_part(need.kind) else [need.kind]


def _need(hint: Any) -> Need:
    origin, inner = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return Need(inner[0], NoneType in inner)
    return Need(_MAY_BE_EMPTY[origin][inner], True) if origin in _MAY_BE_EMPTY else Need(hint, False)
