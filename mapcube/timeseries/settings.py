"""The choices that define a time-series model, and the variants of Battle et al. (2019) as presets."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveFloat

from mapcube.messages import InputError
from mapcube.quantities.settings import check_limits


@dataclass(frozen=True)
class Settings:
    """The model of one group of units."""

    long_term: Literal["shared", "own", "none"] = "shared"
    """A long-term trend that is "shared" by the group, or each unit's "own"."""
    short_term: bool = True
    """Whether each unit has a short-term trend."""
    short_bandwidth: PositiveFloat = 0.5
    """Of the short-term trend, in years."""
    long_bandwidth: PositiveFloat = 2.5
    """Of the long-term trend, in years."""
    covariates: tuple[str, ...] | None = None  # the columns to try; None is all of them
    national_mean: bool = False
    """Try national log incidence, which is kept when its interval is above zero."""
    after: tuple[int, ...] = ()
    """Tries an indicator of the years after each of these, which is kept when significant, with either sign."""
    before: tuple[int, ...] = ()
    """The same, for the years before each."""
    select: bool = True
    """The weakest covariate is dropped until all pass; false keeps every one."""
    tobit: bool = True
    """Draws below `threshold` are zero. Reported zeros are censored data either way."""
    zero_units: bool = False
    """Set units with no data, or only zeros, to zero."""
    ceiling: Annotated[float, Field(ge=1)] = 100.0
    """No draw exceeds this multiple of the unit's highest reported incidence (taken as at least one case)."""
    form: Literal["accumulated", "printed"] = "accumulated"
    """Moving averages are yearly changes that are "accumulated", or departures from a constant, as
    "printed" in the paper."""
    likelihood: Literal["log", "natural"] = "log"
    """Errors are normal in the "log" of incidence, or in incidence itself."""
    threshold: Literal["half_case", "smallest"] = "half_case"
    """The Tobit threshold: half a case, or the smallest positive value."""
    errors: Literal["shared", "independent"] = "shared"
    """The errors of adjusted reports and of counts with bounds are "shared" as their sources are, or
    "independent" from year to year, as in the paper and with the "natural" likelihood."""

    def __post_init__(self) -> None:
        _check(self)
        for name, kind, what in (
            ("covariates", str, "column names"),
            ("after", Integral, "years"),
            ("before", Integral, "years"),
        ):
            if (given := getattr(self, name)) is None and name == "covariates":
                continue
            if not (isinstance(given, tuple | list) and all(isinstance(entry, kind) for entry in given)):
                raise InputError(f"{name} is {given!r}; give a list of {what}")
            object.__setattr__(self, name, tuple(dict.fromkeys(given)))

    @property
    def shares_errors(self) -> bool:
        """The paper's natural likelihood is one of independent errors."""
        return self.errors == "shared" and self.likelihood == "log"


@dataclass(frozen=True)
class AddingUp:
    """How a country's units are tied to its national series."""

    total: Literal["reported", "modelled", "aggregate"] = "reported"
    """Every draw adds up to the national draw in the years that are "reported" nationally, or in the "modelled" ones
    too (the paper's "draws"). "aggregate" sets no constraint: the units' sum is the nation's estimate."""
    proportional: bool = False
    """Before fitting, scale the years in which all units report to the national count."""

    def __post_init__(self) -> None:
        _check(self)


def _check(settings: Any) -> None:
    check_limits(settings)
    for field in fields(settings):
        if field.type is bool and (given := getattr(settings, field.name)) not in (True, False):
            raise InputError(f"{field.name} is {given!r}; use True or False")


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
