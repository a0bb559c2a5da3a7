"""All that a run's results depend on: its code, its config and its inputs."""

from mapcube.geo.grid import Grid
from mapcube.runs.format import NOT_IN_RESULTS
from mapcube.runtime.cache import Cache, code_version, digest
from mapcube.workflow.config import Config


def run_key(config: Config, grid: Grid | None, cache: Cache) -> str:
    """Two runs with one key have the same results. The cache must have hashed all of the inputs."""
    settings = {key: value for key, value in config.recorded().items() if key not in NOT_IN_RESULTS}
    return digest(code_version(), settings, grid, sorted(cache.input_hashes.items()))


def table_files(config: Config) -> list[str]:
    return sorted({file for _, section in config.sections() for file in section.files(config.years)})
