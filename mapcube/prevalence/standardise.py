"""Surveys of any ages and diagnostic, as microscopy in the standard ages."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mapcube.messages import InputError, Message, Notes, counted, listing, noted, routine
from mapcube.prevalence.defaults import DEFAULTS

Species = Literal["falciparum", "vivax"]

STANDARD_AGES = {"falciparum": (2.0, 10.0), "vivax": (1.0, 99.0)}
_WEIGHTS = DEFAULTS["age_weights"]


@dataclass(frozen=True)
class AgeCurve:
    """Prevalence at age A is P' (1 - exp(-b A)) (1 - s (1 - min(1, exp(-c (A - a)))))."""

    rise: float  # b
    sensitivity_loss: float  # s
    decline: float  # c
    decline_from: float  # a
    weights: tuple[float, ...] = (*_WEIGHTS["single_years"], *np.repeat(_WEIGHTS["then_five_years_each"], 5).tolist())

    def __post_init__(self) -> None:
        if not (self.rise > 0 and 0 <= self.sensitivity_loss < 1 and self.decline >= 0 and min(self.weights) > 0):
            raise InputError(
                "The age curve needs a positive rise and weights, a sensitivity_loss from 0 to below 1, and a decline "
                "of 0 or more; correct them"
            )

    @classmethod
    def of(cls, species: Species) -> "AgeCurve":
        return cls(**DEFAULTS["age"][species]["values"])

    def convert(
        self, prevalence: np.ndarray, lower: np.ndarray, upper: np.ndarray, to: tuple[float, float]
    ) -> np.ndarray:
        """From ages [lower, upper) to the band `to`. P' is capped at 1."""
        return np.minimum(prevalence / self.band(lower, upper), 1) * self.band(*np.array(to))

    def band(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Prevalence over P'. A year of age counts by its share in the band; equal limits mean that one year."""
        edges = np.arange(len(self.weights) + 1.0)
        age, oldest = edges[1:] - 0.5, edges[-1]
        faded = 1 - np.exp(-self.decline * np.maximum(age - self.decline_from, 0))
        relative = -np.expm1(-self.rise * age) * (1 - self.sensitivity_loss * faded)
        limits = np.array([np.minimum(lower, oldest - 1), np.where(upper > lower, upper, lower + 1)])
        infected, people = (
            np.interp(limits, edges, np.r_[0, np.cumsum(by_age * self.weights)])
            for by_age in (relative, np.ones(len(age)))
        )
        return (infected[1] - infected[0]) / (people[1] - people[0])


def rdt_to_microscopy(prevalence: np.ndarray, probit: tuple[float, float] | None = None) -> np.ndarray:
    """Phi(intercept + slope Phi^-1(p)), for `probit` = (intercept, slope)."""
    intercept, slope = probit or DEFAULTS["rdt"]["values"]
    if not (slope > 0 and np.isfinite(intercept + slope)):
        raise InputError(f"The RDT conversion {probit} needs an intercept and a positive slope; (0, 1) turns it off")
    return ndtr(intercept + slope * ndtri(prevalence))


def standardise(
    surveys: pd.DataFrame,
    species: Species,
    notes: Notes,
    *,
    curve: AgeCurve | None = None,
    rdt: tuple[float, float] | None = None,
) -> pd.DataFrame:
    """The surveys of `read_surveys` with their standard `prevalence`, and `positive` scaled to match it.

    Its notes are written to follow the name of their file.
    """
    ages, curve = STANDARD_AGES[species], curve or AgeCurve.of(species)
    prevalence, method = (surveys["positive"] / surveys["examined"]).to_numpy(), surveys["method"]
    if by_rdt := int((method == "rdt").sum()):
        prevalence = np.where(method == "rdt", rdt_to_microscopy(prevalence, rdt), prevalence)
        notes.append(routine("converted {surveys} from RDT to microscopy.", surveys=counted(by_rdt, "survey")))
    if len(other := method[~method.isin(["rdt", "microscopy"])]):
        message = Message(
            "took {surveys} with the diagnostic {names} as microscopy.",
            surveys=counted(len(other), "survey"),
            names=listing(map(repr, sorted(set(other)))),
        )
        remedy = Message("Leave out surveys by other methods, such as PCR.")
        notes.append(noted(message, share=len(other) / len(surveys), of="surveys", remedy=remedy))
    lower, upper = surveys["lower_age"].to_numpy(float), surveys["upper_age"].to_numpy(float)
    known = np.isfinite(lower + upper)
    if ageless := int((~known).sum()):
        message = Message(
            "took {surveys} without ages to be of {lower:g}-{upper:g}.",
            surveys=counted(ageless, "survey"),
            lower=ages[0],
            upper=ages[1],
        )
        remedy = Message("Give the ages that each survey examined.")
        notes.append(noted(message, share=ageless / len(surveys), of="surveys", remedy=remedy))
    if capped := int((prevalence > curve.band(lower, upper)).sum()):
        number = counted(capped, "survey")
        message = Message("capped the prevalence of {surveys} at the most that the age curve allows.", surveys=number)
        remedy = Message("Check their ages and counts.")
        notes.append(noted(message, share=capped / len(surveys), of="surveys", remedy=remedy))
    prevalence = np.where(known, curve.convert(prevalence, lower, upper, ages), prevalence)
    return surveys.assign(prevalence=prevalence, positive=prevalence * surveys["examined"])
