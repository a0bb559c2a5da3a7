"""The validation stage: fit the map again without each fold of its data, and score what it says of that fold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapcube.messages import InputError, Notes, counted, listing
from mapcube.runs.model import Model
from mapcube.stages.counts import Counts
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography import Boundaries
from mapcube.stages.maps import MapConfig, MapPlan, PlacedSurveys
from mapcube.stages.series import Timeseries
from mapcube.stages.stage import ConfigPart, Context, Outputs, Reading, Stage
from mapcube.stages.validation.config import Validation
from mapcube.stages.validation.points import TestedMap, dealt_points, held_out_points
from mapcube.stages.validation.predicting import predict
from mapcube.stages.validation.refitting import refit
from mapcube.stages.validation.tables import points_table, score_table, with_baselines

_FEWEST_MEMBERS = 39  # the lowest and the highest of so many are a 95% interval


@dataclass(frozen=True)
class CountSources(ConfigPart):
    has_only_plain_counts: bool
    timeseries: Timeseries | None


class ValidationStage(Stage):
    name = "validation"

    def contradictions(self, section: Validation, config: MapConfig) -> list[str]:
        fitted = config.model.anchor_years or config.years
        if outside := sorted(set(section.years or []) - set(fitted)):
            return [
                f"validation.years: the map is not fitted in {listing(outside)}. Choose among {listing(fitted, 30)}"
            ]
        return []

    def read(self, reading: Reading, section: Validation, sources: CountSources, counts: Counts) -> None:
        """It has no inputs of its own. Too few counts are found here, where the config gives them directly."""
        units = sum(int(np.isfinite(own[0]).any(axis=1).sum()) for own in counts.by_level.values())
        if sources.has_only_plain_counts and not reading.problems.found and units < section.folds:
            raise InputError(
                f"validation.folds: {section.folds} folds need as many units with counts, and there "
                f"{'is' if units == 1 else 'are'} {units}. Lower `folds`, or give counts of smaller units."
            )

    def run(
        self,
        context: Context,
        section: Validation,
        config: MapConfig,
        sources: CountSources,
        boundaries: Boundaries,
        estimates: Estimates,
        planned: MapPlan,
        model: Model,
        surveys: PlacedSurveys | None,
    ) -> Outputs:
        tested = TestedMap(section, config, estimates.cases, estimates.earlier, planned, model, surveys)
        points, parts = held_out_points(context, boundaries, tested), []
        for scheme, dealt in list(dealt_points(points, tested, context.seed)):
            fits = refit(context, tested, dealt, scheme)
            parts.append(with_baselines(predict(context, tested, dealt, fits, scheme)))
        scored = pd.concat(parts, ignore_index=True)
        tables = {"validation": score_table(scored, context.notes), "validation_points": points_table(scored)}
        context.notes += _caveats(config, sources, scored)
        return Outputs(tables)


def _caveats(config: MapConfig, sources: CountSources, points: pd.DataFrame) -> Notes:
    notes = []
    if config.members < _FEWEST_MEMBERS:
        notes.append(
            f"Validation: intervals from {counted(config.members, 'member')} can be expected to hold only "
            f"{(config.members - 1) / (config.members + 1):.0%} of held-out values. Use {_FEWEST_MEMBERS} or more."
        )
    if sources.timeseries and (points["data"] == "counts").any():
        notes.append(
            "Validation: the counts are estimates of [timeseries], which is not fitted again. They share information "
            "between units, so the map may do worse on reported counts than its scores say."
        )
    return notes
