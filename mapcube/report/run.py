"""A published run that can show and export itself."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from mapcube.runs.stored_run import StoredRun

if TYPE_CHECKING:
    from mapcube.report.plots import Plots


class Run(StoredRun):
    """A published run. `path` is its folder, and `manifest` records how it was made."""

    @cached_property
    def plot(self) -> "Plots":
        """Matplotlib figures: `plot.map()`, `plot.trends()`, `plot.seasons()` and `plot.scenarios()`."""
        from mapcube.report.plots import Plots

        return Plots(self)

    def export(self, folder: str | os.PathLike[str], formats: Sequence[str] | None = None) -> list[Path]:
        """Write the run in the formats of other programs, as `mapcube export` does. Returns the files."""
        from mapcube.export.formats import export

        return export(self, folder, formats)

    def _repr_html_(self) -> str:
        from mapcube.report.page import summary_html

        return summary_html(self)
