"""The table of public sources, and a user's changes to it."""

import re
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

from mapcube.io.files import read_bytes
from mapcube.io.providers.origins import Origin
from mapcube.io.text import decode
from mapcube.messages import WARN, InputError, listing

_SLOT = re.compile(r"\{(.*?)\}")


@dataclass(frozen=True)
class PublicSource:
    source: str
    address: str
    licence: str = ""
    credit: str = ""
    first_year: int = 0
    last_year: int = 9999

    def url(self, country: str, **slots: object) -> str:
        slots |= {"ISO": country, "iso": country.lower()}
        return _SLOT.sub(lambda slot: str(slots[slot[1]]), self.address)

    def origin(self, address: str, **more: object) -> Origin:
        return {"source": self.source, "address": address, "licence": self.licence, "credit": self.credit} | more

    def has(self, year: int) -> bool:
        return self.first_year <= year <= self.last_year


def sources(changes: str | None = None) -> dict[str, PublicSource]:
    """The public sources by name. `changes` is a file like addresses.toml, with only what differs."""
    usual = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    table = {name: PublicSource(**keys) for name, keys in usual.items()}
    try:
        given = tomllib.loads(decode(read_bytes(changes), changes, WARN)) if changes else {}
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{changes}: this is not valid TOML ({error}). Correct it.") from error
    for name, keys in given.items():
        if name not in table or not isinstance(keys, dict):
            raise InputError(
                f"{changes}: {name} is not a source's section. Use {listing(f'[{known}]' for known in table)}."
            )
        for key, value in keys.items():
            if type(value) is not type(usual[name].get(key)):
                raise InputError(
                    f"{changes}: [{name}] cannot have {key} = {value!r}. Its keys are {listing(usual[name])}; write "
                    "years as numbers, and the rest in quotes."
                )
        table[name] = replace(table[name], **keys)
        slots, needed = (
            set(_SLOT.findall(address)) - {"ISO", "iso"} for address in (table[name].address, usual[name]["address"])
        )
        if slots != needed or not table[name].address.startswith(("http://", "https://")):
            allowed = listing(f"{{{slot}}}" for slot in sorted(needed)) or "none"
            raise InputError(
                f"{changes}: the address of [{name}] must start with https:// or http://. Beside {{ISO}} and {{iso}}, "
                f"its slots must be: {allowed}. Correct it."
            )
    return table
