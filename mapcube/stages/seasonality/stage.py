"""The seasonality stage: covariates at the sites, selection, the fit and its members, maps, and tables."""

from dataclasses import dataclass

import pandas as pd

from mapcube.geo.grid import Grid
from mapcube.runs.format import SEASONAL_CUBE
from mapcube.runs.model import Model, Pixels
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography import Boundaries, LevelNames
from mapcube.stages.maps import MappedBurden
from mapcube.stages.seasonality.config import Seasonality
from mapcube.stages.seasonality.reading import Observations, read_observations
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
    ) -> Observations | None:
        return read_observations(reading, section, grid, boundaries.levels if boundaries else {})

    def run(
        self,
        context: Context,
        observations: Observations,
        pixels: Pixels | None,
        estimates: Estimates | None,
        model: Model | None,
        burden: MappedBurden | None,
    ) -> tuple[Seasons, Outputs]:
        from mapcube.stages.seasonality import fitting, maps, sampling, tabulating  # Numba is slow to import

        zones, mapped = pixels.zones if pixels else None, None
        rasters = sampling.monthly_rasters(context, observations, zones)
        design = sampling.build_design(context, observations, rasters, zones)
        choice = fitting.choose_terms(context, observations, design)
        fitted, terms = fitting.fit_members(context, observations.section, design, choice, zones)
        if pixels and estimates:
            mapped = maps.write_maps(context, observations, pixels, estimates, model, rasters, fitted)
        tables = tabulating.tabulate(context, observations, estimates, burden, fitted, mapped)
        tables |= {"seasonality_sites": tabulating.site_table(observations, choice), "seasonality_model": terms}
        cached = [(SEASONAL_CUBE, context.cache.root / mapped.entry / SEASONAL_CUBE)] if mapped else []
        return Seasons(tables["seasonality"]), Outputs(tables | choice.tables, cached=cached)
