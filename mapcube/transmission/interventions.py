"""What is done, where and when, and the monthly arrays that the model reads it from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Annotated

import numpy as np
from pydantic import Field

from mapcube.messages import InputError, listing
from mapcube.quantities.settings import Fraction, SomeTexts, check_limits
from mapcube.transmission.diagnostics import TESTS
from mapcube.transmission.parameters import MONTH_DAYS, suggestion

ROUTES = ("village_workers", "health_system", "other_care")
DRUGS = ("injectable_artesunate", "radical_cure", "single_dose", "new_drug")
CAMPAIGNS = ("nets", "spraying", "mass_treatment")
_FLOORED = ("nets", "spraying", "health_system", "other_care")  # how far these are below a level differs by member
_MOST_TREATED = 0.99  # the rate of mass treatment is infinite at 1

Controls = dict[str, np.ndarray]  # each by month and patch


@dataclass(frozen=True)
class Intervention:
    """A change in some patches and months. Of two that set the same thing, the later stands.

    In the paper, `village_workers`, `health_system` and `other_care` are cov_v, eff_h and eff_o.

    >>> Intervention(start=2020, nets=0.6, every_months=36).nets
    0.6
    """

    _: KW_ONLY
    units: SomeTexts = ()
    """The ids of the patches; all by default."""
    start: int | str | None = None
    """The first year, or a month such as "2020-07"; the model's first by default."""
    end: int | str | None = None
    """The last year or month; the model's last by default."""
    village_workers: Fraction | None = None
    """The share of people who have a village malaria worker."""
    health_system: Fraction | None = None
    """The share of other cases that the health system sees, in place of the imputed one."""
    other_care: Fraction | None = None
    """The share of the remaining cases that other care sees."""
    diagnostic: str | Mapping[str, str] | None = None
    """"rdt", "microscopy", "sensitive_rdt" or "pcr"; or one for some of village_workers, health_system, other_care."""
    injectable_artesunate: Fraction | None = None
    """The share of treated severe cases who get it in place of quinine."""
    radical_cure: Fraction | None = None
    """The share of treated P. vivax cases who are tested for G6PD deficiency and offered radical cure."""
    single_dose: Fraction | None = None
    """The share of radical cures that are a single dose in place of a course of primaquine."""
    new_drug: Fraction | None = None
    """The share of treated P. falciparum cases who get a drug that fails less."""
    nets: Fraction | None = None
    """The share of people given a net in each round."""
    spraying: Fraction | None = None
    """The share of people protected by each round of indoor spraying."""
    mass_treatment: Annotated[float, Field(ge=0, le=_MOST_TREATED)] | None = None
    """The share of people treated in each round of mass drug administration."""
    every_months: Annotated[int, Field(ge=1, le=2400)] = 12
    """Months from the start of one round to the start of the next."""
    round_months: Annotated[int, Field(ge=1, le=2400)] = 1
    """Months that a round takes."""
    top_up: bool = False
    """Each share is a level to reach, and what is higher stays. A round of nets or spraying then delivers only what
    brings the waning coverage back to that level."""

    def __post_init__(self) -> None:
        units = [self.units] if isinstance(self.units, str | Integral) else self.units
        object.__setattr__(self, "units", tuple(map(str, units)))
        check_limits(self, but=["every_months", "round_months"])
        for route, test in self.tests.items():
            if route not in ROUTES or test not in TESTS:
                raise InputError(
                    f"diagnostic is {self.diagnostic!r}; give one of {listing(TESTS)}, "
                    f"or one for each of some of {listing(ROUTES)}"
                )
        if not self.amounts and not self.tests:
            raise InputError(
                f"an intervention changes nothing; set one of {listing((*ROUTES, *DRUGS, *CAMPAIGNS), 10)}"
            )
        if self.top_up and self.mass_treatment is not None:
            raise InputError("top_up does not apply to mass_treatment; give that in an intervention of its own")
        whole = isinstance(self.round_months, Integral) and isinstance(self.every_months, Integral)
        if not whole or not 1 <= self.round_months <= self.every_months:
            raise InputError("round_months and every_months do not fit; give whole numbers, the first no greater")
        first, last = self.months(0, 10**6)
        if last < first:
            raise InputError(f"end ({self.end}) is before start ({self.start}); correct one of them")

    @property
    def amounts(self) -> dict[str, float]:
        return {name: amount for name in (*ROUTES, *DRUGS, *CAMPAIGNS) if (amount := getattr(self, name)) is not None}

    @property
    def tests(self) -> Mapping[str, str]:
        if isinstance(self.diagnostic, Mapping):
            return self.diagnostic
        return {} if self.diagnostic is None else dict.fromkeys(ROUTES, self.diagnostic)

    def months(self, first: int, last: int) -> tuple[int, int]:
        """Its first and last, counted from January of the year 0; those given where it has none."""
        return (
            first if self.start is None else _month(self.start, "start", 1),
            last if self.end is None else _month(self.end, "end", 12),
        )


