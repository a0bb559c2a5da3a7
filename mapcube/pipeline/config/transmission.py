"""The [transmission] section."""

from typing import TYPE_CHECKING

from mapcube.pipeline.config.base import Section

if TYPE_CHECKING:
    from mapcube.pipeline.config import Config


class Transmission(Section):
    def contradictions(self, config: "Config") -> list[str]:
        """What is wrong between this section and the others."""
        return []
