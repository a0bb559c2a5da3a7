"""The validation stage: fit the map again without each fold of its data, and score what it says of that fold."""

import numpy as np
import pandas as pd

from mapcube.errors import InputError, Notes, Problems, counted
from mapcube.stages.geography.reading import Inputs
from mapcube.stages.results import Results
from mapcube.stages.stage import Context
from mapcube.stages.validation.points import deal, held_out_points
from mapcube.stages.validation.predicting import predict
from mapcube.stages.validation.refitting import refit
from mapcube.stages.validation.tables import points_table, score_table, with_baselines
from mapcube.workflow.config import Config

_FEWEST_MEMBERS = 39  # the lowest and the highest of so many are a 95% interval


def read(config: Config, inputs: Inputs, problems: Problems, notes: Notes) -> object:
    """It has no inputs of its own. Too few counts are found here, where the config gives them directly."""
    assert config.validation is not None
    if config.cases and inputs.cases and not (config.reports or config.surveys or config.sdg333 or config.timeseries):
        units = sum(int(np.isfinite(own[0]).any(axis=1).sum()) for own in inputs.cases.values())
        if not problems.found and units < config.validation.folds:
            raise InputError(
                f"validation.folds: {config.validation.folds} folds need as many units with counts, and there "
                f"{'is' if units == 1 else 'are'} {units}. Lower `folds`, or give counts of smaller units."
            )
    return None


def run(context: Context, inputs: Inputs, results: Results) -> None:
    section = context.config.validation
    assert section is not None
    points, parts = held_out_points(context, inputs, results), []
    for scheme in section.schemes:
        dealt = points.assign(scheme=scheme, fold=deal(points, scheme, section, context.config.seed))
        fits = refit(context, results, dealt, scheme)
        parts.append(with_baselines(predict(context, results, dealt, fits, scheme)))
    scored = pd.concat(parts, ignore_index=True)
    results.tables["validation"] = score_table(scored, context.notes)
    results.tables["validation_points"] = points_table(scored)
    context.notes += _caveats(context.config, scored)


def _caveats(config: Config, points: pd.DataFrame) -> Notes:
    notes = []
    if config.members < _FEWEST_MEMBERS:
        notes.append(
            f"Validation: intervals from {counted(config.members, 'member')} can be expected to hold only "
            f"{(config.members - 1) / (config.members + 1):.0%} of held-out values. Use {_FEWEST_MEMBERS} or more."
        )
    if config.timeseries and (points["data"] == "counts").any():
        notes.append(
            "Validation: the counts are estimates of [timeseries], which is not fitted again. They share information "
            "between units, so the map may do worse on reported counts than its scores say."
        )
    return notes
