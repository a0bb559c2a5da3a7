"""The arguments that the commands which run a config share."""

from enum import StrEnum
from typing import Annotated

import typer


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    gpu = "gpu"


ConfigFile = Annotated[str, typer.Argument(help="The TOML config.", metavar="CONFIG")]
Output = Annotated[str | None, typer.Option(help="The folder or URL to publish in.", metavar="DIR")]
Scheduler = Annotated[str | None, typer.Option(help="Use this Dask scheduler's workers.", metavar="ADDRESS")]
Workers = Annotated[
    int | None, typer.Option(help="Local workers; by default one for each core, or GPU.", min=1, metavar="N")
]
OnDevice = Annotated[Device, typer.Option(help="Where pixel maths runs; auto lets each worker decide.")]
