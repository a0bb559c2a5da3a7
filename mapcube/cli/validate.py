"""`mapcube validate`."""

from typing import TYPE_CHECKING, Annotated

import typer

from mapcube.cli import display
from mapcube.cli.notes import show_notes
from mapcube.cli.options import ConfigFile, Device, OnDevice, Output, Scheduler, Workers
from mapcube.messages import RunFailed
from mapcube.messages.redaction import redact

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
_IN_TIME = {
    "unit_years": ("Folds of unit-years", "predicted with their units' other years in the fit"),
    "last_year": ("The last year", "forecast from the years before"),
}


def validate(
    config: ConfigFile,
    folds: Folds = None,
    output: Output = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: OnDevice = Device.auto,
) -> None:
    """Run a config with cross-validation in space and in time, and print the scores beside simple baselines."""
    with display.reporting_errors():
        from mapcube.cli import running

        overrides = {"validation": {"folds": folds} if folds else {}}
        run, state = running.execute(config, output, scheduler, workers, device.value, overrides)
        if state == "withdrawn":
            raise RunFailed(
                f"{config}: its validated run was rolled back, so there are no scores to show. Publish that run again "
                "with `mapcube runs`, or give another --output."
            )
        from mapcube.runs.format import notes_of

        show_notes(notes_of(run.manifest))
        print(score_lines(run.table("validation")))
        print(f"\nThe tables validation and validation_points are in {redact(str(run.path))}")


def score_lines(table: "pd.DataFrame") -> str:
    lines, width = [], max(map(len, table["model"]))
    widths = {column: max(len(heading), 8) + 2 for column, (heading, _) in _SHOWN.items()}
    for (scheme, data), rows in table.groupby(["scheme", "data"], sort=False):
        first = rows.iloc[0]
        far = f"typically {first['distance_km']:,.0f} km from the nearest that the fit saw"
        title, how = _IN_TIME.get(str(scheme), (f"{str(scheme).capitalize()} folds", far))
        lines += [
            f"\n{title}: {first['points']:,} {data}, {how}\nErrors are in {first['units']}.",
            " " * width + "".join(f"{heading:>{widths[column]}}" for column, (heading, _) in _SHOWN.items()),
        ]
        for (_, row), (_, absent) in zip(rows.iterrows(), rows.isna().iterrows(), strict=True):
            line = f"{row['model']:<{width}}"
            for column, (_, form) in _SHOWN.items():
                line += ("-" if absent[column] else _number(row[column], form)).rjust(widths[column])
            lines.append(line + ("" if row["converged"] else "  (a fit did not converge)"))
    return "\n".join(lines)


def _number(value: float, form: str) -> str:
    return format(value, form.replace(".3g", ",.0f") if abs(value) >= 999.5 else form)
