"""What the stages after the map read, and add to."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.runs.model import Model, Pixels
from mapcube.stages.estimates import Estimates
from mapcube.stages.maps.stage import MapPlan


@dataclass
class Results:
    estimates: Estimates | None = None  # None in a run with neither levels nor denominators
    pixels: Pixels | None = None  # None in a run without a grid
    planned: MapPlan | None = None  # this and the next two: None in a run that maps no burden
    model: Model | None = None
    member_cases: np.ndarray | None = None  # (leaves, years, members); NaN where a leaf is not modelled
    cube_parts: list[Path] = field(default_factory=list)  # in cache entries; their files together make cube.zarr
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, Path] = field(default_factory=dict)  # files or folders in cache entries, by their name in the run
