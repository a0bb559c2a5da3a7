"""Tables of cases for every level, in a run that has boundaries and no map within them."""

from mapcube.stages.unit_tables.stage import UnitTablesStage

__all__ = ["UnitTablesStage"]
