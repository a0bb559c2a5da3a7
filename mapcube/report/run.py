"""A published run that can show and export itself."""

from mapcube.pipeline.result import StoredRun


class Run(StoredRun):
    """A published run. `path` is its folder, and `manifest` records how it was made."""
