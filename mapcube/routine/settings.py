"""The choices in a routine analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from mapcube.cases.questions import WHO_STRATA, starts_of
from mapcube.messages import InputError, listing

Expected = Literal["from_first", "first_to_last", "active", "in_year", "open", "given", "always"]
ZeroRows = Literal["auto", "report", "missing"]
Outliers = Literal["replace", "list", "ignore"]
Step = Literal["n0", "n1", "n2", "n3", "n2_filled", "n3_filled"]
STEPS: tuple[Step, ...] = get_args(Step)


@dataclass(frozen=True)
class RoutineSettings:
    """The fields are the keys of [routine] in a config. `age_shares` has each age group's share of the people."""

    expected: Expected = "from_first"
    silent_months: int = 6
    zero_rows: ZeroRows = "auto"
    weighted: bool = False
    outliers: Outliers = "replace"
    keep: Mapping[str, Sequence[str]] = field(default_factory=dict)
    private_included: bool = False
    untreated_weight: float = 1.0
    step: Step | None = None
    strata: Sequence[float] | Mapping[str, float] | None = None
    plan_years: Sequence[int] | None = None
    age_shares: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choices = {"expected": Expected, "zero_rows": ZeroRows, "outliers": Outliers, "step": Step}
        for name, kind in choices.items():
            if (given := getattr(self, name)) not in get_args(kind) and (name, given) != ("step", None):
                raise InputError(f"{name}: {given!r} is not a choice. Use one of {listing(get_args(kind))}.")
        if self.silent_months < 1:
            raise InputError(f"silent_months: {self.silent_months} is too few. Give 1 or more.")
        if not all(0 <= share <= 1 for share in (self.untreated_weight, *self.age_shares.values())):
            raise InputError("untreated_weight and age_shares are fractions. Give numbers from 0 to 1.")
        self.starts  # noqa: B018 (refuses cuts that do not rise)

    @property
    def starts(self) -> dict[str, float]:
        """Where each stratum starts, in cases per 1,000 a year."""
        return WHO_STRATA["incidence"] if self.strata is None else starts_of(self.strata)
