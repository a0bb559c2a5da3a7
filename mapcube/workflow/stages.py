"""The one list of stages, in the order in which they read and run."""

from mapcube.stages import (
    bounds,
    counts,
    geography,
    limits,
    maps,
    sdg333,
    seasonality,
    series,
    surveillance,
    transmission,
    validation,
)
from mapcube.stages.stage import Stage

STAGES: list[Stage] = [
    geography.GridStage(),
    geography.ZonesStage(),
    geography.RastersStage(),
    limits.LimitsStage(),
    geography.CountriesStage(),
    geography.GroupsStage(),
    counts.CountsStage(),
    bounds.BoundsStage(),
    surveillance.ReportsStage(),
    surveillance.IndicatorsStage(),
    surveillance.SeekingStage(),
    surveillance.SurveillanceStage(),
    series.SeriesStage(),
    sdg333.Sdg333Stage(),
    maps.SurveysStage(),
    maps.PlanStage(),
    maps.LearnersStage(),
    maps.FitsStage(),
    maps.RakingStage(),
    maps.CubeStage(),
    validation.ValidationStage(),
    seasonality.SeasonalityStage(),
    transmission.TransmissionStage(),
]
