"""Each variable of the published cube, declared once."""

from typing import Final, NamedTuple

PER_PEOPLE = 1000  # incidence is published per this many people at risk per year
STABLE_INCIDENCE = 0.1  # and above, in those units
QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}
# The k-th of n members is the k / (n + 1) quantile, so a 95% interval holds a further draw 95% of the time.
# With NumPy's default method and 100 members it would hold 93%.
QUANTILE_METHOD: Final = "weibull"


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

_PARASITE_RATE = "parasite rate among people at risk (ages 2-10 for P. falciparum, 1-99 for P. vivax)"

# In the cube when prevalence is configured, in the order of the kernels' summaries.
PREVALENCE = {
    "prevalence": Variable("1", f"{_PARASITE_RATE}, mean of members"),
    "prevalence_sd": Variable("1", f"{_PARASITE_RATE}, standard deviation of members"),
    "prevalence_median": Variable("1", f"{_PARASITE_RATE}, median of members"),
    "prevalence_lower": Variable("1", f"{_PARASITE_RATE}, 2.5% quantile of members"),
    "prevalence_upper": Variable("1", f"{_PARASITE_RATE}, 97.5% quantile of members"),
}
