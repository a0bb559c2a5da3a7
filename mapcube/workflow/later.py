"""The stages that follow the map, in order. Each runs if the config has the section of its name."""

from importlib import import_module
from typing import Protocol

from mapcube.errors import Notes, Problems
from mapcube.stages.geography.reading import Inputs
from mapcube.stages.results import Results
from mapcube.stages.stage import Context
from mapcube.workflow.config import LATER_SECTIONS, Config


class LaterStage(Protocol):
    def read(self, config: Config, inputs: Inputs, problems: Problems, notes: Notes) -> object:
        """Opens and checks the stage's own inputs, which `run` then finds in `inputs.later`."""

    def run(self, context: Context, inputs: Inputs, results: Results) -> None: ...


def later_stages(config: Config) -> dict[str, LaterStage]:
    """Imported only when they are wanted, since some take seconds to load."""
    return {name: import_module(f"mapcube.pipeline.{name}") for name in LATER_SECTIONS if getattr(config, name)}
