"""The validation stage: fit the map again without each fold of its data, and score what it says of that fold."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mapcube.messages import InputError, Note, counted, listing
from mapcube.quantities.summaries import FEWEST_MEMBERS
from mapcube.runs.model import Model
from mapcube.stages.counts import GivenCounts
from mapcube.stages.geography import Boundaries
from mapcube.stages.maps import MapConfig, MapPlan, PlacedSurveys
from mapcube.stages.series import Timeseries
from mapcube.stages.stage import Context, Outlook, Outputs, Reading, Stage
from mapcube.stages.validation.config import Validation
from mapcube.stages.validation.points import TestedMap, dealt_points, held_out_points
from mapcube.stages.validation.predicting import predict
from mapcube.stages.validation.refitting import refit
from mapcube.stages.validation.tables import points_table, score_table, with_baselines


class ValidationStage(Stage):
    name, sections, tables = "validation", {"validation": Validation}, ("validation", "validation_*")

    def contradictions(self, section: Validation, config: MapConfig) -> Iterator[str]:
        fitted = config.model.anchor_years or config.years
        if outside := sorted(set(section.years or []) - set(fitted)):
            yield f"validation.years: the map is not fitted in {listing(outside)}. Choose among {listing(fitted, 30)}"

    def read(self, reading: Reading, section: Validation, outlook: Outlook, counts: GivenCounts | None) -> None:
        """It has no inputs of its own. Too few counts are found here, where the config gives them directly."""
        if not counts or outlook.sections & {"reports", "routine", "surveys", "sdg333", "timeseries"}:
            return
        units = sum(int(np.isfinite(figures[0]).any(axis=1).sum()) for figures in counts.by_level.values())
        if not reading.problems.found and units < section.folds:
            raise InputError(
                f"validation.folds: {section.folds} folds need as many units with counts, and there "
                f"{'is' if units == 1 else 'are'} {units}. Lower `folds`, or give counts of smaller units."
            )

    def run(
        self,
        context: Context,
        section: Validation,
        config: MapConfig,
        series: Timeseries | None,
        boundaries: Boundaries,
        planned: MapPlan,
        model: Model,
        surveys: PlacedSurveys | None,
    ) -> Outputs:
        tested = TestedMap(section, config, planned, model, surveys)
        points, parts = held_out_points(context, boundaries, tested), []
        for scheme, dealt in list(dealt_points(points, tested, context.seed)):
            fits = refit(context, tested, dealt, scheme)
            parts.append(with_baselines(predict(context, tested, dealt, fits, scheme)))
        scored = pd.concat(parts, ignore_index=True)
        tables = {"validation": score_table(scored, context.notes), "validation_points": points_table(scored)}
        context.notes += _caveats(config, series, scored)
        return Outputs(tables)


def _caveats(config: MapConfig, series: Timeseries | None, points: pd.DataFrame) -> Iterator[Note]:
    if config.members < FEWEST_MEMBERS:
        yield Note(
            "Validation: intervals from {members} can be expected to hold only {held:.0%} of held-out values. Use "
            "{fewest} or more.",
            members=counted(config.members, "member"),
            held=(config.members - 1) / (config.members + 1),
            fewest=FEWEST_MEMBERS,
        )
    if series and (points["data"] == "counts").any():
        yield Note(
            "Validation: the counts are estimates of [timeseries], which is not fitted again. They share information "
            "between units, so the map may do worse on reported counts than its scores say."
        )
