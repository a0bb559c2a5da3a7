"""[[cases]]: counts that are used as they are."""

from mapcube.stages.counts.config import Cases
from mapcube.stages.counts.stage import Counts, CountsStage, CountTables

__all__ = ["Cases", "CountTables", "Counts", "CountsStage"]
