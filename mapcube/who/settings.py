"""The choices that WHO makes by country and year. docs/guides/sdg333.md describes each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np

from mapcube.messages import InputError
from mapcube.quantities.unit_frames import check_sampling


@dataclass(frozen=True, kw_only=True)
class Scope:
    """Some units in some years. Without either, it is all of them."""

    units: Sequence[str] = ()
    years: Sequence[int] = ()

    def __post_init__(self) -> None:
        if isinstance(self.units, str) or isinstance(self.years, str | int):
            raise InputError(f"{self}: give `units` and `years` as lists, such as ['PER'] and range(2000, 2021)")

    def holds(self, unit: str, year: int) -> bool:
        return (not len(self.units) or unit in self.units) and (not len(self.years) or year in self.years)


@dataclass(frozen=True)
class Method(Scope):
    """1 adjusts reported cases, 2 takes them from a prevalence model, and 3 takes them as reported."""

    method: Literal[1, 2, 3]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method not in (1, 2, 3):
            raise InputError(f"method is {self.method!r}; give 1, 2 or 3")


@dataclass(frozen=True)
class Imputation(Scope):
    """These years take the incidence of `from_years`."""

    from_years: Sequence[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.years) or not len(self.from_years) or set(self.years) & set(self.from_years):
            raise InputError("an imputation needs `years` and `from_years`, with no year in both; correct them")


@dataclass(frozen=True)
class Mixture(Scope):
    """Methods 1 and 2 mixed. Two weights slide evenly from the first of `years` to the last."""

    method2_weight: float | tuple[float, float]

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
    positivity: Literal["reference", "own"] = "reference"  # the year whose positivity the missed tests take

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positivity not in ("reference", "own"):
            raise InputError(f'positivity is {self.positivity!r}; give "reference" or "own"')


@dataclass(frozen=True)
class WhoSettings:
    """Where two rules of one kind hold, the later stands."""

    methods: Sequence[Method]
    private_included: Sequence[Scope] = ()  # reports that cover the private sector too
    imputations: Sequence[Imputation] = ()
    mixtures: Sequence[Mixture] = ()
    disrupted_testing: Sequence[DisruptedTesting] = ()
    assumed_care_seeking: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by unit, as input columns
    share_at_risk: Mapping[str, float] = field(default_factory=dict)
    completeness_peak: float = 0.8
    treatment_effect: float | None = None  # the share of cases that effective treatment of all would prevent
    total: str = "total"  # the name of the sum of all countries
    uncertainty: bool = True
    draws: int = 10_000
    seed: int = 0
    assumed_completeness: float | None = None  # where neither the country nor its region has a figure

    def __post_init__(self) -> None:
        check_sampling(self.draws, self.seed)
        if not self.methods:
            raise InputError("methods is empty; give each country's method")
        if not 0.8 <= self.completeness_peak <= 1:
            raise InputError(f"completeness_peak is {self.completeness_peak}; give a fraction from 0.8 to 1")
        if self.treatment_effect is not None and not 0 <= self.treatment_effect < 1:
            raise InputError(f"treatment_effect is {self.treatment_effect}; give a fraction from 0 to below 1")
        if self.assumed_completeness is not None and not 0 < self.assumed_completeness <= 1:
            raise InputError(f"assumed_completeness is {self.assumed_completeness}; give a fraction above 0")
        for unit, share in self.share_at_risk.items():
            if not 0 <= share <= 1:
                raise InputError(f"share_at_risk of {unit} is {share}; give a fraction from 0 to 1")


_Rule = TypeVar("_Rule", bound=Scope)


def rule_for(rules: Sequence[_Rule], unit: str, year: int) -> _Rule | None:
    return next((rule for rule in reversed(rules) if rule.holds(unit, year)), None)
