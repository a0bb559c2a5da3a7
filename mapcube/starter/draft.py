"""A config in the making, with the doubts about it, and its text as commented TOML."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from mapcube.messages import listing

_WIDTH = 118


@dataclass(frozen=True)
class Guess:
    key: str
    value: object
    remark: str = ""
    doubt: str = ""  # why the user should check it
    active: bool = True  # otherwise it is commented out


@dataclass
class Block:
    header: str  # such as "[[cases]]"; none for the top of the file, or for a remark alone
    settings: list[Guess] = field(default_factory=list)
    remark: str = ""
    doubt: str = ""
    missing: str = ""  # what the user must add before the config can run
    active: bool = True
    offer: str = ""  # why the user may want to switch it on


def alternatives(values: Iterable[object]) -> str:
    """The end of a doubt; nothing if there is no other choice."""
    shown = listing(map(_toml, values))
    return f" Others: {shown}." if shown else ""


def render(blocks: list[Block]) -> str:
    return "\n\n".join("\n".join(_lines(block)) for block in blocks) + "\n"


def questions(blocks: list[Block]) -> list[str]:
    found = []
    for block in blocks:
        if block.missing:
            found.append(f"MISSING {block.header}: {block.missing}")
        found += [f"CHECK # {block.header}: {block.offer}"] * bool(block.offer)
        if block.active:
            found += [f"CHECK {block.header}: {block.doubt}"] * bool(block.doubt)
            found += [
                " ".join(f"CHECK {block.header} {'# ' * (not setting.active)}{_pair(setting)}: {setting.doubt}".split())
                for setting in block.settings
                if setting.doubt
            ]
    return found


def _lines(block: Block) -> Iterator[str]:
    for line in block.remark.splitlines():
        yield from _comment(line)
    yield from _comment(block.missing, "MISSING: ")
    yield from _comment(block.doubt if block.active else block.offer, "CHECK: ")
    if block.header:
        yield "# " * (not block.active) + block.header
    for setting in (setting for setting in block.settings if setting.active or block.active):
        yield from _comment(setting.doubt * (block.active or bool(block.offer)), "CHECK: ")
        remark = f"  # {_plain(setting.remark)}" if setting.remark else ""
        yield "# " * (not (block.active and setting.active)) + _pair(setting) + remark


def _comment(text: str, mark: str = "") -> list[str]:
    return textwrap.TextWrapper(_WIDTH, f"# {mark}", "#   ", break_long_words=False, break_on_hyphens=False).wrap(
        _plain(text)
    )


def _plain(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _pair(setting: Guess) -> str:
    return f"{_key(setting.key)} = {_toml(setting.value)}"


def _key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_]+", key) else _toml(key)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(inner)}" for key, inner in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
