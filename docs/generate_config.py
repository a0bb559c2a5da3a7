"""Write reference/config.md from the config's schema and its docstrings. `make docs` runs this."""

import ast
import inspect
import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterator
from datetime import date
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from mapcube.stages import sections as base
from mapcube.workflow.config import schema

PAGE = Path(__file__).parent / "reference" / "config.md"

_INTRODUCTION = r"""# Config

<!-- `make docs` writes this page from the docstrings of the config's classes. Edit those, not this. -->

This page lists every key of a config. [Write a config](../guides/first-config.md) shows how they fit together.

A config is a TOML file, in UTF-8 or UTF-16 with any line ends. An unknown key is an error. So is a value that TOML
would read as something you did not mean: `members = 1.000`, `true` for a number, an id written `1.10` without quotes,
or a path in which a backslash makes an escape, as in `"data\new.csv"`.

| in this page | meaning |
|---|---|
| `[[name]]` | a section that may be repeated |
| path | relative to the config file. It may hold `${VARIABLE}`, `{year}` or a `*`, or be a URL |
| years | `2016`, `"2000-2017"`, `"2000, 2005-2010"` or a list |
| texts | one value, or a list of them |
| no default | the key may be left out, unless it is marked as required |"""

_NAMED = {"path": base.Location, "years": base.Years, "texts": base.Texts}
_PLAIN = {str: "text", int: "integer", float: "number", bool: "true or false", date: "date", NoneType: "none"}
_BOUNDS = {"gt": "> {:,}", "ge": "≥ {:,}", "lt": "< {:,}", "le": "≤ {:,}", "max_length": "(length ≤ {:,})"}

Model = type[BaseModel]
SCHEMA = schema()


def reference(root: Model = SCHEMA) -> str:
    """The page. Keys that several kinds of section inherit are listed once, at the end."""
    headings = _headings(root)
    heirs = Counter(ancestor for model in headings for ancestor in _lineage(model))
    shared = [model for model, number in heirs.items() if number > 1 and _declared(model)]
    parts = [_INTRODUCTION]
    for model, heading in headings.items():
        parts += [f"## {heading}", *_section(model, shared, headings, as_shared=False)]
    parts.append("## Shared keys")
    for model in shared:
        parts += [f"### {_title(model)}", *_section(model, shared, headings, as_shared=True)]
    return "\n\n".join(filter(None, parts)) + "\n"


def undescribed(root: Model = SCHEMA) -> list[str]:
    """The sections and keys that have no docstring."""
    models = list(_headings(root))
    sections = [model.__name__ for model in models if model.model_fields and not model.__doc__]
    keys = [f"{model.__name__}.{key}" for model in models for key in model.model_fields if not _meaning(model, key)]
    return sections + keys


def _headings(root: Model) -> dict[Model, str]:
    places: dict[Model, list[str]] = {}
    for model, place in _places(root, ""):
        places.setdefault(model, []).append(f"`{place}`")
    return {root: "Top-level keys"} | {model: ", ".join(spellings) for model, spellings in places.items()}


def _places(model: Model, prefix: str) -> Iterator[tuple[Model, str]]:
    for key, field in model.model_fields.items():
        for inner, holder in _sections_in(field.annotation):
            name = f"{prefix}{key}{'.NAME' * (holder is dict)}"
            yield inner, f"[[{name}]]" if holder in (list, tuple) else f"[{name}]"
            yield from _places(inner, f"{name}.")


def _sections_in(kind: Any, holder: Any = None) -> Iterator[tuple[Model, Any]]:
    origin = get_origin(kind)
    if _is_section(kind):
        yield kind, holder
    for inner in get_args(kind):
        yield from _sections_in(inner, origin if origin in (list, tuple, dict) else holder)


