"""Settle the curves between prevalence and incidence, each leaf's relapse zone, and its species ratio."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mapcube.cases.shared_errors import scores
from mapcube.kernels.conversions import FalciparumCurve
from mapcube.messages import InputError, Notes, listing, routine
from mapcube.prevalence.defaults import DEFAULTS
from mapcube.prevalence.vivax import VivaxCurve, fit_vivax_curve, species_ratio
from mapcube.runs.model import PrevalenceCurves
from mapcube.stages.maps.config import MapConfig
from mapcube.stages.maps.surveys.config import Prevalence
from mapcube.stages.maps.surveys.reading import SurveyInputs
from mapcube.stages.stage import Context
from mapcube.stages.units import Census


@dataclass(frozen=True)
class Conversions:
    """A run of P. falciparum has only the first."""

    falciparum: FalciparumCurve
    vivax: VivaxCurve | None = None
    slope: np.ndarray | None = None  # by leaf
    ratio: np.ndarray | None = None  # (leaves, years): Pv cases per Pf case, where the route is cartographic
    errors: tuple[float, ...] = ()  # of the run's own curve, by member

    @property
    def curves(self) -> PrevalenceCurves:
        vivax = (self.vivax.intercept, self.vivax.offset) if self.vivax else None
        return PrevalenceCurves(self.falciparum.coefficients, vivax, self.errors)

    @property
    def by_leaf(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in (("slope", self.slope), ("ratio", self.ratio)) if values is not None}

    @property
    def highest_incidence(self) -> np.ndarray:
        """The most cases per person-year that the cartographic route can give, for each leaf and year or for all."""
        return self.falciparum.incidence(np.ones(1)) * (1.0 if self.ratio is None else self.ratio)

    def incidence(self, prevalence: np.ndarray, leaf: np.ndarray) -> np.ndarray:
        """From the prevalence of the run's own species."""
        if self.vivax is None or self.slope is None:
            return self.falciparum.incidence(prevalence)
        return self.vivax.incidence(prevalence, self.slope[leaf])


def settle_conversions(
    context: Context, config: MapConfig, section: Prevalence, inputs: SurveyInputs, census: Census
) -> tuple[Conversions, dict[str, pd.DataFrame]]:
    """The run's conversions, and the table of the P. vivax curve if that was fitted."""
    falciparum, tables = FalciparumCurve(section.falciparum_curve), dict[str, pd.DataFrame]()
    if section.species == "falciparum":
        return Conversions(falciparum, errors=_errors(context, section)), tables
    if inputs.records is None:
        curve = _given_curve(section)
    else:
        curve, tables["prevalence_curve"] = fit_vivax_curve(inputs.records, context.notes)
    slope = curve.slope_of(_zones(section, census, context.notes), context.notes)
    ratio = _ratio(context, config, section, inputs.vivax_shares, census)
    return Conversions(falciparum, curve, slope, ratio, _errors(context, section)), tables


def _errors(context: Context, section: Prevalence) -> tuple[float, ...]:
    """Each member's error in the curve, which every place and year share."""
    sd = DEFAULTS["curve_sd"][section.species] if section.curve_sd is None else section.curve_sd
    ranks = scores(context.seed, f"{section.species} curve", context.members).argsort().argsort()
    return tuple((sd * ndtri((ranks + 0.5) / context.members)).tolist()) if sd else ()


def _given_curve(section: Prevalence) -> VivaxCurve:
    curve = VivaxCurve.published()
    if not (given := section.vivax_curve):
        return curve
    return replace(curve, **given.model_dump(exclude_none=True) | {"slopes": {**curve.slopes, **given.slopes}})


def _zones(section: Prevalence, census: Census, notes: Notes) -> list[str | None]:
    """Each leaf's relapse zone. A unit's zone overrides that of a coarser unit."""
    keys, zone_of = census.keys, dict[str, str]()
    for zone, named in section.relapse_zones.items():
        for unit in keys.named(named, f"prevalence.relapse_zones.{zone}"):
            if zone_of.setdefault(unit, zone) != zone:
                raise InputError(f"prevalence.relapse_zones: {unit} is in {zone_of[unit]} and {zone}. Keep it in one.")
    zones, top = np.full(census.hierarchy.leaves, "", object), keys.levels[0]
    for level, ids in zip(keys.levels, keys.by_level, strict=True):
        of_level = np.array([*(zone_of.get(unit, "") for unit in ids), ""], object)[level.of_leaf]
        zones = np.where(of_level == "", zones, of_level)
    if len(lacking := np.flatnonzero(top.total(1.0 * (zones == "")))):
        units = listing(map(top.label, lacking))
        notes.append(
            routine("PvPR takes the pooled slope where `relapse_zones` gives no zone, in {units}.", units=units)
        )
    return [zone or None for zone in zones]


def _ratio(
    context: Context, config: MapConfig, section: Prevalence, shares: pd.DataFrame | None, census: Census
) -> np.ndarray | None:
    top, keys = census.hierarchy.levels[0], census.keys.by_level[0]
    regions = config.regions_of(top.ids.tolist())
    wanted = np.isin(top.ids, [unit for region in regions if config.is_cartographic(region) for unit in region.units])
    if not wanted.any() or not section.vivax_shares:
        return None
    ratio = np.ones((len(top), len(config.years)))
    try:
        ratio[wanted] = species_ratio(shares, keys[wanted].tolist(), config.years, context.notes)
    except InputError as error:
        raise InputError(f"{section.vivax_shares.path}: {error}") from error
    return top.spread(ratio, 1.0)
