"""The layout of a published run, and its version. docs/outputs.md describes it."""

from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from mapcube.errors import InputError
from mapcube.io.store import read_json, write_json
from mapcube.pipeline.stored import Model

FORMAT_VERSION = 1
LATEST, MANIFEST, MODEL, SUMMARY_CUBE = "latest.json", "manifest.json", "model", "cube.zarr"
BOUNDARIES, OBSERVED, SEASONAL_CUBE, REPORT = "boundaries", "observed.parquet", "seasonality.zarr", "report.html"


def find_run(path: Path) -> tuple[Path, dict[str, Any]]:
    """The folder and manifest of an output's published run, or of the run whose own folder this is."""
    if not (path / LATEST).is_file() and not (path / MANIFEST).is_file():
        raise InputError(f"{path}: no run has been published here. Give the config's `output` folder, after a run.")
    try:
        folder = path / read_json(path / LATEST)["run"] if (path / LATEST).is_file() else path
        manifest = read_json(folder / MANIFEST)
        is_newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the run is damaged ({error!r}). Run its config again.") from error
    if is_newer:
        raise InputError(
            f"{folder}: this run has format {manifest['format_version']}, and this mapcube reads formats up to "
            f"{FORMAT_VERSION}. Upgrade mapcube."
        )
    return folder, manifest


def save_model(model: Model, run: Path) -> None:
    described = TypeAdapter(Model).dump_python(model, mode="json")
    del described["pixels"]["zones"]["root"]  # so that the folder can be moved
    write_json(run / MODEL / "model.json", described)


def load_model(run: Path) -> Model:
    described = read_json(run / MODEL / "model.json")
    described["pixels"]["zones"]["root"] = run / MODEL
    return TypeAdapter(Model).validate_python(described)
