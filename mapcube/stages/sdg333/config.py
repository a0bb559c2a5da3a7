"""[sdg333]."""

from collections.abc import Sequence
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from mapcube.io.folders import as_folder
from mapcube.quantities.settings import Fraction
from mapcube.runs.format import MANIFEST, find_run
from mapcube.stages.section_fields import ALL, FieldsOf, all_but
from mapcube.stages.sections import Section, Texts, Years
from mapcube.stages.source_sections import DOWNLOAD, OWN_TABLE, Source
from mapcube.stages.surveillance import Assumed, CareSurveys, refuse_assumed_twice
from mapcube.who import DisruptedTesting, Imputation, Method, Mixture, Scope, WhoSettings


class Rule(Section, FieldsOf[Scope, ALL]):
    """A rule for some units and years."""


class MethodRule(Rule, FieldsOf[Method, ALL]):
    """Which method estimates a country. One with no method is in no row."""


class ImputationRule(Rule, FieldsOf[Imputation, ALL]):
    """Years that take the incidence of others."""

    years: Years
    """The years to impute."""


class MixtureRule(Rule, FieldsOf[Mixture, ALL]):
    """A mixture of Methods 1 and 2."""


class DisruptedTestingRule(Rule, FieldsOf[DisruptedTesting, ALL]):
    """Adds the cases that too few tests missed."""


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


class Sdg333(Section, FieldsOf[WhoSettings, all_but("assumed_care_seeking", "seed")]):
    """Malaria cases per 1,000 people at risk (SDG indicator 3.3.3), by the three methods of WHO.

    Of two rules of a kind, the later stands. See docs/guides/sdg333.md.
    """

    grouping_key = "regions"

    methods: list[MethodRule] = Field(min_length=1)
    """The method of each country and year."""
    private_included: list[Rule] = []
    """Where reports cover the private sector too."""
    imputations: list[ImputationRule] = []
    """Where incidence is imputed."""
    mixtures: list[MixtureRule] = []
    """Where Methods 1 and 2 are mixed."""
    disrupted_testing: list[DisruptedTestingRule] = []
    """Where testing was disrupted."""
    inputs: list[InputTable] = []
    """Tables of inputs."""
    surveys: list[CareSurveys] = []
    """Surveys of care seeking. A unit's own come first."""
    assumed: list[Assumed] = []
    """Assumed care seeking. One without `units` is for regions with no survey."""
    modelled: list[Draws] = []
    """The draws of Method 2."""
    earlier: EarlierSeries | None = None
    """Estimates of earlier years."""
    regions: str | None = None
    """The name of a [[groups]], whose groups are summed and lend their countries missing inputs."""

    @model_validator(mode="after")
    def _assumed_once(self) -> Self:
        refuse_assumed_twice(self.assumed)
        return self
