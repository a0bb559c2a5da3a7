"""DHIS2 as a source: the snapshot that a run brings up to date before it reads anything."""

from mapcube.stages.dhis2.config import Dhis2
from mapcube.stages.dhis2.stage import Dhis2Stage

__all__ = ["Dhis2", "Dhis2Stage"]
