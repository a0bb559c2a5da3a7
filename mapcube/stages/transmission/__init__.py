"""[transmission]: scenarios from a model of transmission."""

from mapcube.stages.transmission.config import Transmission
from mapcube.stages.transmission.stage import TransmissionStage

__all__ = ["Transmission", "TransmissionStage"]
