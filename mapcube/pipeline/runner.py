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
from mapcube.pipeline.later import later_stages
from mapcube.pipeline.mapping import count_people, fit_map, plan_map, write_map
from mapcube.pipeline.publishing import Report
from mapcube.pipeline.results import Results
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


def execute(
    config_path: str | os.PathLike[str],
    cluster: Cluster,
    output: str | os.PathLike[str] | None,
    device: Device,
    progress: Progress | None = None,
    report: Report | None = None,
) -> Path:
    config, problems, notes = load_config(config_path), Problems(), Notes()
    folder = _output_folder(config_path, output or config.output)
    if device not in ("auto", "cpu", "gpu"):
        raise InputError(f'device: "{device}" is not a device. Use "auto", "cpu" or "gpu".')
    inputs = _read(config, problems, notes)
    problems.raise_any()
    with ExitStack() as stack:
        stack.enter_context(publishing.locked(folder))
        workers = Workers(cluster.client or stack.enter_context(connect(cluster.scheduler, cluster.workers)), progress)
        if device == "gpu":
            workers.on_each(partial(_require, device))
        return _stages(Context(config, Cache(folder / "cache"), workers, device, notes), inputs, folder, report)


def check(config_path: str | os.PathLike[str], progress: Progress | None = None) -> Notes:
    """Do all that comes before the fits, in a scratch folder. Raises every problem found; returns the warnings."""
    config, problems, notes = load_config(config_path), Problems(), Notes()
    inputs = _read(config, problems, notes)
    if inputs.countries or (inputs.grid and len(inputs.levels) == len(config.levels)):
        with (
            tempfile.TemporaryDirectory(prefix="mapcube-check-") as scratch,
            connect(processes=False) as client,
        ):
            context = Context(config, Cache(Path(scratch)), Workers(client, progress), notes=notes, checking=True)
            with problems.gathering():
                estimates = prepare(context, inputs, problems).estimates
                if estimates and config.has_map:
                    groupings(estimates.hierarchy.levels[0], inputs.groups, notes)
    problems.raise_any()
    return list(dict.fromkeys(notes))


def _read(config: Config, problems: Problems, notes: Notes) -> Inputs:
    inputs = read_inputs(config, problems, notes)
    for name, stage in later_stages(config).items():
        with problems.gathering():
            inputs.later[name] = stage.read(config, inputs, problems, notes)
    return inputs


def _stages(context: Context, inputs: Inputs, output: Path, report: Report | None) -> Path:
    results = prepare(context, inputs, Problems())
    if results.planned:
        results.model, fits = fit_map(context, results.planned)
        results.tables = fits | results.tables
    context.cache.hash_inputs([*_tables_and_boundaries(context.config), *inputs.files])
    settings, model = publishing.resolved_config(context), results.model
    key = digest(code_version(), model and model.entries, settings, context.cache.input_hashes)
    if folder := publishing.already_published(output, key):
        return folder
    draft = publishing.begin_draft(output)
    if model and results.estimates:
        tables, results.member_cases = write_map(context, inputs, model, results.estimates.masked_census, draft)
        results.tables = tables | results.tables
    for name, stage in later_stages(context.config).items():
        with context.timed(name):
            stage.run(context, inputs, results)
    folder = publishing.publish(context, draft, inputs, results, key, report)
    context.cache.keep_only_used()
    return folder


def prepare(context: Context, inputs: Inputs, problems: Problems) -> Results:
    """Everything before the map's fits."""
    config = context.config
    pixels, census = count_people(context, inputs, problems) if config.has_map else (None, inputs.countries)
    problems.raise_any()
    if census is None:
        return Results()
    estimates = Estimates(census, [cases.copy() for cases in inputs.cases.values()])
    for section, stage in TABLE_STAGES.items():
        if getattr(config, section):
            with context.timed(section):
                stage(context, inputs, estimates)
    planned = plan_map(context, inputs, pixels, estimates) if pixels and config.maps_burden else None
    return Results(estimates, pixels, planned, tables=dict(estimates.tables))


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
