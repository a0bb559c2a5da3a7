"""[[reports]] and [surveillance]. docs/surveillance.md describes each key."""

from datetime import date
from typing import ClassVar, Literal

from pydantic import Field, PositiveFloat

from mapcube.pipeline.config.base import Section, Texts, Years
from mapcube.pipeline.config.sources import DOWNLOAD, OWN_TABLE, Source


class Reports(Source):
    format: Literal["table", "gho", "annex", "dhis2"] = "table"
    name: str | None = None
    published: int | str | date | None = None
    elements: dict[str, str] = {}
    absent: Literal["unknown", "zero"] = "unknown"

    keys_of: ClassVar = {
        "table": OWN_TABLE | {"published"},
        "gho": DOWNLOAD,
        "annex": DOWNLOAD | {"published"},
        "dhis2": OWN_TABLE - {"year", "columns"} | {"published", "elements", "absent"},
    }


class Anchors(Source):
    format: Literal["table", "annex"] = "table"
    units: Texts = []

    keys_of: ClassVar = {"table": OWN_TABLE - {"level"}, "annex": DOWNLOAD}


class Outliers(Section):
    incidence: PositiveFloat = 600.0
    sparse_incidence: PositiveFloat = 100.0
    sparse_share: float = Field(default=0.1, ge=0, le=1)
    exempt: Texts = []


class Surveillance(Section):
    species: Literal["falciparum", "vivax"]
    elimination: dict[str, Years] = {}
    exclusions: dict[str, Years] = {}
    outliers: Outliers = Outliers()
    anchors: Anchors | None = None
    backcast_year: int = 2000
    assumed_completeness: float | None = Field(None, gt=0, le=1)
