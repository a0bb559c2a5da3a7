"""[[surveys]] and [prevalence]."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from mapcube.kernels.conversions import FalciparumCurve
from mapcube.messages import listing
from mapcube.prevalence.geostatistics import MESH_NODES
from mapcube.quantities.settings import Species
from mapcube.stages.sections import Columns, Section, TableSection, Texts, Years
from mapcube.stages.source_sections import Source

LEARNED = "learner_"  # starts the name of a covariate that a learner predicts


class AgeCurveSection(Section):
    """Prevalence by age, for standardising surveys. What is left out is as published for the species."""

    rise: PositiveFloat | None = None
    """The rate, per year of age, at which prevalence rises to its plateau."""
    sensitivity_loss: float | None = Field(None, ge=0, lt=1)
    """The share of infections that tests come to miss in older people."""
    decline: float | None = Field(None, ge=0)
    """The rate, per year of age, at which that loss sets in."""
    decline_from: float | None = Field(None, ge=0)
    """The age, in years, at which it begins."""


class SurveyTable(TableSection):
    """Parasite-rate surveys.

    Repeat it for more tables, or for a second species of one table. See docs/guides/surveys.md.
    """

    species: Species
    """The rows to take."""
    columns: dict[str, Columns] = {}
    """The file's name for a role; a count may add up a list or pattern of columns: `{ examined = "n_tested" }`."""
    year: int | str | None = None
    """The column of years or dates, or the year of the rows that give none."""
    blank: Literal["unknown", "zero"] = "unknown"
    """What an empty cell means in a column of counts. A survey with an unknown count is left out."""
    years: Years | None = None
    """The years to take. By default, the run's first to last."""
    rdt: tuple[float, PositiveFloat] | None = None
    """The intercept and slope from RDT to microscopy, on the probit scale. By default [-0.28, 0.93]; [0, 1] turns it
    off."""
    age_curve: AgeCurveSection = AgeCurveSection()
    """Replaces published values of the curve of prevalence by age."""


class MatchedRecords(TableSection):
    """Studies that measured both the incidence and the prevalence of P. vivax."""

    columns: dict[str, str] = {}
    """The file's name for any of `incidence` (per 1,000), `examined`, `positive` or `prevalence`, `zone`, and the
    optional `from_polygon` (0 or 1)."""


class VivaxCurveSection(Section):
    """The curve from P. vivax incidence to prevalence. What is left out is as published."""

    intercept: float | None = None
    """The logit of prevalence as incidence nears zero."""
    offset: PositiveFloat | None = None
    """The incidence, in cases per person-year, that is added before taking its logarithm."""
    pooled: PositiveFloat | None = None
    """The slope for places in no relapse zone, or in one without a slope."""
    slopes: dict[str, PositiveFloat] = {}
    """The slope of each relapse zone."""


class VivaxShares(Source):
    """A table of top-level units, years and `vivax_share`, which is Pv / (Pv + Pf).

    It is linear between years, and held beyond them.
    """

    format: Literal["table"] = "table"
    """Only a table of your own is read."""
    level: None = None
    """Cannot be set, since the shares are national."""


class Prevalence(Section):
    """Adds prevalence to the outputs of either route, and says how surveys are used. See docs/guides/surveys.md."""

    species: Species
    """The species of the counts, and of every output."""
    learners: bool = False
    """Add the predictions of learners that are trained on the surveys to the disaggregation's covariates."""
    mesh_nodes: int = Field(MESH_NODES, ge=50, le=5000)
    """About how many nodes each cartographic region's mesh has."""
    falciparum_curve: tuple[float, float, float] = FalciparumCurve().coefficients
    """Cases per person-year, as the coefficients of p, p^2 and p^3 for prevalence p."""
    curve_sd: float | None = Field(None, ge=0, le=1.5)
    """The error of the curve from incidence to prevalence, as an sd of the logit of prevalence. By default 0.35 for
    P. falciparum and 0.22 for P. vivax; 0 takes the curve as exact."""
    relapse_zones: dict[str, Texts] = {}
    """For each zone, the ids of units of any level; a finer unit overrides a coarser. Other places take the pooled
    slope."""
    vivax_curve: VivaxCurveSection | None = None
    """Replaces published values of the P. vivax curve."""
    records: MatchedRecords | None = None
    """A table to fit the P. vivax curve to."""
    vivax_shares: VivaxShares | None = None
    """The national shares of P. vivax, which the cartographic route needs for that species."""

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        for_vivax = [key for key in ("relapse_zones", "vivax_curve", "records", "vivax_shares") if getattr(self, key)]
        if for_vivax and self.species != "vivax":
            raise ValueError(f'{listing(for_vivax)} is for species = "vivax". Remove it, or change the species')
        if self.vivax_curve and self.records:
            raise ValueError("`vivax_curve` gives the curve that `records` would fit. Keep one of them")
        return self