def _is_section(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def _lineage(model: Model) -> list[Model]:
    return [ancestor for ancestor in model.__mro__ if _is_section(ancestor) and ancestor.model_fields]


def _section(model: Model, shared: list[Model], headings: dict[Model, str], as_shared: bool) -> list[str]:
    common = [ancestor for ancestor in _lineage(model)[as_shared:] if ancestor in shared]
    listed = {key for ancestor in _lineage(model) if ancestor not in common for key in _declared(ancestor)}
    links, named = [], set(listed)
    for ancestor in common:
        if keys := [key for key in _declared(ancestor) if key not in named]:
            links.insert(0, _link(", ".join(f"`{key}`" for key in keys), _title(ancestor)))
        named.update(keys)
    rows = [_row(model, key, field, headings) for key, field in model.model_fields.items() if key in listed]
    table = "\n".join(["| key | type | default | meaning |", "|---|---|---|---|", *rows]) if rows else ""
    if as_shared:
        return [table]
    further = f"Shared keys: {', '.join(links)}." if links else ""
    return [_wrapped(_prose(model.__doc__ or "")), table, further, *_keys_by_format(model)]


def _keys_by_format(model: Model) -> Iterator[str]:
    """A source takes only the keys that suit its format."""
    keys_of = getattr(model, "keys_of", {})
    optional = {"names"}.union(*keys_of.values())
    for name, keys in keys_of.items():
        unused = ", ".join(f"`{key}`" for key in sorted(optional - keys))
        yield _wrapped(f'With `format = "{name}"`, leave out {unused}.' if unused else "")


def _row(model: Model, key: str, field: FieldInfo, headings: dict[Model, str]) -> str:
    kind = _kind(field.rebuild_annotation(), headings)
    cells = f"`{field.alias or key}`", kind, _default(field), _prose(_meaning(model, key))
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _kind(kind: Any, headings: dict[Model, str]) -> str:
    origin, inner = get_origin(kind), get_args(kind)
    if origin is Annotated:
        marks = [mark for each in inner[1:] for mark in getattr(each, "metadata", [each])]
        named = [name for name, alias in _NAMED.items() if alias.__metadata__[0] in marks]
        bounds = [
            form.format(getattr(mark, key)).removesuffix(".0")
            for key, form in _BOUNDS.items()
            for mark in marks
            if hasattr(mark, key)
        ]
        return f"{named[0] if named else _kind(inner[0], headings)} {', '.join(bounds)}".strip()
    if origin is Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in inner)
    if origin in (Union, UnionType):
        return " or ".join(_kind(each, headings) for each in inner if each is not NoneType)
    if origin is list or (origin is tuple and inner[-1] is Ellipsis):
        return f"list of {_kind(inner[0], headings)}"
    if origin is tuple:
        return f"({', '.join(_kind(each, headings) for each in inner)})"
    if origin is dict:
        return f"table of {_kind(inner[1], headings)}"
    return _link("section", headings[kind]) if kind in headings else _PLAIN.get(kind, kind.__name__)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    is_empty = value is None or isinstance(value, BaseModel) or value in ([], {}, ())
    return "" if is_empty else f"`{json.dumps(value, default=str)}`"


def _meaning(model: Model, key: str) -> str:
    """A key that is declared again without a docstring keeps its ancestor's."""
    return next(filter(None, (_declared(ancestor).get(key) for ancestor in _lineage(model))), "")


@cache
def _declared(model: Model) -> dict[str, str]:
    """The keys in the class's own body, each with the string below it."""
    if described := {key: field.description for key, field in model.model_fields.items() if field.description}:
        return described  # the sections that stages add to the config, in a class that has no source
    definition = ast.parse(textwrap.dedent(inspect.getsource(model))).body[0]
    found = {}
    for node, below in pairwise([*definition.body, None]):
        if isinstance(node, ast.AnnAssign) and node.target.id in model.model_fields:
            is_text = isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant)
            found[node.target.id] = below.value.value if is_text else ""
    return found


def _title(model: Model) -> str:
    return (model.__doc__ or model.__name__).strip().splitlines()[0].removesuffix(".")


def _prose(docstring: str) -> str:
    return re.sub(r"docs/([\w/-]+\.md)", r"[\1](../\1)", " ".join(docstring.split()))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 120, break_on_hyphens=False, break_long_words=False)


def _link(text: str, heading: str) -> str:
    anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    return f"[{text}](#{anchor})"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
