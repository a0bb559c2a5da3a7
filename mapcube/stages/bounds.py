"""[bounds]: who shares the errors of the [[cases]] that come with bounds."""

from functools import partial
from typing import Literal

import numpy as np

from mapcube.cases import Cases
from mapcube.cases.shared_errors import Adjustment, scores
from mapcube.stages.sections import Section
from mapcube.stages.stage import Context, Stage
from mapcube.stages.units import Census


class Bounds(Section):
    """What the `lower` and `upper` of [[cases]] mean. See docs/methods/errors.md."""

    errors: Literal["shared", "shared_by_unit", "shared_by_all", "independent"] = "shared"
    """ "shared" errors are the same over a unit's years, and in all units of one top-level unit, as when one survey
    adjusted them all. "shared_by_unit" gives each unit its own, and "shared_by_all" one to the whole run.
    "independent" errors are new in each unit and year, so that models smooth them away."""


class BoundsStage(Stage):
    name, sections, in_check, despite_problems = "bounds", {"bounds": Bounds}, True, True

    def run(self, context: Context, section: Bounds | None, census: Census, cases: Cases) -> Cases:
        errors = (section or Bounds()).errors
        for depth, (keys, figures) in enumerate(zip(census.keys.by_level, cases.figures, strict=True)):
            if errors != "independent" and np.isfinite(figures[1]).any():
                countries = [census.countries.get(key, key) for key in keys]
                owners = {"shared": countries, "shared_by_unit": list(keys), "shared_by_all": [""] * len(keys)}[errors]
                order = partial(scores, context.seed, np.array([f"bounds of {owner}" for owner in owners])[:, None])
                cases = cases.changed(depth, adjustment=Adjustment.from_bounds(figures, order))
        return cases
