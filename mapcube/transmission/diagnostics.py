"""What each test sees, from the log-normal density of parasites in each class of infection."""

from math import erfc, log10, sqrt
from types import SimpleNamespace

import pandas as pd

from mapcube.transmission.parameters import SPECIES, Changes, of_species, parameter_values

TESTS = ("rdt", "microscopy", "sensitive_rdt", "pcr")
HRP2_TESTS = ("rdt", "sensitive_rdt")
CLASSES = ("subpatent", "asymptomatic", "clinical", "severe")


def sensitivity(p: SimpleNamespace, test: str, infection: str) -> float:
    """The share of a class whose density exceeds the test's limit."""
    gap = log10(getattr(p, f"{test}_limit") / getattr(p, f"{infection}_density"))
    return erfc(gap / (getattr(p, f"{infection}_density_sd") * sqrt(2))) / 2


def subpatent_days(p: SimpleNamespace) -> float:
    """delta_N: log density goes on falling at the asymptomatic class's pace, down to the limit of qPCR."""
    fallen, to_fall = p.asymptomatic_density / p.subpatent_density, p.subpatent_density / p.pcr_limit
    return p.asymptomatic_days * log10(to_fall) / log10(fallen)


def hrp2_days(p: SimpleNamespace, test: str) -> float:
    """1/chi: linear in the log of an RDT's limit, and zero at the clinical density. Other tests keep the usual."""
    limit = getattr(p, f"{test}_limit") if test in HRP2_TESTS else p.rdt_limit
    return p.hrp2_days * log10(p.clinical_density / limit) / log10(p.clinical_density / p.rdt_limit)


def sensitivity_table(parameters: Changes | None = None) -> pd.DataFrame:
    """By species and test, the share of each class of infection that is found.

    >>> sensitivity_table().loc["falciparum", "microscopy"].round(3).tolist()
    [0.041, 0.873, 0.967, 1.0]
    """
    values = parameter_values(parameters)
    index = pd.MultiIndex.from_product([SPECIES, TESTS], names=["species", "test"])
    rows = [
        [sensitivity(of_species(values, species), test, infection) for infection in CLASSES] for species, test in index
    ]
    return pd.DataFrame(rows, index, list(CLASSES)).sort_index()
