"""Write reference/config.md from the config's schema and its docstrings. `make docs` runs this."""

import ast
import inspect
import json
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from datetime import date
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from mapcube.quantities.settings import marks_of
from mapcube.stages.section_fields import DataclassKeys
from mapcube.stages.sections import Location, Texts, Years
from mapcube.stages.source_sections import DOWNLOAD, OWN_TABLE, Source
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
| no default | the key may be left out, unless it is marked as required |
| also the keys of | those of a [shared table](#shared-keys) and of any that it links to, unless listed anew |"""

_NAMED = {"path": Location, "years": Years, "texts": Texts}
_PLAIN = {str: "text", int: "integer", float: "number", bool: "true or false", date: "date", NoneType: "none"}
_BOUNDS = {"gt": "> {:,}", "ge": "≥ {:,}", "lt": "< {:,}", "le": "≤ {:,}", "max_length": "(length ≤ {:,})"}

Model = type[BaseModel]
SCHEMA = schema()


def reference(root: Model = SCHEMA) -> str:
    """The page. Keys that several kinds of section inherit are listed once, at the end."""
    headings = _headings(root)
    heirs = Counter(ancestor for model in headings for ancestor in _lineage(model))
    shared = [model for model, number in heirs.items() if number > 1]
    top = {place: model for model, place in _places(root, "") if "." not in place.replace(".NAME", "")}
    parts = [_INTRODUCTION, "## Top-level keys", _prose(root.__doc__ or ""), _table(root, _plain_keys(root), headings)]
    rows = [f"| {_link(f'`{place}`', headings[model])} | {_sentences(model)[0]} |" for place, model in top.items()]
    parts.append("\n".join(["| section | for |", "|---|---|", *rows]))
    for model, heading in headings.items():
        parts.append(f"## {heading}")
        if model in shared:
            parts.append(f"{_link(_title(model), _title(model))}.")
        else:
            purpose, rest = _sentences(model)
            # The top level has given its purpose, which stands again only if the rest needs it.
            is_said = model in top.values() and (not rest or rest.startswith("See "))
            introduction = rest if is_said else f"{purpose} {rest}"
            parts += [_wrapped(introduction), *_keys(model, shared, headings), _keys_by_format(model)]
    parts.append("## Shared keys")
    for model in sorted(shared, key=lambda model: len(_lineage(model))):
        parts += [f"### {_title(model)}", *_keys(model, shared, headings)]
        if model is Source:
            parts.append(_wrapped(f"The *layout keys*, of which a download takes few, are {_quoted(OWN_TABLE)}."))
    return "\n\n".join(filter(None, parts)) + "\n"


def undescribed(root: Model = SCHEMA) -> list[str]:
    """The sections and keys that have no docstring."""
    models = [root, *_headings(root)]
    sections = [model.__name__ for model in models if model.model_fields and not model.__doc__]
    keys = [f"{root.__name__}.{key}" for key in _plain_keys(root) if not _meaning(root, key)]
    for model in models[1:]:
        keys += [f"{model.__name__}.{key}" for key in model.model_fields if not _meaning(model, key)]
    return sections + keys


def _headings(root: Model) -> dict[Model, str]:
    places: dict[Model, list[str]] = {}
    for model, place in _places(root, ""):
        places.setdefault(model, []).append(f"`{place}`")
    return {model: ", ".join(spellings) for model, spellings in places.items()}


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
    """Itself and the sections that it inherits keys from. Those taken from a dataclass count as a section's own."""
    ancestors = filter(_is_section, model.__mro__)
    return [ancestor for ancestor in ancestors if ancestor.model_fields and not _holds_fields(ancestor)]


def _holds_fields(model: type) -> bool:
    return DataclassKeys in model.__bases__


def _plain_keys(model: Model) -> list[str]:
    return [key for key, field in model.model_fields.items() if not any(_sections_in(field.annotation))]


def _keys(model: Model, shared: list[Model], headings: dict[Model, str]) -> list[str]:
    """A table of the keys that no shared table gives it, and links to the nearest of those tables."""
    common = [ancestor for ancestor in _lineage(model)[1:] if ancestor in shared]
    nearest = [ancestor for ancestor in common if not any(ancestor in _lineage(heir)[1:] for heir in common)]
    inherited = {key for ancestor in common for key in ancestor.model_fields}
    restated = {key for ancestor in _lineage(model) if ancestor not in common for key in _described(ancestor)}
    keys = [key for key in model.model_fields if key in restated or key not in inherited]
    links = [_link(title[0].lower() + title[1:], title) for title in map(_title, nearest)]
    further = f"Also the keys of {' and of '.join(links)}." if links else ""
    return [_table(model, keys, headings), further]


def _keys_by_format(model: Model) -> str:
    """A source takes only the keys that suit its format."""
    keys_of = getattr(model, "keys_of", {})
    sentences = []
    for name, keys in keys_of.items():
        unused = DOWNLOAD.union(*keys_of.values()) - keys
        left_out = _quoted(unused)
        if len(unused & OWN_TABLE) > len(OWN_TABLE) / 2:
            layout = f"the {_link('layout keys', _title(Source))} other than {_quoted(OWN_TABLE - unused)}"
            left_out = " and ".join(filter(None, [_quoted(unused - OWN_TABLE), layout]))
        if unused:
            sentences.append(f'With `format = "{name}"`, leave out {left_out}.')
    return "\n".join(sentences)


def _table(model: Model, keys: list[str], headings: dict[Model, str]) -> str:
    """The required keys come first."""
    rows = []
    for key in sorted(keys, key=lambda key: not model.model_fields[key].is_required()):
        kind = _kind(model.model_fields[key].rebuild_annotation(), headings)
        cells = f"`{key}`", kind, _default(model, key), _prose(_meaning(model, key))
        rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(["| key | type | default | meaning |", "|---|---|---|---|", *rows]) if rows else ""


def _kind(kind: Any, headings: dict[Model, str]) -> str:
    origin, inner = get_origin(kind), get_args(kind)
    if origin is Annotated:
        marks = marks_of(kind)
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
        return " or ".join(_kind(choice, headings) for choice in inner if choice is not NoneType)
    if origin in (list, Sequence) or (origin is tuple and inner[-1] is Ellipsis):
        return f"list of {_kind(inner[0], headings)}"
    if origin is tuple:
        return f"({', '.join(_kind(part, headings) for part in inner)})"
    if origin in (dict, Mapping):
        return f"table of {_kind(inner[1], headings)}"
    return _link("section", headings[kind]) if kind in headings else _PLAIN.get(kind, kind.__name__)


def _default(model: Model, key: str) -> str:
    """That of a key which overrides a preset is its dataclass's."""
    if model.model_fields[key].is_required():
        return "required"
    default = model.model_fields[key].get_default(call_default_factory=True)
    owner = _owners(model, key)[0]
    if default is None and is_dataclass(owner):
        default = getattr(owner, key)
    is_empty = default is None or isinstance(default, BaseModel) or default in ([], {}, ())
    return "" if is_empty else f"`{json.dumps(default, default=str)}`"


def _meaning(model: Model, key: str) -> str:
    """A key that is declared again without a docstring keeps its ancestor's."""
    return next(filter(None, (_described(owner)[key] for owner in _owners(model, key))), "")


def _owners(model: Model, key: str) -> list[type]:
    """The sections and dataclasses that declare a key, nearest first."""
    classes = []
    for ancestor in model.__mro__:
        if _is_section(ancestor) and key in ancestor.model_fields:
            classes += ancestor.declared_in.__mro__[:-1] if _holds_fields(ancestor) else [ancestor]
    return [owner for owner in classes if key in _described(owner)]


@cache
def _described(owner: type) -> dict[str, str]:
    """The names that the class's own body annotates, each with the string below it."""
    if owner is SCHEMA:  # which is put together from the stages, and has no source
        return {}
    definition = ast.parse(textwrap.dedent(inspect.getsource(owner))).body[0]
    found = {}
    for node, below in pairwise([*definition.body, None]):
        if isinstance(node, ast.AnnAssign):
            is_text = isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant)
            found[node.target.id] = below.value.value if is_text else ""
    return found


def _quoted(keys: Iterable[str]) -> str:
    return ", ".join(f"`{key}`" for key in sorted(keys))


def _title(model: Model) -> str:
    return (model.__doc__ or model.__name__).strip().splitlines()[0].removesuffix(".")


def _sentences(model: Model) -> tuple[str, str]:
    """The first sentence of its docstring, and the rest."""
    first, *rest = re.split(r"(?<=\.)(?<!\bal\.)(?<!\bP\.) ", _prose(model.__doc__ or ""))
    return first, " ".join(rest)


def _prose(docstring: str) -> str:
    return re.sub(r"docs/([\w/-]+\.md)", r"[\1](../\1)", " ".join(docstring.split()))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 120, break_on_hyphens=False, break_long_words=False)


def _link(text: str, heading: str) -> str:
    anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    return f"[{text}](#{anchor})"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
