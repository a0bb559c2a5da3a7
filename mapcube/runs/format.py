"""The layout of a published run, and its version. docs/reference/format.md describes it."""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from mapcube.io.store import read_json, write_json
from mapcube.messages import InputError, Note, Notes
from mapcube.messages.redaction import redact
from mapcube.runs.model import Model

FORMAT_VERSION = 2
NAME = r"\d{8}T\d{6}\.\d{3}Z"  # of a run's folder, and of its log: when it started
RUNS, WITHDRAWN, CONTENTS = "runs", "withdrawn.json", "contents.json"
LATEST, MANIFEST, MODEL, SUMMARY_CUBE = "latest.json", "manifest.json", "model", "cube.zarr"
BOUNDARIES, OBSERVED, SEASONAL_CUBE, REPORT = "boundaries", "observed.parquet", "seasonality.zarr", "report.html"
CASES = "cases.parquet"
NOT_IN_RESULTS = ("output", "cache", "publish", "dhis2")  # keys of the config


def time_of(name: str) -> datetime:
    return datetime.strptime(name, "%Y%m%dT%H%M%S.%fZ").replace(tzinfo=UTC)


def find_run(path: Path) -> tuple[Path, dict[str, Any]]:
    """The folder and manifest of an output's published run, or of the run whose own folder this is."""
    try:
        is_there = (path / LATEST).is_file() or (path / MANIFEST).is_file()
    except Exception as error:  # each back end has errors of its own
        raise InputError(f"{path}: cannot be read ({error}). Check the path and your permission to read it.") from error
    if not is_there:
        raise InputError(f"{path}: no run has been published here. Give the config's `output` folder, after a run.")
    try:
        folder = path / read_json(path / LATEST)["run"] if (path / LATEST).is_file() else path
        manifest = read_json(folder / MANIFEST)
        manifest["format_version"] = int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the run is damaged ({error!r}). Run its config again.") from error
    require_known_format(folder, manifest)
    return folder, manifest


def require_known_format(folder: Path, manifest: dict[str, Any]) -> None:
    if manifest.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{folder}: this run has format {manifest['format_version']}, and this mapcube reads formats up to "
            f"{FORMAT_VERSION}. Upgrade mapcube."
        )


def warning_ranks(notes: Notes) -> list[dict[str, Any]]:
    """What a manifest says of each of its `warnings`, in their order."""
    records = [{"rank": note.rank} | note.with_texts(redact).record() for note in dict.fromkeys(notes)]
    return [{key: value for key, value in record.items() if key != "text"} for record in records]


def notes_of(manifest: dict[str, Any]) -> Notes:
    """A run's warnings with their ranks. Those of a run that stored none are unranked."""
    ranks = manifest.get("warning_ranks", [{}] * len(manifest["warnings"]))
    return [Note.from_record(rank | {"text": text}) for text, rank in zip(manifest["warnings"], ranks, strict=True)]


def save_model(model: Model, run: Path) -> None:
    described = TypeAdapter(Model).dump_python(model, mode="json")
    del described["pixels"]["zones"]["root"]  # so that the folder can be moved
    write_json(run / MODEL / "model.json", described)


def load_model(run: Path) -> Model:
    described = read_json(run / MODEL / "model.json")
    described["pixels"]["zones"]["root"] = MODEL  # in place of a URL, which pydantic would refuse
    model = TypeAdapter(Model).validate_python(described)
    return replace(model, pixels=replace(model.pixels, zones=replace(model.pixels.zones, root=run / MODEL)))
