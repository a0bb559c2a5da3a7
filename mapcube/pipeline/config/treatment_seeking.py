"""[treatment_seeking]. docs/treatment-seeking.md describes each key."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mapcube.pipeline.config.base import Section, Texts
from mapcube.pipeline.config.sources import DOWNLOAD, OWN_TABLE, Source

Rate = Annotated[float, Field(gt=0, le=1)]


class Surveys(Source):
    format: Literal["rates", "children", "annex"] = "rates"

    keys_of: ClassVar = {"rates": OWN_TABLE, "children": OWN_TABLE, "annex": DOWNLOAD}


class Assumed(Section):
    units: Texts = []  # by default, the top-level units that no survey speaks for
    public: Rate
    public_lower: Rate | None = None
    public_upper: Rate | None = None
    any: Rate
    any_lower: Rate | None = None
    any_upper: Rate | None = None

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
    named = [unit for own in assumed for unit in own.units or [""]]
    if len(set(named)) < len(named):
        raise ValueError("two of `assumed` are for the same units. Name each unit once, and omit `units` once")


class TreatmentSeeking(Section):
    surveys: list[Surveys] = []
    assumed: list[Assumed] = []
    regions: str | None = None  # the name of one of [[groups]]
    public_covariates: Texts = []
    any_covariates: Texts = []
    runs: int = Field(1000, ge=1, le=10_000)

    @model_validator(mode="after")
    def _has_rates(self) -> Self:
        if not self.surveys and not self.assumed:
            raise ValueError("it has no rates. Add [[treatment_seeking.surveys]] or [[treatment_seeking.assumed]]")
        refuse_assumed_twice(self.assumed)
        return self
