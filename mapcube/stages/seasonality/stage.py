"""The seasonality stage: covariates at the sites, selection, the fit and its members, maps, and tables."""

from dataclasses import dataclass

import pandas as pd

from mapcube.geo.grid import Grid
from mapcube.runs.format import SEASONAL_CUBE
from mapcube.runs.model import Model, Pixels
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography import Boundaries, LevelNames
from mapcube.stages.maps import MappedBurden
from mapcube.stages.routine import CleanedMonths
from mapcube.stages.seasonality.config import Seasonality
from mapcube.stages.seasonality.reading import Inputs, observations_of, read_inputs
from mapcube.stages.stage import Context, Outputs, Reading, Stage


@dataclass(frozen=True)
class Seasons:
    """The table "seasonality"."""

    table: pd.DataFrame


class SeasonalityStage(Stage):
    name = "seasonality"

    def contradictions(self, section: Seasonality, config: LevelNames) -> list[str]:
        return section.contradictions(config.level_names)

    def read(
        self, reading: Reading, section: Seasonality, grid: Grid | None, boundaries: Boundaries | None
    ) -> Inputs | None:
        return read_inputs(reading, section, grid, boundaries.levels if boundaries else {})

    def run(
        self,
        context: Context,
        section: Seasonality,
        inputs: Inputs,
        cleaned: CleanedMonths | None,
        pixels: Pixels | None,
        estimates: Estimates | None,
        model: Model | None,
        burden: MappedBurden | None,
    ) -> tuple[Seasons, Outputs]:
        from mapcube.stages.seasonality import fitting, ground, maps, sampling, tabulating  # Numba is slow to import

        zones, mapped = pixels.zones if pixels else None, None
        observations = observations_of(section, inputs, cleaned, zones.grid if zones else None, context.notes)
        rasters = sampling.monthly_rasters(context, inputs.rasters, zones)
        areas = ground.ground_of(context, observations.placed, pixels, estimates.hierarchy if estimates else None)
        design = sampling.build_design(context, observations, areas, rasters, zones)
        choice = fitting.choose_terms(context, observations, design)
        fitted, terms = fitting.fit_members(context, section, design, choice, zones)
        if pixels and estimates:
            mapped = maps.write_maps(context, section, pixels, estimates, inputs.incidence or model, rasters, fitted)
        tables = tabulating.tabulate(context, observations, inputs.incidence, estimates, burden, fitted, mapped)
        sites = tabulating.site_table(observations, choice, fitted, tables["seasonality_months"], context.notes)
        tables |= {"seasonality_sites": sites, "seasonality_model": terms}
        cached = [(SEASONAL_CUBE, context.cache.root / mapped.entry / SEASONAL_CUBE)] if mapped else []
        return Seasons(tables["seasonality"]), Outputs(tables | choice.tables, cached=cached)
