"""[routine]: from an extract of facilities' monthly reports to cases, strata and seasons by unit."""

from mapcube.stages.routine.config import Routine
from mapcube.stages.routine.stage import CleanedMonths, RoutineStage

__all__ = ["CleanedMonths", "Routine", "RoutineStage"]
