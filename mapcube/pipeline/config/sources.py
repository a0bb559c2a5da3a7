"""Sections that name a table or a download. docs/surveillance.md describes each key."""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from mapcube.errors import listing
from mapcube.pipeline.config.base import UnitTable

OWN_TABLE = frozenset({"level", "id", "year", "columns", "match", "id_prefix", "where", "unmatched"})
DOWNLOAD = frozenset({"names"})


class Source(UnitTable):
    """A table of the user's own, or a download whose layout is known."""

    format: str = "table"
    level: str | None = None  # the top one by default
    id: str = "unit_id"
    year: str = "year"
    columns: dict[str, str] = {}  # mapcube's name for a column -> the file's
    unmatched: Literal["refuse", "drop"] = "refuse"
    names: dict[str, str] = {}  # a download's name for a country -> its id

    keys_of: ClassVar[dict[str, frozenset[str]]] = {"table": OWN_TABLE}

    @model_validator(mode="after")
    def _keys_suit_format(self) -> Self:
        others = DOWNLOAD.union(*self.keys_of.values()) - self.keys_of[self.format]
        if unused := sorted(self.model_fields_set & others):
            raise ValueError(f'format = "{self.format}" does not use {listing(unused)}. Remove it, or set `format`')
        return self


class Denominators(Source):
    format: Literal["table", "annex"] = "table"

    keys_of: ClassVar = {
        "table": OWN_TABLE - {"level", "match", "id_prefix", "unmatched"} | DOWNLOAD,
        "annex": DOWNLOAD,
    }


class Indicators(Source):
    format: Literal["table", "worldbank"] = "table"

    keys_of: ClassVar = {"table": OWN_TABLE, "worldbank": DOWNLOAD}
