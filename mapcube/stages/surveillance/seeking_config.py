"""[treatment_seeking]."""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from mapcube.quantities.settings import PositiveFraction
from mapcube.stages.section_fields import ALL, FieldsOf
from mapcube.stages.sections import Section, Texts
from mapcube.stages.source_sections import DOWNLOAD, OWN_TABLE, Source
from mapcube.surveillance import SeekingSettings


class CareSurveys(Source):
    """Surveys of care seeking, at any level. Where several have a unit and year, the last stands."""

    format: Literal["rates", "children", "annex"] = "rates"
    """A table of "rates" or of "children", with the columns in docs/guides/treatment-seeking.md, or WHO's "annex"."""

    keys_of: ClassVar = {"rates": OWN_TABLE, "children": OWN_TABLE, "annex": DOWNLOAD}


class Assumed(Section):
    """Rates of care seeking that hold in all years."""

    units: Texts = []
    """The ids of the units. By default, each top-level unit that has no survey, nor one in its `regions` group."""
    public: PositiveFraction
    """The share of fevers that are taken to public care."""
    public_lower: PositiveFraction | None = None
    """Its lower 95% bound. By default, the rate."""
    public_upper: PositiveFraction | None = None
    """Its upper 95% bound. By default, the rate."""
    any: PositiveFraction
    """The share that are taken to any care."""
    any_lower: PositiveFraction | None = None
    """Its lower 95% bound. By default, the rate."""
    any_upper: PositiveFraction | None = None
    """Its upper 95% bound. By default, the rate."""

    @property
    def rates(self) -> dict[str, float]:
        """An absent bound is the rate."""
        given = self.model_dump(exclude={"units"})
        return {name: value or given[name.partition("_")[0]] for name, value in given.items()}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for name in ("public", "any"):
            if not self.rates[f"{name}_lower"] <= self.rates[name] <= self.rates[f"{name}_upper"]:
                raise ValueError(f"`{name}` lies outside its bounds. Correct them")
        if self.public > self.any:
            raise ValueError("`public` is above `any`, which includes it. Correct either")
        return self


def refuse_assumed_twice(assumed: list[Assumed]) -> None:
    named = [unit for rates in assumed for unit in rates.units or [""]]
    if len(set(named)) < len(named):
        raise ValueError("two of `assumed` are for the same units. Name each unit once, and omit `units` once")


class TreatmentSeeking(Section, FieldsOf[SeekingSettings, ALL]):
    """The shares of fevers that are taken to public and to any care. See docs/guides/treatment-seeking.md."""

    grouping_key = "regions"

    surveys: list[CareSurveys] = []
    """The surveys to fit."""
    assumed: list[Assumed] = []
    """Rates for units without surveys."""
    regions: str | None = None
    """The name of a [[groups]]. Without it, all units are one region."""

    @model_validator(mode="after")
    def _has_rates(self) -> Self:
        if not self.surveys and not self.assumed:
            raise ValueError("it has no rates. Add [[treatment_seeking.surveys]] or [[treatment_seeking.assumed]]")
        refuse_assumed_twice(self.assumed)
        return self
