"""[sdg333]."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from mapcube.io.folders import as_folder
from mapcube.runs.format import MANIFEST, find_run
from mapcube.stages.sections import Section, Texts, Years
from mapcube.stages.source_sections import DOWNLOAD, OWN_TABLE, Source
from mapcube.stages.surveillance import Assumed, Surveys, refuse_assumed_twice

Fraction = Annotated[float, Field(ge=0, le=1)]


class Rule(Section):
    """A rule for some units and years."""

    units: Texts = []
    """The ids of the units. By default, all."""
    years: Years = []
    """The years. By default, all."""


class MethodRule(Rule):
    """Which method estimates a country. One with no method is in no row."""

    method: Literal[1, 2, 3]
    """1 adjusts reported cases, 2 takes modelled ones, and 3 takes reported cases as they are."""


class ImputationRule(Rule):
    """Years that take the incidence of others."""

    years: Years
    """The years to impute."""
    from_years: Years
    """The years to take it from, which must be among the run's."""


class MixtureRule(Rule):
    """A mixture of Methods 1 and 2."""

    method2_weight: Fraction | tuple[Fraction, Fraction]
    """The weight of Method 2: one, or two that slide from the first of `years` to the last."""


class DisruptedTestingRule(Rule):
    """Adds the cases that too few tests missed."""

    reference_year: int = 2019
    """The year whose tests per person are taken as usual."""
    positivity: Literal["reference", "own"] = "reference"
    """The missing tests have the positivity of the "reference" year, or of their "own"."""


class InputTable(Source):
    """Inputs of Methods 1 and 3, whose cells replace those of reports and surveys."""

    format: Literal["table"] = "table"
    """Only a table of your own is read, with the columns in docs/guides/sdg333.md."""
    country: str | None = None
    """The rows are this country's subnational units, under any ids. Without it, subnational units are those of a
    map's `level`."""

    @model_validator(mode="after")
    def _one_kind_of_unit(self) -> Self:
        if self.country and self.model_fields_set & {"level", "match", "id_prefix", "unmatched"}:
            raise ValueError("with `country`, ids stand as written. Remove `level` and the keys that match ids")
        return self


class Draws(Source):
    """Modelled cases, for Method 2."""

    format: Literal["table", "run"] = "table"
    """A "table" with `draw` and `cases`, or a "run" whose `path` is a published map, with top-level ids that `names`
    may translate."""
    treatment_reduction: Fraction = 0
    """Marks a scenario, by the fraction of effective treatment that it loses. A column of this name does the same."""

    keys_of: ClassVar = {"table": OWN_TABLE - {"level"}, "run": DOWNLOAD}

    def files(self, years: Sequence[int]) -> list[str]:
        """Another run is known by its manifest."""
        return [str(find_run(as_folder(self.path))[0] / MANIFEST)] if self.format == "run" else super().files(years)


class EarlierSeries(Source):
    """A series to splice Method 2 onto."""

    format: Literal["table", "annex"] = "table"
    """A "table" of `cases`, its bounds and `population_at_risk`, or the "annex" of WHO's estimates."""
    units: Texts = []
    """The countries to splice. By default, all."""
    until: int | None = None
    """The last year to take from it."""

    keys_of: ClassVar = {"table": OWN_TABLE - {"level"}, "annex": DOWNLOAD}


class Sdg333(Section):
    """Malaria cases per 1,000 people at risk, by the three methods of WHO.

    Of two rules of a kind, the later stands. See docs/guides/sdg333.md.
    """

    grouping_key = "regions"

    methods: list[MethodRule] = Field(min_length=1)
    """The method of each country and year."""
    private_included: list[Rule] = []
    """Where reports cover the private sector too."""
    imputations: list[ImputationRule] = []
    """Years that take the incidence of others."""
    mixtures: list[MixtureRule] = []
    """Where Methods 1 and 2 are mixed."""
    disrupted_testing: list[DisruptedTestingRule] = []
    """Where testing was disrupted."""
    inputs: list[InputTable] = []
    """Tables of inputs."""
    surveys: list[Surveys] = []
    """Surveys of care seeking. A unit's own come first."""
    assumed: list[Assumed] = []
    """Assumed care seeking. One without `units` is for regions with no survey."""
    assumed_completeness: float | None = Field(None, gt=0, le=1)
    """The reporting completeness, as a fraction, where neither the country nor its region has a figure. It is taken as
    stated, and not by WHO's ranges."""
    modelled: list[Draws] = []
    """The draws of Method 2."""
    earlier: EarlierSeries | None = None
    """A series to splice Method 2 onto."""
    regions: str | None = None
    """The name of a [[groups]], whose groups are summed and lend their countries missing inputs."""
    total: str = Field("total", min_length=1)
    """The name of the sum of all countries."""
    share_at_risk: dict[str, Fraction] = {}
    """By country, the share of its people who are at risk. By default, the share in its last year with people at
    risk."""
    completeness_peak: float = Field(0.8, ge=0.8, le=1)
    """The peak of the triangular distribution of reporting completeness, for the range above 80%."""
    treatment_effect: float | None = Field(None, ge=0, lt=1)
    """The share of cases that treating all would prevent. A disruption needs it unless `modelled` has scenarios."""
    uncertainty: bool = True
    """False takes each input as stated."""
    draws: int = Field(10_000, ge=1, le=100_000)
    """The number of draws."""

    @model_validator(mode="after")
    def _assumed_once(self) -> Self:
        refuse_assumed_twice(self.assumed)
        return self
