"""The `init` command."""

from typing import Annotated

import typer

from mapcube.cli import display


def init(
    folder: Annotated[str, typer.Argument(help="The folder that holds your files.", metavar="FOLDER")],
    output: Annotated[
        str | None, typer.Option(help="The config to write; FOLDER/mapcube.toml by default.", metavar="FILE")
    ] = None,
) -> None:
    """Look at the files in a folder, and write a commented config with guesses about them."""
    from mapcube.messages.shell import quoted

    with display.reporting_errors():
        from mapcube.starter import write_config

        written = write_config(folder, output)
    print(f"Wrote {written.path}")
    for question in written.questions:
        print(f"  {question}")
    first = "Settle these in the file, then" if written.questions else "Next,"
    print(f"{first} run: mapcube check {quoted(written.path)}")
