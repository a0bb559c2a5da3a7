"""The transmission stage: calibrate the model to a burden, then run the scenarios."""

from mapcube.stages.transmission.reading import read
from mapcube.stages.transmission.running import run

__all__ = ["read", "run"]
