"""The HTML report."""

from pathlib import Path


def write_report(folder: Path) -> None:
    """Write report.html into the folder of a run that is whole but for it."""
