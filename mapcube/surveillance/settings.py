"""The choices in case adjustment. The field names are the user's config keys."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Literal

from pydantic import PositiveFloat

from mapcube.messages import InputError, Problems
from mapcube.quantities.settings import Fraction, PositiveFraction, SomeTexts, SomeYears, Species, check_limits


@dataclass(frozen=True)
class OutlierRule:
    """Which subnational estimates are too high to believe (Battle et al. 2019, 1.2.3.12)."""

    incidence: PositiveFloat | None = None
    """A subnational estimate above this is excluded, in cases per 1,000 people at risk per year. By default 600 for
    P. vivax and 3,000 for P. falciparum, or three times the median of the country's units if that is more, up to
    5,000."""
    sparse_incidence: PositiveFloat | None = None
    """The same, for a unit in which few are at risk. By default a sixth of the default `incidence`."""
    sparse_share: Fraction = 0.1
    """Few are at risk where they are under this share of a unit's people."""
    exempt: SomeTexts = ()
    """The countries to which neither limit applies."""

    def __post_init__(self) -> None:
        check_limits(self)
        if isinstance(self.exempt, str):
            raise InputError(f"outliers: exempt is a list of countries; write [{self.exempt!r}]")


@dataclass(frozen=True)
class SurveillanceSettings:
    """The species to count, and the rules by which raw reports become cases."""

    species: Species
    """The species to estimate."""
    seed: int = 0
    elimination: Mapping[str, SomeYears] = field(default_factory=dict)
    """For each country, its years in the elimination phase."""
    exclusions: Mapping[str, SomeYears] = field(default_factory=dict)
    """For each unit, its unreliable years. In a config: `{ PER = "2016-2017" }`."""
    outliers: OutlierRule = OutlierRule()
    backcast_year: int = 2000
    """When back-cast reporting completeness reaches the base of its band."""
    assumed_completeness: PositiveFraction | None = None
    """The reporting completeness, as a fraction, of places with no figure, which are otherwise excluded."""
    unmatched: Literal["refuse", "drop"] = "refuse"  # reports about places that are not among the units

    def __post_init__(self) -> None:
        problems = Problems()
        with problems.gathering():
            check_limits(self)
        for name, listed in (("elimination", self.elimination), ("exclusions", self.exclusions)):
            for place, years in listed.items():
                if not (isinstance(years, Collection) and all(isinstance(year, Integral) for year in years)):
                    problems.add(f"{name}: {place} has {years!r}; give a list or range of whole years")
        problems.raise_any()
