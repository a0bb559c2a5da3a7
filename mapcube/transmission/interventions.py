"""What is done, where and when, and the monthly arrays that the model reads it from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real

import numpy as np

from mapcube.messages import InputError, listing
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
    """A change in some `units` (all by default) from `start` to `end`, each a year or a month like "2020-07".

    Every amount is a share from 0 to 1. Of two interventions that set the same thing, the later stands in its
    months and units.

    Care: `village_workers` (cov_v, people who have one), `health_system` (eff_h) and `other_care` (eff_o), and
    the `diagnostic`, for all three or by route. Drugs: `injectable_artesunate` of treated severe cases,
    `radical_cure` of treated Pv cases, `single_dose` of radical cures, `new_drug` of treated Pf cases.
    Campaigns: the people whom each round of `nets`, `spraying` or `mass_treatment` reaches. A round begins
    `every_months`, and lasts `round_months`.

    With `top_up`, each amount is a level to reach, and what is already higher stays. A round of nets or spraying then
    delivers only what brings the waning coverage back to that level.

    >>> Intervention(start=2020, nets=0.6, every_months=36).nets
    0.6
    """

    _: KW_ONLY
    units: Sequence[str] = ()
    start: int | str | None = None
    end: int | str | None = None
    village_workers: float | None = None
    health_system: float | None = None
    other_care: float | None = None
    diagnostic: str | Mapping[str, str] | None = None
    injectable_artesunate: float | None = None
    radical_cure: float | None = None
    single_dose: float | None = None
    new_drug: float | None = None
    nets: float | None = None
    spraying: float | None = None
    mass_treatment: float | None = None
    every_months: int = 12
    round_months: int = 1
    top_up: bool = False

    def __post_init__(self) -> None:
        units = [self.units] if isinstance(self.units, str | Integral) else self.units
        object.__setattr__(self, "units", tuple(map(str, units)))
        for name, amount in self.amounts.items():
            most = _MOST_TREATED if name == "mass_treatment" else 1
            if not isinstance(amount, Real) or not 0 <= float(amount) <= most:
                raise InputError(f"{name} is {amount!r}; give a share from 0 to {most}")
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
