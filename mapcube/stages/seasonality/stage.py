"""The seasonality stage: covariates at the sites, selection, the fit and its members, maps, and tables."""

from mapcube.runs.format import SEASONAL_CUBE
from mapcube.stages.geography.reading import Inputs
from mapcube.stages.results import Results
from mapcube.stages.seasonality.fitting import choose_terms, fit_members
from mapcube.stages.seasonality.maps import write_maps
from mapcube.stages.seasonality.reading import Observations, read
from mapcube.stages.seasonality.sampling import build_design, monthly_rasters
from mapcube.stages.seasonality.tabulating import site_table, tabulate
from mapcube.stages.stage import Context

__all__ = ["read", "run"]


def run(context: Context, inputs: Inputs, results: Results) -> None:
    observations: Observations = inputs.later["seasonality"]
    zones = results.pixels.zones if results.pixels else None
    rasters = monthly_rasters(context, observations, zones)
    design = build_design(context, observations, rasters, zones)
    choice = choose_terms(context, observations, design)
    fitted, estimates = fit_members(context, design, choice, zones)
    mapped = write_maps(context, observations, results, rasters, fitted) if zones else None
    if mapped:
        results.files[SEASONAL_CUBE] = context.cache.root / mapped.entry / SEASONAL_CUBE
    results.tables |= tabulate(context, observations, results, fitted, mapped)
    results.tables |= {"seasonality_sites": site_table(observations, choice), "seasonality_model": estimates}
    results.tables |= choice.tables
