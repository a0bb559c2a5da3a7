"""A run from start to finish."""

import os
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from distributed import Client

from mapcube.errors import InputError, Notes, Problems
from mapcube.io import files
from mapcube.kernels.devices import Device, kernels_for
from mapcube.pipeline import publishing
from mapcube.pipeline.cache import Cache, code_version, digest
from mapcube.pipeline.cluster import Progress, Workers, connect
from mapcube.pipeline.config import Config, LevelSection
from mapcube.pipeline.config.base import TableSection
from mapcube.pipeline.config_file import load_config
from mapcube.pipeline.context import Context
from mapcube.pipeline.estimates import Estimates
from mapcube.pipeline.mapping import MapPlan, count_people, fit_map, plan_map, write_map
from mapcube.pipeline.result import Run
from mapcube.pipeline.stages.adjusting import adjust_reports
from mapcube.pipeline.stages.reading import Inputs, read_inputs
from mapcube.pipeline.stages.sdg333 import estimate_indicator
from mapcube.pipeline.stages.seeking import estimate_seeking
from mapcube.pipeline.stages.series import fit_series
from mapcube.pipeline.stages.summarising import groupings

# In order. Each runs if the config has its section, needs no pixels, and adds to the run's Estimates.
TABLE_STAGES = {
    "treatment_seeking": estimate_seeking,
    "surveillance": adjust_reports,
    "timeseries": fit_series,
    "sdg333": estimate_indicator,
}


@dataclass(frozen=True)
class Cluster:
    """Where tasks run: on a client, on a scheduler's workers, or on so many new local workers."""

    client: Client | None = None
    scheduler: str | None = None
    workers: int | None = None


def run(
    config: str | os.PathLike[str],
    client: Client | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    device: Device = "auto",
) -> Run:
    """Run a config and publish the result, as `mapcube run` does.

    Tasks go to the Dask `client`, or else to a local cluster that lasts as long as the call. `output` takes the
    place of the config's. Raises `mapcube.InputError` for bad input or config.
    """
    return execute(config, Cluster(client), output, device)


def execute(
    config_path: str | os.PathLike[str],
    cluster: Cluster,
    output: str | os.PathLike[str] | None,
    device: Device,
    progress: Progress | None = None,
) -> Run:
    config, problems, notes = load_config(config_path), Problems(), Notes()
    folder = _output_folder(config_path, output or config.output)
    if device not in ("auto", "cpu", "gpu"):
        raise InputError(f'device: "{device}" is not a device. Use "auto", "cpu" or "gpu".')
    inputs = read_inputs(config, problems, notes)
    problems.raise_any()
    with ExitStack() as stack:
        stack.enter_context(publishing.locked(folder))
        workers = Workers(cluster.client or stack.enter_context(connect(cluster.scheduler, cluster.workers)), progress)
        if device == "gpu":
            workers.on_each(partial(_require, device))
        return Run(_stages(Context(config, Cache(folder / "cache"), workers, device, notes), inputs, folder))


def check(config_path: str | os.PathLike[str], progress: Progress | None = None) -> Notes:
    """Do all that comes before the fits, in a scratch folder. Raises every problem found; returns the warnings."""
    config, problems, notes = load_config(config_path), Problems(), Notes()
    inputs = read_inputs(config, problems, notes)
    if inputs.countries or (inputs.grid and len(inputs.levels) == len(config.levels)):
        with (
            tempfile.TemporaryDirectory(prefix="mapcube-check-") as scratch,
            connect(processes=False) as client,
        ):
            context = Context(config, Cache(Path(scratch)), Workers(client, progress), notes=notes, checking=True)
            with problems.gathering():
                estimates, _ = prepare(context, inputs, problems)
                if config.has_map:
                    groupings(estimates.hierarchy.levels[0], inputs.groups, notes)
    problems.raise_any()
    return list(dict.fromkeys(notes))


def _stages(context: Context, inputs: Inputs, output: Path) -> Path:
    estimates, planned = prepare(context, inputs, Problems())
    model, tables = None, estimates.tables
    if planned:
        model, fits = fit_map(context, planned)
        tables = fits | tables
    context.cache.hash_inputs(_tables_and_boundaries(context.config))
    settings = publishing.resolved_config(context)
    key = digest(code_version(), model and model.entries, settings, context.cache.input_hashes)
    folder = publishing.already_published(output, key)
    if folder is None:
        draft = publishing.begin_draft(output)
        if model:
            tables = write_map(context, inputs, model, estimates.masked_census, draft) | tables
        publishing.write_exports(draft, estimates.exports)
        folder = publishing.publish(context, draft, model, tables, key)
    context.cache.keep_only_used()
    return folder


def prepare(context: Context, inputs: Inputs, problems: Problems) -> tuple[Estimates, MapPlan | None]:
    """Everything before the map's fits. A run without a map has no plan."""
    config = context.config
    pixels, census = (None, inputs.countries) if inputs.countries else count_people(context, inputs, problems)
    problems.raise_any()
    estimates = Estimates(census, [cases.copy() for cases in inputs.cases.values()])
    for section, stage in TABLE_STAGES.items():
        if getattr(config, section):
            with context.timed(section):
                stage(context, inputs, estimates)
    return estimates, plan_map(context, inputs, pixels, estimates) if pixels else None


def _tables_and_boundaries(config: Config) -> list[str]:
    sections = [own for own in config.sections() if isinstance(own, LevelSection | TableSection)]
    sections = [own for own in sections if getattr(own, "format", "") != "run"]  # a run is known by its manifest
    patterns = {section.path.replace("{year}", str(year)) for section in sections for year in config.years}
    return sorted({path for pattern in patterns for path in files.matches(pattern)})


def _output_folder(config_path: str | os.PathLike[str], output: str | os.PathLike[str] | None) -> Path:
    if output is None:
        raise InputError(f"{config_path}: it does not say where to write. Add `output`, or give --output.")
    if files.is_url(os.fspath(output)):
        raise InputError(f"{output}: the output must be a folder that this machine and every worker can see.")
    return Path(output).absolute()


def _require(device: Device) -> None:
    kernels_for(device)
