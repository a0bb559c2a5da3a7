"""[timeseries]."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from mapcube.messages import listing
from mapcube.stages.section_fields import ALL, FieldsOf, OverridesOf
from mapcube.stages.sections import Section, Texts
from mapcube.stages.source_sections import Source
from mapcube.timeseries import NATIONAL_PRESETS, SUBNATIONAL_PRESETS, AddingUp, Settings


class SeriesModel(Section, OverridesOf[Settings]):
    """The model of a time series."""

    preset: str | None = None
    """The name of a variant in Tables S6 (national) and S8 (subnational) of Battle et al. (2019), or "paper" for the
    model as it is printed there. A group or cluster without one inherits its section's settings."""
    covariates: Texts | None = None
    """The names in [[indicators]] to try; none by default. Each is normalised, and kept when its 95% interval is
    below zero."""

    def settings(self, presets: Mapping[str, Settings], inherited: Settings | None = None) -> Settings:
        """Its keys over its preset, or else over what it inherits. A covariate is tried only if it is named."""
        base = inherited or Settings(covariates=())
        if self.preset:
            if self.preset not in presets:
                raise ValueError(f'there is no preset "{self.preset}". Use one of {listing(presets, 20)}')
            preset = presets[self.preset]
            base = replace(preset, covariates=base.covariates) if preset.covariates is None else preset
        return self.over(base)


class SeriesGroup(SeriesModel):
    """Units that share coefficients and a long-term trend."""

    name: str
    """The group's name in the outputs."""
    units: Texts = Field(min_length=1)
    """The ids of its units."""


def _check_groups(section: SeriesModel, groups: list[SeriesGroup], presets: Mapping[str, Settings]) -> None:
    for model in (section, *groups):
        model.settings(presets)
    for names in ([group.name for group in groups], [unit for group in groups for unit in group.units]):
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{listing(repeated)} is in two groups or clusters. Keep it in one")


class Subnational(SeriesModel, FieldsOf[AddingUp, ALL]):
    """Series of a finer level, which add up to the next coarser level that has series."""

    level: str
    """The name of the level."""
    within: Texts = []
    """The top-level units to cover. By default, all that no other section of this level names."""
    clusters: list[SeriesGroup] = []
    """Groups within a country. By default a country's units are one group."""

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_groups(self, self.clusters, SUBNATIONAL_PRESETS)
        return self


class UrbanRural(Source):
    """Splits each series by a table of `rural_population`, `urban_population`, `rural_density` and `urban_density`.

    The populations are used as shares.
    """

    format: Literal["table"] = "table"
    """Only a table of your own is read."""
    curve: list[tuple[PositiveFloat, PositiveFloat]] = Field(min_length=1)
    """Pairs of a density, in the table's units, and the relative incidence at it."""


class Timeseries(SeriesModel):
    """Draws of cases for every top-level unit and year, with the gaps filled. See docs/guides/time-series.md."""

    grouping_key = "regions"

    draws: int = Field(1000, ge=1, le=10_000)
    """The number of draws. A map takes at least `members`."""
    regions: str | None = None
    """The name of a [[groups]] whose groups share trends."""
    groups: list[SeriesGroup] = []
    """Groups that are listed here, with settings of their own."""
    subnational: list[Subnational] = []
    """Series of finer levels."""
    urban_rural: UrbanRural | None = None
    """A split into urban and rural parts."""
    sum: str | None = None
    """The id of a further series, which adds up the top level's draws."""

    @model_validator(mode="after")
    def _valid(self) -> Self:
        _check_groups(self, self.groups, NATIONAL_PRESETS)
        covered = [(finer.level, unit) for finer in self.subnational for unit in finer.within or [""]]
        if len(set(covered)) < len(covered):
            raise ValueError("two of `subnational` are for the same units. Tell them apart by `level` or `within`")
        return self
