"""The transmission stage: calibrate the model to a burden, then run the scenarios."""

from mapcube.pipeline.transmission.reading import read
from mapcube.pipeline.transmission.running import run

__all__ = ["read", "run"]
