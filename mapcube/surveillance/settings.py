"""The choices in case adjustment. The field names are the user's config keys."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Literal

from mapcube.messages import InputError, Problems
from mapcube.quantities.report_columns import SPECIES


@dataclass(frozen=True)
class OutlierRule:
    """Which subnational estimates are too high to believe (Battle et al. 2019, 1.2.3.12).

    A limit of None suits the species, and rises where most of a country's units are high.
    """

    incidence: float | None = None  # per 1,000 at risk
    sparse_incidence: float | None = None  # the limit where few of the unit's people are at risk
    sparse_share: float = 0.1  # "few" is under this share
    exempt: Collection[str] = ()  # countries

    def __post_init__(self) -> None:
        limits = (self.incidence, self.sparse_incidence)
        if not (all(limit is None or limit > 0 for limit in limits) and 0 <= self.sparse_share <= 1):
            raise InputError("outliers: give incidences above 0 and a sparse_share from 0 to 1")
        if isinstance(self.exempt, str):
            raise InputError(f"outliers: exempt is a list of countries; write [{self.exempt!r}]")


@dataclass(frozen=True)
class SurveillanceSettings:
    """The species to count, and the rules by which raw reports become cases."""

    species: Literal["falciparum", "vivax"]
    seed: int = 0
    elimination: Mapping[str, Collection[int]] = field(default_factory=dict)  # country: years in that phase
    exclusions: Mapping[str, Collection[int]] = field(default_factory=dict)  # unit: unreliable years
    outliers: OutlierRule = OutlierRule()
    backcast_year: int = 2000  # when back-cast completeness reaches the base of its band
    assumed_completeness: float | None = None  # where neither the unit nor its country has a figure
    unmatched: Literal["refuse", "drop"] = "refuse"  # reports about places that are not among the units

    def __post_init__(self) -> None:
        problems = Problems()
        if self.species not in SPECIES:
            problems.add(f'species = {self.species!r} is not known; use "falciparum" or "vivax"')
        if self.unmatched not in ("refuse", "drop"):
            problems.add(f'unmatched = {self.unmatched!r} is not known; use "refuse" or "drop"')
        if self.assumed_completeness is not None and not 0 < self.assumed_completeness <= 1:
            problems.add(f"assumed_completeness = {self.assumed_completeness}; give a fraction above 0")
        for name, listed in (("elimination", self.elimination), ("exclusions", self.exclusions)):
            for place, years in listed.items():
                if not (isinstance(years, Collection) and all(isinstance(year, Integral) for year in years)):
                    problems.add(f"{name}: {place} has {years!r}; give a list or range of whole years")
        problems.raise_any()
