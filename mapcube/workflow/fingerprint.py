"""All that a run's results depend on: its code, its config and its inputs."""

from typing import Any

from mapcube.geo.grid import Grid
from mapcube.runs.format import NOT_IN_RESULTS
from mapcube.runtime.cache import Cache, code_version, digest
from mapcube.workflow.config import Config


def run_key(config: Config, grid: Grid | None, cache: Cache) -> str:
    """Two runs with one key have the same results. The cache must have hashed all of the inputs."""
    settings = {key: value for key, value in resolved_config(config).items() if key not in NOT_IN_RESULTS}
    return digest(code_version(), settings, grid, sorted(cache.input_hashes.items()))


def resolved_config(config: Config) -> dict[str, Any]:
    resolved = config.model_dump(mode="json")
    resolved["model"] |= vars(config.model.settings) | {"time": "joint" if config.model.joins_years else "apart"}
    return resolved


def table_files(config: Config) -> list[str]:
    return sorted({file for section in config.sections() for file in section.files(config.years)})
