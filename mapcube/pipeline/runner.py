"""A run from start to finish."""

import math
import os
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import pandas as pd
from distributed import Client

from mapcube.errors import InputError, Notes, Problems
from mapcube.io import files
from mapcube.io.store import save_arrays
from mapcube.kernels.devices import Device, kernels_for
from mapcube.pipeline import publishing
from mapcube.pipeline.cache import Cache, code_version, digest
from mapcube.pipeline.cluster import Progress, Workers, connect
from mapcube.pipeline.config import Config, LevelSection, UnitTable
from mapcube.pipeline.config_file import load_config
from mapcube.pipeline.context import Context
from mapcube.pipeline.estimates import Estimates
from mapcube.pipeline.format import SUMMARY_CUBE
from mapcube.pipeline.result import Run
from mapcube.pipeline.stages.adjusting import adjust_reports
from mapcube.pipeline.stages.census import Census, take_census
from mapcube.pipeline.stages.fitting import fit_regions
from mapcube.pipeline.stages.ingest import ingest
from mapcube.pipeline.stages.planning import Plan, check_people, make_plan
from mapcube.pipeline.stages.raking import find_factors
from mapcube.pipeline.stages.reading import Inputs, read_inputs
from mapcube.pipeline.stages.sdg333 import estimate_indicator
from mapcube.pipeline.stages.seeking import estimate_seeking
from mapcube.pipeline.stages.series import fit_series
from mapcube.pipeline.stages.summarising import burden_tables, groupings, write_cube
from mapcube.pipeline.stages.zoning import build_zones
from mapcube.pipeline.stored import ARRAYS, Model, Pixels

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
                _, estimates, _ = prepare(context, inputs, problems)
                if config.has_map:
                    groupings(estimates.hierarchy.levels[0], inputs.groups, notes)
    problems.raise_any()
    return list(dict.fromkeys(notes))


def _stages(context: Context, inputs: Inputs, output: Path) -> Path:
    pixels, estimates, plan = prepare(context, inputs, Problems())
    model, tables = None, estimates.tables
    if pixels and plan:
        model, fits = _fit_map(context, pixels, estimates.masked_census, plan)
        tables = fits | tables
    context.cache.hash_inputs(_tables_and_boundaries(context.config))
    settings = publishing.resolved_config(context)
    key = digest(code_version(), model and model.entries, settings, context.cache.input_hashes)
    folder = publishing.already_published(output, key)
    if folder is None:
        draft = publishing.begin_draft(output)
        if model:
            tables = _write_map(context, inputs, model, estimates.masked_census, draft) | tables
        publishing.write_exports(draft, estimates.exports)
        folder = publishing.publish(context, draft, model, tables, key)
    context.cache.keep_only_used()
    return folder


def prepare(context: Context, inputs: Inputs, problems: Problems) -> tuple[Pixels | None, Estimates, Plan | None]:
    """Everything before the map's fits. A run without a map has neither pixels nor a plan."""
    config = context.config
    pixels, census = (None, inputs.countries) if inputs.countries else _count_people(context, inputs, problems)
    problems.raise_any()
    estimates = Estimates(census, [cases.copy() for cases in inputs.cases.values()])
    for section, stage in TABLE_STAGES.items():
        if getattr(config, section):
            with context.timed(section):
                stage(context, inputs, estimates)
    plan = (
        make_plan(config, estimates.masked_census, estimates.cases, estimates.totals, context.notes) if pixels else None
    )
    return pixels, estimates, plan


def _fit_map(context: Context, pixels: Pixels, census: Census, plan: Plan) -> tuple[Model, dict[str, pd.DataFrame]]:
    config = context.config
    with context.timed("fits and members"):
        regions, tables = fit_regions(context, pixels, census, plan)
    units = _save_units(context, census, plan)
    model = Model(pixels, units, regions, tuple(config.years), config.members, bool(config.rake))
    if plan.totals is not None:
        with context.timed("raking"):
            model = find_factors(context, model, plan.totals)
    return model, tables


def _write_map(context: Context, inputs: Inputs, model: Model, census: Census, draft: Path) -> dict[str, pd.DataFrame]:
    with context.timed("cube"):
        sums = write_cube(context, model, census, draft / SUMMARY_CUBE)
    with context.timed("tables"):
        groups = groupings(census.hierarchy.levels[0], inputs.groups, context.notes)
        return burden_tables(model, census, groups, sums)


def _count_people(context: Context, inputs: Inputs, problems: Problems) -> tuple[Pixels, Census]:
    """Zones, rasters and the census. `problems` holds those found in reading, which do not stop the checks here."""
    assert inputs.grid is not None
    assert inputs.population is not None
    with context.timed("zones"):
        zones, hierarchy = build_zones(context, inputs.grid, list(inputs.levels.values()))
    covariates, signatures, limits = {}, {}, None
    with context.timed("rasters"):
        for name, raster in inputs.covariates.items():
            with problems.gathering():
                covariates[name], signatures[name] = ingest(context, zones, raster, "covariate", name)
        with problems.gathering():
            limits = ingest(context, zones, inputs.limits, "limits", "limits")[0] if inputs.limits else None
        with problems.gathering():
            population = ingest(context, zones, inputs.population, "population", "population")[0]
            pixels = Pixels(zones, population, limits, covariates)
            census = take_census(context, pixels, inputs.population, hierarchy, inputs.masked)
            check_people(context.config, census, list(inputs.cases.values()), problems)
    problems.raise_any()
    for (one, first), (other, second) in combinations(signatures.items(), 2):
        if first and math.isclose(first, second, rel_tol=1e-5):
            context.notes.append(
                f"Covariates '{one}' and '{other}' are the same, so they share one effect. Remove one."
            )
    return pixels, census


def _save_units(context: Context, census: Census, plan: Plan) -> str:
    by_leaf = {"region": plan.region, "raking_unit": plan.raking_unit, "masked": census.masked}
    entry = context.cache.entry("units", arrays := census.hierarchy.to_arrays() | by_leaf)
    if not entry.is_complete:
        entry.begin()
        save_arrays(entry.path / ARRAYS, arrays)
        entry.finish()
    return entry.name


def _tables_and_boundaries(config: Config) -> list[str]:
    sections = [own for own in config.sections() if isinstance(own, LevelSection | UnitTable)]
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
