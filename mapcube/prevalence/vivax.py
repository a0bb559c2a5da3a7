"""P. vivax incidence (per person-year) to PvPR 1-99 and back, and species ratios (Battle et al. 2019)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit

from mapcube.kernels.conversions import vivax_prevalence
from mapcube.messages import InputError, Note, Notes, counted, listing
from mapcube.prevalence.defaults import DEFAULTS
from mapcube.stats import laplace
from mapcube.stats.binomial import Binomial
from mapcube.stats.effects import Coefficients, Effect, Independent
from mapcube.stats.model import Linear
from mapcube.stats.priors import PenalisedSd

_PUBLISHED = DEFAULTS["vivax"]
_VAGUE_SD = 1000**0.5  # INLA's default for a fixed effect


@dataclass(frozen=True)
class VivaxCurve:
    """logit PvPR = intercept + slope log10(1 + incidence / offset), with a slope for each relapse zone."""

    intercept: float
    offset: float
    pooled: float
    slopes: Mapping[str, float]

    def __post_init__(self) -> None:
        positive = np.array([self.offset, self.pooled, *self.slopes.values()])
        if not ((positive > 0).all() and np.isfinite(positive.sum() + self.intercept)):
            raise InputError(f"{self} does not rise with incidence; its offset and slopes must be positive")

    @classmethod
    def published(cls) -> "VivaxCurve":
        slopes = {row["zone"]: row["slope"] for row in _PUBLISHED["zones"]}
        return cls(_PUBLISHED["intercept"], _PUBLISHED["offset"], _PUBLISHED["pooled"], slopes)

    def slope_of(self, zones: Sequence[str | None], notes: Notes) -> np.ndarray:
        """Each zone's slope. None, and a zone without one, take the pooled one."""
        if unknown := sorted({str(zone) for zone in zones if zone is not None} - set(self.slopes)):
            ids, rest = listing(unknown), listing(self.slopes)
            note = Note("Relapse zone {zones} takes the pooled slope; {others} have their own.", zones=ids, others=rest)
            notes.append(note)
        return np.array([self.slopes.get(str(zone), self.pooled) for zone in zones])

    def prevalence(self, incidence: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
        return vivax_prevalence(incidence, self.intercept, slope, self.offset)

    def incidence(self, prevalence: np.ndarray, slope: np.ndarray | float) -> np.ndarray:
        """Zero at or below expit(intercept), and infinite at 1."""
        return self.offset * np.expm1(np.log(10) * np.maximum(logit(prevalence) - self.intercept, 0) / slope)


def fit_vivax_curve(
    records: pd.DataFrame, notes: Notes, offset: float = _PUBLISHED["offset"]
) -> tuple[VivaxCurve, pd.DataFrame]:
    """The curve for matched studies (s = 0), and every term's estimate and sd.

    `records` has incidence, positive, examined, zone and perhaps from_polygon (s).
    """
    incidence, positive, examined = records[["incidence", "positive", "examined"]].to_numpy(float).T
    sound = np.isfinite(incidence + examined) & (incidence >= 0) & (examined > 0) & records["zone"].notna().to_numpy()
    sound &= (positive >= 0) & (positive <= examined)
    if not sound.all():
        raise InputError(
            f"Matched records {listing(records.index[~sound])} lack a zone, an incidence of 0 or more, or positives "
            "between 0 and those examined; correct or remove them"
        )
    polygon = records["from_polygon"].to_numpy(float) if "from_polygon" in records else np.zeros(len(records))
    if (informative := (incidence > 0) & (polygon == 0)).sum() < 3:
        raise InputError(
            f"Only {counted(int(informative.sum()), 'matched record')} of a study with cases; give three or more, "
            "or use the published curve"
        )
    transformed = np.log10(1 + incidence / offset)
    zones, zone = np.unique(records["zone"].to_numpy(str), return_inverse=True)
    inside = np.eye(len(zones))[zone]
    fixed = {"intercept": np.ones(len(records)), "slope": transformed}
    if polygon.any():
        fixed |= {"polygon": polygon, "polygon_slope": polygon * transformed}
    others = len(fixed) - 1
    effects: list[Effect] = [
        Coefficients(np.r_[-10.0, [0.0] * others], np.r_[0.01, [_VAGUE_SD] * others]),
        Independent(len(zones), PenalisedSd(above=0.001, probability=0.001)),
        Independent(len(zones), PenalisedSd(above=1.0, probability=0.01)),
    ]
    design = sparse.csr_array(np.column_stack([*fixed.values(), inside, inside * transformed[:, None]]))
    model = laplace.LatentModel(effects, Linear(design), Binomial(positive, examined))
    fitted = laplace.fit(model)
    if not fitted.converged:
        note = Note("The incidence-to-prevalence fit did not converge. Check its records, or use the published curve.")
        notes.append(note)
    terms = [*fixed, *(f"zone_{name}_{kind}" for kind in ("intercept", "slope") for name in zones)]
    latent, sd = fitted.latent, laplace.Posterior(model, fitted).sd(range(len(terms)))
    rows = [*zip(terms, latent, sd, strict=True), *fitted.scales(["zone_intercept_sd", "zone_slope_sd"])]
    estimates = pd.DataFrame(rows, columns=["term", "estimate", "sd"])
    slopes = dict(zip(zones.tolist(), (latent[1] + latent[-len(zones) :]).tolist(), strict=True))
    return VivaxCurve(float(latent[0]), offset, float(latent[1]), slopes), estimates


def species_ratio(shares: pd.DataFrame, units: Sequence[str], years: Sequence[int], notes: Notes) -> np.ndarray:
    """(units, years): Pv cases per Pf case, from unit_id, year and vivax_share, which is Pv / (Pv + Pf).

    Shares are linear between a unit's years, and held beyond them.
    """
    shares = shares[shares["unit_id"].isin(units)].dropna(subset="vivax_share").sort_values("year")
    bad = ~shares["vivax_share"].between(0, 1, inclusive="left") | shares.duplicated(["unit_id", "year"])
    if bad.any():
        rows = listing(f"{unit} in {year}" for unit, year in shares.loc[bad, ["unit_id", "year"]].to_numpy())
        raise InputError(f"The vivax share of {rows} is repeated or not a fraction below 1; give one such fraction")
    by_unit = dict(list(shares.groupby("unit_id")))
    if lacking := [unit for unit in dict.fromkeys(units) if unit not in by_unit]:
        raise InputError(f"No vivax share is given for {listing(lacking)}; give one for at least one year")
    if filled := sum(len(set(years) - set(of_unit["year"])) for of_unit in by_unit.values()):
        unit_years = counted(filled, "unit-year")
        notes.append(Note("Filled the vivax share of {unit_years} from the unit's other years.", unit_years=unit_years))
    share = np.array([np.interp(years, by_unit[unit]["year"], by_unit[unit]["vivax_share"]) for unit in units])
    return share / (1 - share)
