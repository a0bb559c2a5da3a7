"""`mapcube validate`."""

from typing import TYPE_CHECKING, Annotated

import typer

from mapcube.cli.commands import ConfigFile, Device, OnDevice, Output, Scheduler, Workers

if TYPE_CHECKING:
    import pandas as pd

Folds = Annotated[int | None, typer.Option(help="Folds in each scheme; the config's, or else 5.", min=2, metavar="N")]

_SHOWN = {
    "rmse": ("RMSE", ".3g"),
    "mae": ("MAE", ".3g"),
    "bias": ("bias", "+.3g"),
    "log_rmse": ("log RMSE", ".3f"),
    "correlation": ("correlation", ".2f"),
    "coverage": ("in 95% interval", ".1%"),
}


def validate(
    config: ConfigFile,
    folds: Folds = None,
    output: Output = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: OnDevice = Device.auto,
) -> None:
    """Run a config with random and spatial cross-validation, and print the scores beside simple baselines."""
    from mapcube.cli import display
    from mapcube.errors import InputError

    with display.reporting_errors():
        from mapcube.pipeline.result import StoredRun
        from mapcube.pipeline.runner import Cluster, execute
        from mapcube.report.page import write_report

        if scheduler and workers:
            raise InputError("--workers sizes a local cluster, and --scheduler uses another. Give only one of them.")
        cluster, overrides = Cluster(None, scheduler, workers), {"validation": {"folds": folds} if folds else {}}
        with display.progress_bars() as progress:
            run = StoredRun(execute(config, cluster, output, device.value, progress, write_report, overrides=overrides))
        display.warn(run.manifest["warnings"])
        print(score_lines(run.table("validation")))
        print(f"\nPublished {run.path}\n  with the tables validation and validation_points")


def score_lines(table: "pd.DataFrame") -> str:
    lines, width = [], max(map(len, table["model"]))
    widths = {column: max(len(heading), 8) + 2 for column, (heading, _) in _SHOWN.items()}
    for (scheme, data), rows in table.groupby(["scheme", "data"], sort=False):
        first = rows.iloc[0]
        lines += [
            f"\n{scheme.capitalize()} folds: {first['points']:,} {data}, typically {first['distance_km']:,.0f} km from "
            f"the nearest that the fit saw\nErrors are in {first['units']}.",
            " " * width + "".join(f"{heading:>{widths[column]}}" for column, (heading, _) in _SHOWN.items()),
        ]
        for (_, row), (_, absent) in zip(rows.iterrows(), rows.isna().iterrows(), strict=True):
            cells = {column: "-" if absent[column] else _number(row[column], own[1]) for column, own in _SHOWN.items()}
            line = f"{row['model']:<{width}}" + "".join(f"{text:>{widths[column]}}" for column, text in cells.items())
            lines.append(line + ("" if row["converged"] else "  (a fit did not converge)"))
    return "\n".join(lines)


def _number(value: float, form: str) -> str:
    return format(value, form.replace(".3g", ",.0f") if abs(value) >= 999.5 else form)
