"""[timeseries]: every unit's cases in every year, with the gaps filled."""

from mapcube.stages.series.config import Subnational, Timeseries
from mapcube.stages.series.stage import SeriesStage

__all__ = ["SeriesStage", "Subnational", "Timeseries"]
