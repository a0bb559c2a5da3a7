"""The functions and the class that `import mapcube` gives."""

import os
from typing import TYPE_CHECKING

from mapcube.report.run import Run

if TYPE_CHECKING:
    from distributed import Client

    from mapcube.kernels.devices import Device


def open_run(output: str | os.PathLike[str]) -> Run:
    """The latest run published in an output folder, or the run whose own folder this is."""
    return Run(output)


def run(
    config: str | os.PathLike[str],
    client: "Client | None" = None,
    *,
    output: str | os.PathLike[str] | None = None,
    device: "Device" = "auto",
) -> Run:
    """Run a config and publish the result, as `mapcube run` does.

    Tasks go to the Dask `client`, or else to a local cluster that lasts as long as the call. `output` takes the
    place of the config's. Raises `mapcube.InputError` for bad input or config, and `mapcube.RunFailed` for a
    fault of the machine or the cluster, or a failed check. Either way the last published run stays.
    """
    from mapcube.pipeline.cluster import Cluster
    from mapcube.pipeline.runner import execute
    from mapcube.report.page import write_report

    return Run(execute(config, Cluster(client), output, device, report=write_report).folder)
