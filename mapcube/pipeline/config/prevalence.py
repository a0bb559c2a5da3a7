"""[[surveys]] and [prevalence]. docs/prevalence.md describes each key."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from mapcube.errors import listing
from mapcube.kernels.conversions import FalciparumCurve
from mapcube.pipeline.config.base import Section, TableSection, Texts, Years
from mapcube.pipeline.config.sources import Source
from mapcube.prevalence.geostatistics import MESH_NODES

LEARNED = "learner_"  # starts the name of a covariate that a learner predicts


class AgeCurve(Section):
    """What is left out is as published for the species."""

    rise: PositiveFloat | None = None
    sensitivity_loss: float | None = Field(None, ge=0, lt=1)
    decline: float | None = Field(None, ge=0)
    decline_from: float | None = Field(None, ge=0)


class SurveyTable(TableSection):
    species: Literal["falciparum", "vivax"]
    columns: dict[str, str] = {}
    years: Years | None = None
    rdt: tuple[float, PositiveFloat] | None = None
    age_curve: AgeCurve = AgeCurve()


class MatchedRecords(TableSection):
    columns: dict[str, str] = {}


class VivaxCurve(Section):
    """What is left out is as published."""

    intercept: float | None = None
    offset: PositiveFloat | None = None
    pooled: PositiveFloat | None = None
    slopes: dict[str, PositiveFloat] = {}


class VivaxShares(Source):
    format: Literal["table"] = "table"
    level: None = None  # the ratios are national


class Prevalence(Section):
    species: Literal["falciparum", "vivax"]
    learners: bool = False
    mesh_nodes: int = Field(MESH_NODES, ge=50, le=5000)
    falciparum_curve: tuple[float, float, float] = FalciparumCurve().coefficients
    relapse_zones: dict[str, Texts] = {}
    vivax_curve: VivaxCurve | None = None
    records: MatchedRecords | None = None
    vivax_shares: VivaxShares | None = None

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        for_vivax = [key for key in ("relapse_zones", "vivax_curve", "records", "vivax_shares") if getattr(self, key)]
        if for_vivax and self.species != "vivax":
            raise ValueError(f'{listing(for_vivax)} is for species = "vivax". Remove it, or change the species')
        if self.vivax_curve and self.records:
            raise ValueError("`vivax_curve` gives the curve that `records` would fit. Keep one of them")
        return self
