"""[sdg333]: WHO's estimate of incidence."""

from mapcube.stages.sdg333.config import Sdg333
from mapcube.stages.sdg333.stage import Sdg333Stage

__all__ = ["Sdg333", "Sdg333Stage"]
