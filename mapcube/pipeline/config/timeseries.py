"""[timeseries]. docs/timeseries.md describes each key."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from mapcube.errors import listing
from mapcube.pipeline.config.base import Section, Texts
from mapcube.pipeline.config.sources import Source
from mapcube.timeseries import NATIONAL_PRESETS, SUBNATIONAL_PRESETS, Settings


class SeriesModel(Section):
    preset: str | None = None
    long_term: Literal["shared", "own", "none"] | None = None
    short_term: bool | None = None
    short_bandwidth: PositiveFloat | None = None
    long_bandwidth: PositiveFloat | None = None
    covariates: Texts | None = None
    national_mean: bool | None = None
    after: list[int] | None = None
    before: list[int] | None = None
    select: bool | None = None
    tobit: bool | None = None
    zero_units: bool | None = None
    ceiling: float | None = Field(None, ge=1)
    form: Literal["accumulated", "printed"] | None = None
    likelihood: Literal["log", "natural"] | None = None
    threshold: Literal["half_case", "smallest"] | None = None

    def settings(self, presets: Mapping[str, Settings], inherited: Settings | None = None) -> Settings:
        """Its keys over its preset, or else over what it inherits. A covariate is tried only if it is named."""
        base = inherited or Settings(covariates=())
        if self.preset:
            if self.preset not in presets:
                raise ValueError(f'there is no preset "{self.preset}". Use one of {listing(presets, 20)}')
            preset = presets[self.preset]
            base = replace(preset, covariates=base.covariates) if preset.covariates is None else preset
        return replace(base, **self.model_dump(include={field.name for field in fields(Settings)}, exclude_none=True))


class SeriesGroup(SeriesModel):
    name: str
    units: Texts = Field(min_length=1)


def _check_groups(section: SeriesModel, groups: list[SeriesGroup], presets: Mapping[str, Settings]) -> None:
    for model in (section, *groups):
        model.settings(presets)
    for names in ([own.name for own in groups], [unit for own in groups for unit in own.units]):
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{listing(repeated)} is in two groups or clusters. Keep it in one")


class Subnational(SeriesModel):
    level: str
    within: Texts = []  # top-level units; by default, all that no other section of this level names
    total: Literal["reported", "modelled", "aggregate"] = "reported"
    proportional: bool = False
    clusters: list[SeriesGroup] = []

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_groups(self, self.clusters, SUBNATIONAL_PRESETS)
        return self


class UrbanRural(Source):
    format: Literal["table"] = "table"
    curve: list[tuple[PositiveFloat, PositiveFloat]] = Field(min_length=1)


class Timeseries(SeriesModel):
    draws: int = Field(1000, ge=1, le=10_000)
    regions: str | None = None  # the name of one of [[groups]]
    groups: list[SeriesGroup] = []
    subnational: list[Subnational] = []
    urban_rural: UrbanRural | None = None
    sum: str | None = None  # the id of a further series, the sum of the top level's

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_groups(self, self.groups, NATIONAL_PRESETS)
        covered = [(own.level, unit) for own in self.subnational for unit in own.within or [""]]
        if len(set(covered)) < len(covered):
            raise ValueError("two of `subnational` are for the same units. Tell them apart by `level` or `within`")
        return self
