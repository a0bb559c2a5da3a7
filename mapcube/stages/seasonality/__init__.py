"""[seasonality]: when in the year cases occur."""

from mapcube.stages.seasonality.config import Seasonality
from mapcube.stages.seasonality.stage import SeasonalityStage, Seasons

__all__ = ["Seasonality", "SeasonalityStage", "Seasons"]
