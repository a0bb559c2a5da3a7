"""The transmission stage."""

from mapcube.errors import Notes, Problems
from mapcube.pipeline.config import Config
from mapcube.pipeline.context import Context
from mapcube.pipeline.results import Results
from mapcube.pipeline.stages.reading import Inputs


def read(config: Config, inputs: Inputs, problems: Problems, notes: Notes) -> object:
    raise NotImplementedError


def run(context: Context, inputs: Inputs, results: Results) -> None:
    raise NotImplementedError
