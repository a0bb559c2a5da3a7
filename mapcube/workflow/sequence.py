"""The stages of a run, in order."""

from mapcube.errors import Notes, Problems
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography.reading import Inputs, read_inputs
from mapcube.stages.maps.stage import count_people, fit_map, plan_map, summarise_map
from mapcube.stages.results import Results
from mapcube.stages.sdg333.stage import estimate_indicator
from mapcube.stages.series.stage import fit_series
from mapcube.stages.stage import Context
from mapcube.stages.surveillance.adjusting import adjust_reports
from mapcube.stages.surveillance.seeking import estimate_seeking
from mapcube.workflow.config import Config
from mapcube.workflow.later import later_stages

# Each runs if the config has its section, needs no pixels, and adds to the run's Estimates.
TABLE_STAGES = {
    "treatment_seeking": estimate_seeking,
    "surveillance": adjust_reports,
    "timeseries": fit_series,
    "sdg333": estimate_indicator,
}


def read(config: Config, problems: Problems, notes: Notes, opened: Inputs | None = None) -> Inputs:
    inputs = read_inputs(config, problems, notes, opened)
    for name, stage in later_stages(config).items():
        with problems.gathering():
            inputs.later[name] = stage.read(config, inputs, problems, notes)
    return inputs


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


def compute(context: Context, inputs: Inputs) -> Results:
    results = prepare(context, inputs, Problems())
    if results.planned:
        results.model, fits = fit_map(context, results.planned)
        summary = summarise_map(context, inputs, results.model, results.planned.census)
        results.tables = summary.tables | fits | results.tables
        results.cube_parts, results.member_cases = summary.cube_parts, summary.member_cases
    for name, stage in later_stages(context.config).items():
        with context.timed(name):
            stage.run(context, inputs, results)
    return results


def stage_names(config: Config) -> list[str]:
    """Those that `compute` times for this config."""
    prevalence, burden = config.prevalence, config.maps_burden
    wanted = {
        "zones": config.has_map,
        "rasters": config.has_map,
        **{section: getattr(config, section) for section in TABLE_STAGES},
        "surveys and curves": prevalence,
        "learners": prevalence and prevalence.learners,
        "fits and members": burden,
        "raking": config.rake,
        "cube": burden,
    }
    return [*(name for name, runs in wanted.items() if runs), *later_stages(config)]
