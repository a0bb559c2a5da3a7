"""Raw reports, treatment seeking, and the cases that follow from them."""

from mapcube.stages.surveillance.adjusting import SurveillanceStage
from mapcube.stages.surveillance.config import Indicators, Reports, Surveillance
from mapcube.stages.surveillance.reading import (
    IndicatorsStage,
    IndicatorValues,
    RawReports,
    ReportsStage,
    read_care_seeking,
)
from mapcube.stages.surveillance.seeking import SeekingRates, SeekingStage, indicators_of
from mapcube.stages.surveillance.seeking_config import Assumed, CareSurveys, TreatmentSeeking, refuse_assumed_twice

__all__ = [
    "Assumed",
    "CareSurveys",
    "IndicatorValues",
    "Indicators",
    "IndicatorsStage",
    "RawReports",
    "Reports",
    "ReportsStage",
    "SeekingRates",
    "SeekingStage",
    "Surveillance",
    "SurveillanceStage",
    "TreatmentSeeking",
    "indicators_of",
    "read_care_seeking",
    "refuse_assumed_twice",
]
