"""Write a run where no reader looks."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mapcube._version import __version__
from mapcube.io.folders import copy_files
from mapcube.io.store import write_json, write_table
from mapcube.redaction import redact_all
from mapcube.runs import format as layout
from mapcube.runs.unit_members import write_members
from mapcube.runtime.cache import Cache, code_version
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography.reading import Inputs
from mapcube.stages.maps.summarising import groupings
from mapcube.stages.results import Results
from mapcube.stages.stage import Context
from mapcube.workflow.config import Config
from mapcube.workflow.fingerprint import resolved_config

_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "zarr", "dask", "distributed", "numba", "rasterio", "geopandas",
              "shapely", "exactextract", "scikit-learn")  # fmt: skip
_DRAFT = re.compile(rf"{layout.NAME}\.partial")
_FILES_PER_TASK = 200


def remove_drafts(drafts: Path) -> None:
    for abandoned in drafts.glob("*.partial"):
        if _DRAFT.fullmatch(abandoned.name):
            shutil.rmtree(abandoned, ignore_errors=True)


@contextmanager
def draft_folder(drafts: Path, name: str) -> Iterator[Path]:
    draft = drafts / f"{name}.partial"
    draft.mkdir(parents=True)
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_draft(context: Context, draft: Path, inputs: Inputs, results: Results) -> None:
    """Workers copy from the cache meanwhile. Copies, not links: a run stays whole when the cache is damaged."""
    sources = list(_cached_files(context.cache, results).items())
    batches = [_Batch(dict(sources[at : at + _FILES_PER_TASK])) for at in range(0, len(sources), _FILES_PER_TASK)]
    copying = context.workers.map("Writing", _copy, batches, draft=draft)
    for name, table in results.tables.items():
        write_table(draft / "tables", name, table)
    for name, level in inputs.levels.items():
        outlines = level.table[["unit_id", "name", "geometry"]]
        outlines.to_parquet(_made(draft / layout.BOUNDARIES) / f"{name}.parquet", index=False)
    if estimates := results.estimates:
        for name, table in estimates.exports.items():
            table.to_csv(_made(draft / "exports") / name, index=False, lineterminator="\r\n")
        if results.model:
            _observed(estimates, context.config.years).to_parquet(draft / layout.OBSERVED, index=False)
            _made(draft / layout.MODEL)
            layout.save_model(results.model, draft)
        if results.model and results.member_cases is not None:
            groups = groupings(estimates.hierarchy.levels[0], inputs.groups, [])
            write_members(draft, results.model, results.member_cases, groups)
    list(copying)


def write_manifest(context: Context, draft: Path, tables: list[str], key: str, failed_checks: list[str]) -> None:
    manifest = {
        "format_version": layout.FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "key": key,
        "seed": context.config.seed,
        "tables": tables,
        "failed_checks": failed_checks,
        "warnings": list(dict.fromkeys(context.notes)),
        "timings": context.timings,
    }
    write_json(draft / layout.MANIFEST, redact_all(manifest) | provenance(context.config, context.cache))


def provenance(config: Config, cache: Cache) -> dict[str, Any]:
    """The part of a manifest that says what the run is made from."""
    versions = {"mapcube": __version__, **{name: metadata.version(name) for name in _LIBRARIES}}
    return redact_all(
        {"config": resolved_config(config), "inputs": cache.input_hashes, "code": code_version(), "versions": versions}
    )


def _cached_files(cache: Cache, results: Results) -> dict[str, Path]:
    sources = [*results.files.items(), *((layout.SUMMARY_CUBE, part) for part in results.cube_parts)]
    if results.model:
        sources += [(f"{layout.MODEL}/{entry}", cache.root / entry) for entry in results.model.entries]
    return {name: path for place, source in sources for name, path in cache.files_at(source, place).items()}


class _Batch:
    """Opaque to Dask, which would otherwise search a dict for tasks."""

    def __init__(self, sources: dict[str, Path]) -> None:
        self.sources = sources


def _copy(batch: _Batch, draft: Path) -> None:
    copy_files(batch.sources, draft)


def _made(folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    return folder


def _observed(estimates: Estimates, years: list[int]) -> pd.DataFrame:
    """The counts that the map was given."""
    frames = []
    for level, (count, lower, upper) in zip(estimates.hierarchy.levels, estimates.cases, strict=True):
        unit, year = given = np.nonzero(np.isfinite(count))
        place = {"level": level.name, "unit_id": level.ids[unit], "year": np.array(years)[year]}
        frames.append(pd.DataFrame(place | {"count": count[given], "lower": lower[given], "upper": upper[given]}))
    return pd.concat(frames, ignore_index=True)
