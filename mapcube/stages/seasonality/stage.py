"""The seasonality stage: covariates at the sites, selection, the fit and its members, maps, and tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from mapcube.cases import Cases
from mapcube.geo.grid import Grid
from mapcube.runs.format import SEASONAL_CUBE
from mapcube.runs.model import Model, Pixels
from mapcube.stages.geography import Boundaries, LevelSection
from mapcube.stages.routine import CleanedMonths, Routine
from mapcube.stages.seasonality.config import Seasonality
from mapcube.stages.seasonality.reading import Inputs, observations_of, read_inputs
from mapcube.stages.stage import Context, Outlook, Outputs, Reading, Stage
from mapcube.stages.units import Census


@dataclass(frozen=True)
class Seasons:
    """The table "seasonality"."""

    table: pd.DataFrame


class SeasonalityStage(Stage):
    name, sections, tables = "seasonality", {"seasonality": Seasonality}, ("seasonality", "seasonality_*")

    def contradictions(self, section: Seasonality, levels: Sequence[LevelSection], outlook: Outlook) -> Iterator[str]:
        if not section.cases and CleanedMonths not in outlook:
            yield "seasonality.cases: this key is required without [routine]. Add it"
        yield from section.contradictions([level.name for level in levels])

    def read(
        self, reading: Reading, section: Seasonality, grid: Grid | None, boundaries: Boundaries | None
    ) -> Inputs | None:
        return read_inputs(reading, section, grid, boundaries.levels if boundaries else {})

    def run(
        self,
        context: Context,
        section: Seasonality,
        inputs: Inputs,
        routine: Routine | None,
        cleaned: CleanedMonths | None,
        pixels: Pixels | None,
        census: Census | None,
        model: Model | None,
        cases: Cases | None,
    ) -> tuple[Seasons, Outputs]:
        from mapcube.stages.seasonality import fitting, ground, maps, sampling, tabulating  # Numba is slow to import

        zones, mapped = pixels.zones if pixels else None, None
        observations = observations_of(section, inputs, routine, cleaned, zones.grid if zones else None, context.notes)
        rasters = sampling.monthly_rasters(context, inputs.rasters, zones)
        areas = ground.ground_of(context, observations.placed, pixels, census.hierarchy if census else None)
        design = sampling.build_design(context, observations, areas, rasters, zones)
        choice = fitting.choose_terms(context, observations, design)
        fitted, terms = fitting.fit_members(context, section, design, choice, zones)
        if pixels and census:
            mapped = maps.write_maps(context, section, pixels, census, inputs.incidence or model, rasters, fitted)
        tables = tabulating.tabulate(context, observations, inputs.incidence, census, cases, fitted, mapped)
        sites = tabulating.site_table(observations, choice, fitted, tables["seasonality_months"], context.notes)
        tables |= {"seasonality_sites": sites, "seasonality_model": terms}
        cached = [(SEASONAL_CUBE, context.cache.root / mapped.entry / SEASONAL_CUBE)] if mapped else []
        return Seasons(tables["seasonality"]), Outputs(tables | choice.tables, cached=cached)
