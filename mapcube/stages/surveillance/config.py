"""[[reports]] and [surveillance]."""

from datetime import date
from typing import ClassVar, Literal

from pydantic import Field, PositiveFloat

from mapcube.stages.sections import Section, Texts, Years
from mapcube.stages.source_sections import DOWNLOAD, OWN_TABLE, Source


class Reports(Source):
    """Raw surveillance reports. See docs/guides/adjust-reports.md."""

    holds_counts = True

    format: Literal["table", "gho", "annex", "dhis2"] = "table"
    """A "table" of report columns; "gho" indicator exports; one edition's "annex" tables by method and species, as a
    glob; or a long or pivoted "dhis2" download."""
    name: str | None = None
    """The source's name, unless a column `source` gives it. By default, the file's."""
    published: int | str | date | None = None
    """The year or date of publication, unless a column gives it. An undated source counts as the oldest."""
    elements: dict[str, str] = {}
    """The report column of each DHIS2 data element; several may share one: `{ "Pv 5+" = "confirmed_vivax" }`."""

    keys_of: ClassVar = {
        "table": OWN_TABLE | {"published"},
        "gho": DOWNLOAD,
        "annex": DOWNLOAD | {"published"},
        "dhis2": OWN_TABLE - {"year", "month", "columns"} | {"published", "elements"},
    }


class Anchors(Source):
    """Outside estimates of all species, to which a country's adjusted cases are scaled."""

    format: Literal["table", "annex"] = "table"
    """A "table" of `cases`, perhaps with `cases_lower` and `cases_upper`, or the "annex" of WHO's estimates."""
    units: Texts = []
    """The countries to keep. By default, all."""

    keys_of: ClassVar = {"table": OWN_TABLE - {"level"}, "annex": DOWNLOAD}


class Outliers(Section):
    """When an estimate is too high to be used."""

    incidence: PositiveFloat | None = None
    """A subnational estimate above this is excluded, in cases per 1,000 people at risk per year. By default 600 for
    P. vivax and 3,000 for P. falciparum, or three times the median of the country's units if that is more, up to
    5,000."""
    sparse_incidence: PositiveFloat | None = None
    """The same, for a unit in which few are at risk. By default a sixth of the default `incidence`."""
    sparse_share: float = Field(default=0.1, ge=0, le=1)
    """Few are at risk where they are under this share of a unit's people."""
    exempt: Texts = []
    """The countries to which neither limit applies."""


class Surveillance(Section):
    """How reports become estimates of one species' true cases. See docs/guides/adjust-reports.md."""

    species: Literal["falciparum", "vivax"]
    """The species to estimate."""
    elimination: dict[str, Years] = {}
    """For each country, its years in the elimination phase."""
    exclusions: dict[str, Years] = {}
    """For each unit, its unreliable years: `{ PER = "2016-2017" }`."""
    outliers: Outliers = Outliers()
    """Limits on incidence."""
    anchors: Anchors | None = None
    """Outside estimates to scale to."""
    mask_zeros: Literal["beyond_chance", "all"] = "beyond_chance"
    """The reports of no cases that mean no malaria: those that small numbers cannot explain, or "all", as in Battle et
    al. (2019)."""
    backcast_year: int = 2000
    """When back-cast reporting completeness reaches the base of its band."""
    assumed_completeness: float | None = Field(None, gt=0, le=1)
    """The reporting completeness, as a fraction, of places with no figure, which are otherwise excluded."""


class Indicators(Source):
    """Covariates by unit and year. Where several have a unit and year, the last stands."""

    format: Literal["table", "worldbank"] = "table"
    """A "table" with a column for each indicator, or a "worldbank" download, whose indicators go by their codes."""

    keys_of: ClassVar = {"table": OWN_TABLE, "worldbank": DOWNLOAD}
