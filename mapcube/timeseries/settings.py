"""The choices that define a time-series model, and the variants of Battle et al. (2019) as presets."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, get_args, get_origin

from mapcube.messages import InputError, listing


@dataclass(frozen=True)
class Settings:
    """The model of one group of units."""

    long_term: Literal["shared", "own", "none"] = "shared"
    short_term: bool = True
    short_bandwidth: float = 0.5  # years
    long_bandwidth: float = 2.5
    covariates: tuple[str, ...] | None = None  # the columns to try; None is all of them
    national_mean: bool = False  # try the national series as a covariate of its units
    after: tuple[int, ...] = ()  # try an indicator of the years after each of these
    before: tuple[int, ...] = ()
    select: bool = True  # False keeps every covariate, whatever its sign or significance
    tobit: bool = True
    zero_units: bool = False  # set units with no data, or only zeros, to zero
    ceiling: float = 100.0  # on draws, as a multiple of the unit's highest reported incidence
    form: Literal["accumulated", "printed"] = "accumulated"
    likelihood: Literal["log", "natural"] = "log"
    threshold: Literal["half_case", "smallest"] = "half_case"
    errors: Literal["shared", "independent"] = "shared"  # between bounds, from year to year

    def __post_init__(self) -> None:
        _check_choices(self)
        for name in ("short_bandwidth", "long_bandwidth"):
            if not (isinstance(value := getattr(self, name), Real) and float(value) > 0):
                raise InputError(f"{name} is {value!r}; give a positive number of years")
        if not (isinstance(self.ceiling, Real) and self.ceiling >= 1):
            raise InputError(f"ceiling is {self.ceiling!r}; give a multiple of 1 or more")
        for name, kind, what in (
            ("covariates", str, "column names"),
            ("after", Integral, "years"),
            ("before", Integral, "years"),
        ):
            if (items := getattr(self, name)) is None and name == "covariates":
                continue
            if not (isinstance(items, tuple | list) and all(isinstance(item, kind) for item in items)):
                raise InputError(f"{name} is {items!r}; give a list of {what}")
            object.__setattr__(self, name, tuple(dict.fromkeys(items)))

    @property
    def shares_errors(self) -> bool:
        """The paper's natural likelihood is one of independent errors."""
        return self.errors == "shared" and self.likelihood == "log"


@dataclass(frozen=True)
class AddingUp:
    """How a country's units are tied to its national series.

    Every draw adds up to the national draw in the years with national data ("reported"), in all years
    ("modelled", the paper's "draws"), or in none, their sum being the nation's estimate ("aggregate").
    """

    total: Literal["reported", "modelled", "aggregate"] = "reported"
    proportional: bool = False  # scale complete years of data to the national count before fitting

    def __post_init__(self) -> None:
        _check_choices(self)


def _check_choices(settings: Any) -> None:
    for field in fields(settings):
        if field.type is bool or get_origin(field.type) is Literal:
            choices = get_args(field.type) or (True, False)
            if (value := getattr(settings, field.name)) not in choices:
                raise InputError(f"{field.name} is {value!r}; use one of {listing(map(repr, choices))}")


_PRINTED = Settings(form="printed", likelihood="natural", threshold="smallest", errors="independent")

# Table S6, and the model as it is printed
NATIONAL_PRESETS = {
    "pv": Settings(long_term="own", covariates=(), tobit=False),
    "rt": Settings(tobit=False),
    "nc": Settings(covariates=(), tobit=False),
    "simple_tobit_nc": Settings(covariates=()),
    "standalone_tobit": Settings(long_term="own", covariates=()),
    "standalone_tobit_c": Settings(long_term="own"),
    "paper": _PRINTED,
}

# Table S8, and pv_tobit_nrt of Table S9. The one covariate of "onec" is the national mean, as it is there.
SUBNATIONAL_PRESETS = {
    "pv": Settings(tobit=False),
    "pv_nrt": Settings(long_term="none", tobit=False),
    "pv_nrt_nc": Settings(long_term="none", covariates=(), tobit=False),
    "pv_nsubt": Settings(short_term=False, tobit=False),
    "pv_nsubt_nc": Settings(short_term=False, covariates=(), tobit=False),
    "pv_onec": Settings(covariates=(), national_mean=True, tobit=False),
    "pv_nsubt_onec": Settings(short_term=False, covariates=(), national_mean=True, tobit=False),
    "pv_nc": Settings(covariates=(), tobit=False),
    "pv_tobit": Settings(),
    "pv_tobit_nc": Settings(covariates=()),
    "pv_tobit_nrt": Settings(long_term="none"),
    "cluster_sep": Settings(long_term="none", tobit=False),
    "paper": _PRINTED,
}
