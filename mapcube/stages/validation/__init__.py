"""[validation]: how well the map predicts data that it was not given."""

from mapcube.stages.validation.config import Validation
from mapcube.stages.validation.stage import ValidationStage

__all__ = ["Validation", "ValidationStage"]
