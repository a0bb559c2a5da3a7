"""From facilities' monthly reports to cases, strata and seasons by unit: the analysis for subnational tailoring.

Whatever is dropped, filled or repaired is added to `notes`, or else is a warning.
"""

from mapcube.routine.frames import analyse_reports
from mapcube.routine.settings import RoutineSettings

__all__ = ["RoutineSettings", "analyse_reports"]
