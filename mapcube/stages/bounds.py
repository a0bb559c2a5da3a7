"""[bounds]: who shares the errors of the [[cases]] that come with bounds."""

from functools import partial
from typing import Literal

import numpy as np

from mapcube.stages.estimates import Estimates
from mapcube.stages.sections import Section
from mapcube.stages.stage import Context, Stage
from mapcube.stats.shared_errors import Adjustment, scores


class Bounds(Section):
    """What the `lower` and `upper` of [[cases]] mean. See docs/methods/errors.md."""

    errors: Literal["shared", "shared_by_unit", "shared_by_all", "independent"] = "shared"
    """ "shared" errors are the same over a unit's years, and in all units of one top-level unit, as when one survey
    adjusted them all. "shared_by_unit" gives each unit its own, and "shared_by_all" one to the whole run.
    "independent" errors are new in each unit and year, so that models smooth them away."""


class BoundsStage(Stage):
    name, when, in_check, despite_problems = "bounds", "cases", True, True

    def run(self, context: Context, section: Bounds | None, estimates: Estimates) -> Estimates:
        errors, countries = (section or Bounds()).errors, estimates.countries()
        for depth, (keys, cases) in enumerate(zip(estimates.keys.by_level, estimates.cases, strict=True)):
            if errors != "independent" and np.isfinite(cases[1]).any():
                owners = [countries.get(key, key) for key in keys] if errors == "shared" else list(keys)
                sources = np.array([f"bounds of {'' if errors == 'shared_by_all' else own}" for own in owners])[:, None]
                estimates.adjustments[depth] = Adjustment.from_bounds(cases, partial(scores, context.seed, sources))
        return estimates