def _month(given: int | str, key: str, default: int) -> int:
    match = re.fullmatch(r"([12]\d{3})(?:-(0?[1-9]|1[0-2]))?", str(given).strip())
    if not match:
        raise InputError(f'{key} is {given!r}; give a year such as 2020, or a month such as "2020-07"')
    return 12 * int(match[1]) + int(match[2] or default) - 1


def no_controls(months: int, patches: int) -> Controls:
    """Nothing is done. Every route uses the first test, and NaN leaves a route's reach to the parameters."""
    tests = [f"{route}_test" for route in ROUTES]
    names = (*ROUTES, *DRUGS, *CAMPAIGNS, *tests, *(f"{name}_floor" for name in _FLOORED), "mass_rate")
    controls = {name: np.zeros((months, patches)) for name in names}
    controls["health_system"][:] = controls["other_care"][:] = np.nan
    return controls


def with_interventions(
    controls: Controls, interventions: Sequence[Intervention], ids: Sequence[str], first_year: int
) -> Controls:
    """New controls, with the interventions laid over the old in order."""
    if not isinstance(interventions, Sequence) or not all(isinstance(given, Intervention) for given in interventions):
        raise InputError("interventions: this is not a list of Intervention; give one")
    controls = {name: control.copy() for name, control in controls.items()}
    position = {unit: k for k, unit in enumerate(ids)}
    for intervention in interventions:
        if unknown := [unit + suggestion(unit, ids) for unit in intervention.units if unit not in position]:
            raise InputError(f"units: {listing(unknown)} is not the id of a patch; correct it, or remove it")
        months, in_round = _timing(intervention, 12 * first_year, len(controls["nets"]))
        cells = np.ix_(months, np.array([position[unit] for unit in intervention.units or ids]))
        for name, amount in intervention.amounts.items():
            level = in_round * amount if name in CAMPAIGNS else amount
            floor = controls[f"{name}_floor" if name in _FLOORED else name]
            if intervention.top_up:
                floor[cells] = np.maximum(floor[cells], level)
            else:
                floor[cells] = 0
                controls[name][cells] = level / intervention.round_months if name in CAMPAIGNS else level
        if (treated := intervention.mass_treatment) is not None:
            controls["mass_rate"][cells] = in_round * -np.log1p(-treated) / (intervention.round_months * MONTH_DAYS)
        for route, test in intervention.tests.items():
            controls[f"{route}_test"][cells] = TESTS.index(test)
    return controls


def _timing(intervention: Intervention, origin: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The modelled months that an intervention spans, and as a column whether each is in a round."""
    first, last = (month - origin for month in intervention.months(origin, origin + count - 1))
    span = f"the modelled years, {origin // 12} to {(origin + count - 1) // 12}"
    start = intervention.start or "the start"
    if first >= count or last < 0:
        raise InputError(f"the intervention from {start} lies outside {span}; correct its dates")
    if first < 0 and set(intervention.amounts) & set(CAMPAIGNS):
        raise InputError(f"the campaign from {start} starts before {span}; start it later, or widen the years")
    months = np.arange(max(first, 0), min(last + 1, count))
    return months, ((months - first) % intervention.every_months < intervention.round_months)[:, None]


def reach(controls: Controls, route: str, unstated: np.ndarray | float) -> np.ndarray:
    """The share of cases that the health system, or other care, sees, by month and patch."""
    return np.maximum(np.where(np.isnan(controls[route]), unstated, controls[route]), controls[f"{route}_floor"])


def monthly_survival(half_life_years: float, decay: str) -> float:
    halvings = 1 / (12 * half_life_years)
    return 0.5 * np.exp(-halvings) if decay == "printed" else 0.5**halvings


def coverage(delivered: np.ndarray, floor: np.ndarray, kept: float) -> tuple[np.ndarray, np.ndarray]:
    """itncov or irscov by month and patch; and the shares newly covered, with those that it took to reach `floor`."""
    covered, added = np.zeros((2, *delivered.shape))
    if delivered.any() or floor.any():
        now = covered[0]
        for month in range(len(covered)):
            now = np.minimum(delivered[month] + kept * now, 1)
            added[month] = np.maximum(floor[month] - now, 0)
            covered[month] = now = now + added[month]
    return covered, delivered + added
