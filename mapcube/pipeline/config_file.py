"""Read a config file, and say plainly what is wrong with it."""

import codecs
import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from mapcube.errors import InputError, listing
from mapcube.io.files import read_bytes
from mapcube.pipeline.config import Config

_HINTS = (
    (r"[\u2018\u2019\u201c\u201d]", "Replace the curly quotes with straight ones."),
    (r"[\u00a0\u202f\u200b]", "Replace the non-breaking or invisible space with an ordinary one."),
    (r"^```", "Remove this line, which is Markdown."),
    (r'".*\\', "In a path, write / for each backslash, or use single quotes."),
    (r"", 'Text needs quotes, as in years = "2000-2017", and no key may be given twice.'),
)


def load_config(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Config:
    """`overrides` has sections to add to the file's, or keys to replace in them."""
    path = os.fspath(path)
    text = _decode(path, read_bytes(path))
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1] if at else ""
        hint = next(hint for pattern, hint in _HINTS if re.search(pattern, line))
        raise InputError(f"{path}: this is not valid TOML: {error}. {hint}") from error
    for key, value in (overrides or {}).items():
        content[key] = content[key] | value if isinstance(content.get(key), dict) else content.get(key, value)
    try:
        config = Config.model_validate(content, context={"folder": os.path.dirname(os.path.abspath(path))})
    except ValidationError as error:
        raise InputError(*(f"{path}: {_explain(problem)}." for problem in error.errors())) from error
    if contradictions := config.contradictions():
        raise InputError(*(f"{path}: {problem}." for problem in contradictions))
    return config


def _decode(path: str, content: bytes) -> str:
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path}: this is not UTF-8 text. Save the file as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _explain(problem: Mapping[str, Any]) -> str:
    where, kind = problem["loc"], problem["type"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in where).lstrip(".")
    if kind == "missing":
        return f"{key}: this key is required. Add it"
    if kind == "extra_forbidden":
        known = list(_section(where[:-1]).model_fields)
        near = difflib.get_close_matches(where[-1].lower(), known, n=1)
        if not near and where[-1] in Config.model_fields:
            return f"{key}: this key belongs at the top of the file. Move it above the first [section]"
        return f"{key}: unknown key. " + (f"Use `{near[0]}`" if near else f"Use one of {listing(known, 30)}")
    if kind == "value_error":
        return f"{key}: {problem['ctx']['error']}"
    if kind == "list_type" and isinstance(problem["input"], dict):
        return f"{key}: this section can be repeated, so it needs double brackets. Write [[{key}]]"
    if kind in ("model_type", "dict_type"):
        return f"{key}: this should be one section. Write it as [{key}]"
    return f"{key}: {problem['msg'].replace('Input', 'this', 1)}, not {problem['input']!r}"


def _section(where: tuple[str | int, ...]) -> type[BaseModel]:
    section: type[BaseModel] = Config
    for part in where:
        if isinstance(part, str) and part in section.model_fields:
            annotation = section.model_fields[part].annotation
            kinds = (annotation, *get_args(annotation))
            section = next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), section)
    return section
