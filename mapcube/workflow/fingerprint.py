"""All that a run's results depend on: its code, its config and its inputs."""

from typing import Any

from mapcube.geo.grid import Grid
from mapcube.io import files
from mapcube.io.folders import as_folder
from mapcube.runs.format import MANIFEST, find_run
from mapcube.runtime.cache import Cache, code_version, digest
from mapcube.stages.geography.dated_covariates import DatedCovariate
from mapcube.stages.geography.reading import Inputs
from mapcube.stages.sdg333.config import Draws
from mapcube.stages.sections import TableSection
from mapcube.workflow.config import Config, LevelSection

NOT_IN_RESULTS = ("output", "cache", "publish")  # keys of the config


def run_key(config: Config, grid: Grid | None, cache: Cache) -> str:
    """Two runs with one key have the same results. The cache must have hashed all of the inputs."""
    settings = {key: value for key, value in resolved_config(config).items() if key not in NOT_IN_RESULTS}
    return digest(code_version(), settings, grid, sorted(cache.input_hashes.items()))


def resolved_config(config: Config) -> dict[str, Any]:
    resolved = config.model_dump(mode="json")
    resolved["model"] |= vars(config.model.settings)
    return resolved


def table_files(config: Config) -> list[str]:
    """Of tables and boundaries. Another run is known by its manifest."""
    found = set()
    for section in config.sections():
        if isinstance(section, Draws) and section.format == "run":
            found.add(str(find_run(as_folder(section.path))[0] / MANIFEST))
        elif isinstance(section, LevelSection | TableSection):
            for pattern in {section.path.replace("{year}", str(year)) for year in config.years}:
                found.update(files.matches(pattern))
    return sorted(found)


def raster_files(inputs: Inputs) -> list[str]:
    """Those that workers read."""
    found = set(inputs.files)
    for whole in (inputs.population, inputs.limits):
        found.update(whole.paths if whole else ())
    for own in inputs.covariates.values():
        for raster in own.rasters if isinstance(own, DatedCovariate) else [own]:
            found.update(raster.paths)
    return sorted(found)
