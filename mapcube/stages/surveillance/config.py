"""[[reports]] and [surveillance]."""

from datetime import date
from typing import ClassVar, Literal

from mapcube.stages.section_fields import ALL, FieldsOf, all_but
from mapcube.stages.sections import Section, Texts
from mapcube.stages.source_sections import DOWNLOAD, OWN_TABLE, Source
from mapcube.surveillance import OutlierRule, SurveillanceSettings


class Reports(Source):
    """Raw surveillance reports, which are adjusted before use. See docs/guides/adjust-reports.md."""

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


class Outliers(Section, FieldsOf[OutlierRule, ALL]):
    """When an estimate is too high to be used."""


class Surveillance(Section, FieldsOf[SurveillanceSettings, all_but("seed", "unmatched")]):
    """How reports become estimates of one species' true cases. See docs/guides/adjust-reports.md."""

    outliers: Outliers = Outliers()
    """Limits on incidence."""
    anchors: Anchors | None = None
    """Outside estimates to scale to."""
    mask_zeros: Literal["beyond_chance", "all"] = "beyond_chance"
    """The reports of no cases that mean no malaria: those that small numbers cannot explain, or "all", as in Battle et
    al. (2019)."""


class Indicators(Source):
    """Covariates by unit and year, for treatment seeking and time series.

    Where several have a unit and year, the last stands.
    """

    format: Literal["table", "worldbank"] = "table"
    """A "table" with a column for each indicator, or a "worldbank" download, whose indicators go by their codes."""

    keys_of: ClassVar = {"table": OWN_TABLE, "worldbank": DOWNLOAD}
