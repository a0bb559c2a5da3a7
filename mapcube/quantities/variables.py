"""Each variable of the published cubes, declared once."""

from typing import Final, NamedTuple

PER_PEOPLE = 1000  # incidence is published per this many people at risk per year
STABLE_INCIDENCE = 0.1  # and above, in those units
QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}
# The k-th of n members is the k / (n + 1) quantile, so a 95% interval holds a further draw 95% of the time.
# With NumPy's default method and 100 members it would hold 93%.
QUANTILE_METHOD: Final = "weibull"
CREDIBLE = QUANTILES["upper"]  # a rise or a fall is, from this probability on


class Variable(NamedTuple):
    units: str
    long_name: str


_RATE = "1e-3 year-1"
_CASES = "cases per 1,000 people at risk per year"

# All are float32 on (year, y, x). NaN is "not modelled" and 0 is "no malaria".
CUBE = {
    "population": Variable("1", "people in the part of the pixel that lies in an admin unit"),
    "population_at_risk": Variable("1", "people within the limits of transmission and not masked"),
    "cases": Variable("year-1", "cases, mean of members"),
    "incidence": Variable(_RATE, f"{_CASES}, mean of members"),
    "incidence_median": Variable(_RATE, f"{_CASES}, median of members"),
    "incidence_lower": Variable(_RATE, f"{_CASES}, 2.5% quantile of members"),
    "incidence_upper": Variable(_RATE, f"{_CASES}, 97.5% quantile of members"),
    "incidence_sd": Variable(_RATE, f"{_CASES}, standard deviation of members"),
}

# In the cube when members are joint over years.
RISE = {
    "probability_increase": Variable("1", "probability that incidence is above that of the first year; a tie is half")
}

_PARASITE_RATE = "parasite rate among people at risk (ages 2-10 for P. falciparum, 1-99 for P. vivax)"

# In the cube when prevalence is configured, in the order of the kernels' summaries.
PREVALENCE = {
    "prevalence": Variable("1", f"{_PARASITE_RATE}, mean of members"),
    "prevalence_sd": Variable("1", f"{_PARASITE_RATE}, standard deviation of members"),
    "prevalence_median": Variable("1", f"{_PARASITE_RATE}, median of members"),
    "prevalence_lower": Variable("1", f"{_PARASITE_RATE}, 2.5% quantile of members"),
    "prevalence_upper": Variable("1", f"{_PARASITE_RATE}, 97.5% quantile of members"),
}

_MONTH = "month of the year, with 1 for the middle of January"
_MONTHLY_CASES = "cases per 1,000 people at risk in the month"


def _with_interval(name: str, units: str, meaning: str) -> dict[str, Variable]:
    return {
        name: Variable(units, f"{meaning}, mean of members"),
        f"{name}_lower": Variable(units, f"{meaning}, 2.5% quantile of members"),
        f"{name}_upper": Variable(units, f"{meaning}, 97.5% quantile of members"),
    }


def _with_deviation(name: str, meaning: str) -> dict[str, Variable]:
    unit = "in months" if name.endswith("length") else f"as a {_MONTH}"
    return {
        name: Variable("1", f"{meaning}, {unit}; median of the members with that many seasons"),
        f"{name}_deviation": Variable("1", f"{meaning}: those members' mean distance from the median, in months"),
    }


def _season(prefix: str, which: str) -> dict[str, Variable]:
    return {
        **_with_deviation(f"{prefix}start_month", f"first month of the {which} season"),
        **_with_deviation(f"{prefix}peak_month", f"peak of the {which} season"),
        **_with_deviation(f"{prefix}end_month", f"last month of the {which} season"),
        **_with_deviation(f"{prefix}length", f"length of the {which} season"),
    }


# The seasonal cube, on (month, y, x). The second is there when annual incidence is known.
SHARES = _with_interval("share", "1", "the month's share of the year's cases")
MONTHLY_INCIDENCE = _with_interval("monthly_incidence", "1e-3", _MONTHLY_CASES)

# The same cube on (y, x), and the columns of the seasonality table. Again the second needs annual incidence.
SEASONS = {
    "seasons": Variable("1", "number of seasons that most members have: 0, 1 or 2"),
    "seasons_probability": Variable("1", "share of members with that many seasons"),
    **_season("", "main"),
    **_season("second_", "second"),
    **_with_deviation("major_peak_month", "highest point of each member's fitted curve"),
    **_with_deviation("minor_peak_month", "highest point of each member's lower season"),
    "entropy": Variable("bit", "divergence of the monthly shares from a uniform year, median of members"),
    "window_start_month": Variable("1", f"first of the four consecutive months with most cases, as a {_MONTH}"),
    **_with_interval("window_share", "1", "those four months' share of the year's cases"),
    "smc_probability": Variable("1", "share of members in which those four months hold over 60% of cases"),
    "spray_by_month": Variable("1", f"last month before the main season in 90% of members, as a {_MONTH}"),
}
SEASONALITY_INDEX = {
    "seasonality_index": Variable("bit", "entropy times annual incidence over the highest, median of members"),
    "seasonality_index_deviation": Variable("bit", "members' mean distance from the median seasonality index"),
    "category": Variable("1", "quartile of the index among places with as many seasons: 0 non-seasonal to 3 high"),
}
