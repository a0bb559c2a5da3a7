"""The choices that WHO makes by country and year. docs/guides/sdg333.md describes each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import Field

from mapcube.messages import InputError
from mapcube.quantities.settings import Fraction, PositiveFraction, SomeTexts, SomeYears, check_limits
from mapcube.quantities.unit_frames import check_sampling


@dataclass(frozen=True, kw_only=True)
class Scope:
    """Some units in some years."""

    units: SomeTexts = ()
    """The ids of the units. By default, all."""
    years: SomeYears = ()
    """The years. By default, all."""

    def __post_init__(self) -> None:
        check_limits(self)
        if isinstance(self.units, str) or isinstance(self.years, str | int):
            raise InputError(f"{self}: give `units` and `years` as lists, such as ['PER'] and range(2000, 2021)")

    def holds(self, unit: str, year: int) -> bool:
        return (not len(self.units) or unit in self.units) and (not len(self.years) or year in self.years)


@dataclass(frozen=True)
class Method(Scope):
    """Which method estimates a country."""

    method: Literal[1, 2, 3]
    """1 adjusts reported cases, 2 takes modelled ones, and 3 takes reported cases as they are."""


@dataclass(frozen=True)
class Imputation(Scope):
    """These years take the incidence of `from_years`."""

    from_years: SomeYears
    """The years to take it from, which must be among the run's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.years) or not len(self.from_years) or set(self.years) & set(self.from_years):
            raise InputError("an imputation needs `years` and `from_years`, with no year in both; correct them")


@dataclass(frozen=True)
class Mixture(Scope):
    """Methods 1 and 2 mixed."""

    method2_weight: Fraction | tuple[Fraction, Fraction]
    """The weight of Method 2: one, or two that slide evenly from the first of `years` to the last."""

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = np.atleast_1d(self.method2_weight)
        if len(weights) not in (1, 2) or not ((weights >= 0) & (weights <= 1)).all():
            raise InputError(f"method2_weight is {self.method2_weight}; give one or two fractions from 0 to 1")
        if len(weights) == 2 and len(set(self.years)) < 2:
            raise InputError("a sliding method2_weight needs two or more `years`; add them, or give one weight")

    def weight(self, year: int) -> float:
        weights = np.atleast_1d(self.method2_weight)
        return float(np.interp(year, [min(self.years), max(self.years)], weights) if len(weights) == 2 else weights[0])


@dataclass(frozen=True)
class DisruptedTesting(Scope):
    """Adds the cases that testing at the rate of `reference_year` would have found."""

    reference_year: int = 2019
    """The year whose tests per person are taken as usual."""
    positivity: Literal["reference", "own"] = "reference"
    """The missing tests have the positivity of the "reference" year, or of their "own"."""


@dataclass(frozen=True)
class WhoSettings:
    """Where two rules of one kind hold, the later stands."""

    methods: Sequence[Method]
    private_included: Sequence[Scope] = ()  # reports that cover the private sector too
    imputations: Sequence[Imputation] = ()
    mixtures: Sequence[Mixture] = ()
    disrupted_testing: Sequence[DisruptedTesting] = ()
    assumed_care_seeking: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by unit, as input columns
    share_at_risk: Mapping[str, Fraction] = field(default_factory=dict)
    """By country, the share of its people who are at risk. By default, the share in its last year with people at
    risk."""
    completeness_peak: Annotated[float, Field(ge=0.8, le=1)] = 0.8
    """The peak of the triangular distribution of reporting completeness, for the range above 80%."""
    treatment_effect: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The share of cases that treating all would prevent. A disruption needs it unless `modelled` has scenarios."""
    total: Annotated[str, Field(min_length=1)] = "total"
    """The name of the sum of all countries."""
    uncertainty: bool = True
    """False takes each input as stated."""
    draws: Annotated[int, Field(ge=1, le=100_000)] = 10_000
    """The number of draws."""
    seed: int = 0
    assumed_completeness: PositiveFraction | None = None
    """The reporting completeness, as a fraction, where neither the country nor its region has a figure. It is taken as
    stated, and not by WHO's ranges."""

    def __post_init__(self) -> None:
        check_sampling(self.draws, self.seed)
        if not self.methods:
            raise InputError("methods is empty; give each country's method")
        check_limits(self, but=["draws"])


_Rule = TypeVar("_Rule", bound=Scope)


def rule_for(rules: Sequence[_Rule], unit: str, year: int) -> _Rule | None:
    return next((rule for rule in reversed(rules) if rule.holds(unit, year)), None)
