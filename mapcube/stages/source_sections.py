"""Sections that name a table or a download."""

from typing import ClassVar, Self

from pydantic import model_validator

from mapcube.messages import listing
from mapcube.stages.sections import Columns, FigureTable

OWN_TABLE = frozenset(
    {"level", "id", "columns", "match", "id_prefix", "where", "unmatched", "parent", "names", "name_key"}
    | {"year", "month", "repeated", "absent", "blank", "partial"}
)
DOWNLOAD = frozenset({"names"})


class Source(FigureTable):
    """A table of your own, or a download whose layout is known."""

    format: str = "table"
    """ "table" is a table of your own."""
    level: str | None = None
    """The name of the level that the units belong to. By default, the top one."""
    id: str = "unit_id"
    """The column that names the unit."""
    columns: dict[str, Columns] = {}
    """The file's name for each of mapcube's columns, or a list or pattern of columns to add up:
    `{ confirmed_vivax = "Pv", tested = "test_*" }`."""
    names: dict[str, str] = {}
    """The id of a place whose name is not known, or "" to skip it: `{ Brasil = "BRA" }`. A download's countries
    that are not top-level units are left out and counted."""

    keys_of: ClassVar[dict[str, frozenset[str]]] = {"table": OWN_TABLE}

    @model_validator(mode="after")
    def _keys_suit_format(self) -> Self:
        others = DOWNLOAD.union(*self.keys_of.values()) - self.keys_of[self.format]
        if unused := sorted(self.model_fields_set & others):
            raise ValueError(f'format = "{self.format}" does not use {listing(unused)}. Remove it, or set `format`')
        return self
