"""[sdg333]. docs/sdg333.md describes each key."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mapcube.pipeline.config.base import Section, Texts, Years
from mapcube.pipeline.config.sources import DOWNLOAD, OWN_TABLE, Source
from mapcube.pipeline.config.treatment_seeking import Assumed, Surveys, refuse_assumed_twice

Fraction = Annotated[float, Field(ge=0, le=1)]


class Rule(Section):
    units: Texts = []
    years: Years = []


class MethodRule(Rule):
    method: Literal[1, 2, 3]


class ImputationRule(Rule):
    years: Years
    from_years: Years


class MixtureRule(Rule):
    method2_weight: Fraction | tuple[Fraction, Fraction]


class DisruptedTestingRule(Rule):
    reference_year: int = 2019
    positivity: Literal["reference", "own"] = "reference"


class InputTable(Source):
    format: Literal["table"] = "table"
    country: str | None = None  # the rows are this country's subnational units, which need be in no map

    @model_validator(mode="after")
    def _one_kind_of_unit(self) -> Self:
        if self.country and self.model_fields_set & {"level", "match", "id_prefix", "unmatched"}:
            raise ValueError("with `country`, ids stand as written. Remove `level` and the keys that match ids")
        return self


class Draws(Source):
    format: Literal["table", "run"] = "table"
    treatment_reduction: Fraction = 0

    keys_of: ClassVar = {"table": OWN_TABLE - {"level"}, "run": DOWNLOAD}


class EarlierSeries(Source):
    format: Literal["table", "annex"] = "table"
    units: Texts = []
    until: int | None = None

    keys_of: ClassVar = {"table": OWN_TABLE - {"level"}, "annex": DOWNLOAD}


class Sdg333(Section):
    methods: list[MethodRule] = Field(min_length=1)
    private_included: list[Rule] = []
    imputations: list[ImputationRule] = []
    mixtures: list[MixtureRule] = []
    disrupted_testing: list[DisruptedTestingRule] = []
    inputs: list[InputTable] = []
    surveys: list[Surveys] = []
    assumed: list[Assumed] = []
    modelled: list[Draws] = []
    earlier: EarlierSeries | None = None
    regions: str | None = None  # the name of one of [[groups]]
    total: str = Field("total", min_length=1)
    share_at_risk: dict[str, Fraction] = {}
    completeness_peak: float = Field(0.8, ge=0.8, le=1)
    treatment_effect: float | None = Field(None, ge=0, lt=1)
    uncertainty: bool = True
    draws: int = Field(10_000, ge=1, le=100_000)

    @model_validator(mode="after")
    def _assumed_once(self) -> Self:
        refuse_assumed_twice(self.assumed)
        return self
