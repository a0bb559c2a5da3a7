"""[[cases]]: counts that are used as they are."""

from mapcube.stages.counts.config import CaseTable
from mapcube.stages.counts.stage import CountsStage, GivenCounts

__all__ = ["CaseTable", "CountsStage", "GivenCounts"]
