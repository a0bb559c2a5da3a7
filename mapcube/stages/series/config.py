"""[timeseries]."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from mapcube.messages import listing
from mapcube.stages.sections import Section, Texts
from mapcube.stages.source_sections import Source
from mapcube.timeseries import NATIONAL_PRESETS, SUBNATIONAL_PRESETS, Settings


class SeriesModel(Section):
    """The model of a time series."""

    preset: str | None = None
    """The name of a variant in Tables S6 (national) and S8 (subnational) of Battle et al. (2019), or "paper" for the
    model as it is printed there. A group or cluster without one inherits its section's settings."""
    long_term: Literal["shared", "own", "none"] | None = None
    """A long-term trend that is "shared" by the group (the default), or each unit's "own"."""
    short_term: bool | None = None
    """Whether each unit has a short-term trend; true by default."""
    short_bandwidth: PositiveFloat | None = None
    """Of the short-term trend, in years; 0.5 by default."""
    long_bandwidth: PositiveFloat | None = None
    """Of the long-term trend, in years; 2.5 by default."""
    covariates: Texts | None = None
    """The names in [[indicators]] to try; none by default. Each is normalised, and kept when its 95% interval is
    below zero."""
    national_mean: bool | None = None
    """Try national log incidence, which is kept when its interval is above zero; false by default."""
    after: list[int] | None = None
    """Tries an indicator of the years after each of these, which is kept when significant, with either sign."""
    before: list[int] | None = None
    """The same, for the years before each."""
    select: bool | None = None
    """By default the weakest covariate is dropped until all pass; false keeps every one."""
    tobit: bool | None = None
    """Draws below `threshold` are zero; true by default. Reported zeros are censored data either way."""
    zero_units: bool | None = None
    """Set units with no data, or only zeros, to zero; false by default."""
    ceiling: float | None = Field(None, ge=1)
    """No draw exceeds this multiple of the unit's highest reported incidence (taken as at least one case); 100 by
    default."""
    form: Literal["accumulated", "printed"] | None = None
    """Moving averages are yearly changes that are "accumulated" (the default), or departures from a constant, as
    "printed" in the paper."""
    likelihood: Literal["log", "natural"] | None = None
    """Errors are normal in the "log" of incidence (the default), or in incidence itself."""
    threshold: Literal["half_case", "smallest"] | None = None
    """The Tobit threshold: half a case (the default), or the smallest positive value."""
    errors: Literal["shared", "independent"] | None = None
    """The errors of adjusted reports and of counts with bounds are "shared" as their sources are (the default), or
    "independent" from year to year, as in the paper and with the "natural" likelihood."""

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


class Subnational(SeriesModel):
    """Series of a finer level, which add up to the next coarser level that has series."""

    level: str
    """The name of the level."""
    within: Texts = []
    """The top-level units to cover. By default, all that no other section of this level names."""
    total: Literal["reported", "modelled", "aggregate"] = "reported"
    """Every draw adds up to the national draw in the years that are "reported", or in the "modelled" ones too.
    "aggregate" sets no constraint."""
    proportional: bool = False
    """Before fitting, scale the years in which all units report to the national count."""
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
    """Draws of cases for every top-level unit and year. See docs/guides/time-series.md."""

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
