"""Write a run where no reader looks, then publish it in one atomic step."""

import re
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from mapcube._version import __version__
from mapcube.errors import InputError
from mapcube.io.store import read_json, write_json, write_table
from mapcube.pipeline.context import Context
from mapcube.pipeline.estimates import Estimates
from mapcube.pipeline.format import BOUNDARIES, FORMAT_VERSION, LATEST, MANIFEST, MODEL, OBSERVED, save_model
from mapcube.pipeline.results import Results
from mapcube.pipeline.stages.reading import Inputs

Report = Callable[[Path], object]  # writes the report of the run in a folder

_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "zarr", "dask", "distributed", "numba", "rasterio", "geopandas",
              "shapely", "exactextract", "scikit-learn")  # fmt: skip
_DRAFT = re.compile(r"\d{8}T\d{6}\.\d{3}Z\.partial")


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """The system releases the lock when its process ends, however that happens."""
    try:
        output.mkdir(parents=True, exist_ok=True)
        lock = FileLock(output / ".lock", timeout=0).acquire()
    except Timeout as error:
        raise InputError(f"{output}: another run is writing here. Wait for it, or choose another output.") from error
    except OSError as error:
        raise InputError(f"{output}: cannot write here ({error.strerror}). Choose another output.") from error
    with lock:
        yield


def already_published(output: Path, key: str) -> Path | None:
    """The published run, if it has this key and still has all of its files."""
    try:
        folder = output / read_json(output / LATEST)["run"]
        manifest = read_json(folder / MANIFEST)
        return folder if manifest["key"] == key and manifest["size"] == _size(folder) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def begin_draft(output: Path) -> Path:
    for abandoned in output.glob("runs/*.partial"):
        if _DRAFT.fullmatch(abandoned.name):
            shutil.rmtree(abandoned, ignore_errors=True)
    draft = output / "runs" / f"{datetime.now(UTC).strftime('%Y%m%dT%H%M%S.%f')[:-3]}Z.partial"
    draft.mkdir(parents=True)
    return draft


def write_exports(draft: Path, exports: dict[str, pd.DataFrame]) -> None:
    for name, table in exports.items():
        (draft / "exports").mkdir(exist_ok=True)
        table.to_csv(draft / "exports" / name, index=False, lineterminator="\r\n")


def publish(context: Context, draft: Path, inputs: Inputs, results: Results, key: str, report: Report | None) -> Path:
    model, tables = results.model, results.tables
    with context.timed("writing"):
        if results.estimates:
            write_exports(draft, results.estimates.exports)
            if model:
                _observed(results.estimates, context.config.years).to_parquet(draft / OBSERVED, index=False)
        for name, level in inputs.levels.items():
            (draft / BOUNDARIES).mkdir(exist_ok=True)
            level.table[["unit_id", "name", "geometry"]].to_parquet(draft / BOUNDARIES / f"{name}.parquet", index=False)
        for name, source in results.files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if source.is_dir() else shutil.copyfile)(source, draft / name)
        for name, table in tables.items():
            write_table(draft / "tables", name, table)
        # Copies, not links: a run stays whole when the cache is cleared or damaged.
        if model:
            places = [[folder / entry for entry in model.entries] for folder in (context.cache.root, draft / MODEL)]
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(shutil.copytree, *places))
            save_model(model, draft)
    manifest = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "key": key,
        "size": _size(draft),
        "seed": context.config.seed,
        "tables": list(tables),
        "warnings": list(dict.fromkeys(context.notes)),
        "timings": context.timings,
        "config": resolved_config(context),
        "inputs": context.cache.input_hashes,
        "versions": {"mapcube": __version__, **{name: metadata.version(name) for name in _LIBRARIES}},
    }
    write_json(draft / MANIFEST, _without_credentials(manifest))
    if report:
        report(draft)
    folder, output = draft.rename(draft.with_suffix("")), draft.parents[1]
    write_json(output / LATEST, {"run": folder.relative_to(output).as_posix()})
    return folder


def _observed(estimates: Estimates, years: list[int]) -> pd.DataFrame:
    """The counts that the map was given."""
    frames = []
    for level, (count, lower, upper) in zip(estimates.hierarchy.levels, estimates.cases, strict=True):
        unit, year = given = np.nonzero(np.isfinite(count))
        place = {"level": level.name, "unit_id": level.ids[unit], "year": np.array(years)[year]}
        frames.append(pd.DataFrame(place | {"count": count[given], "lower": lower[given], "upper": upper[given]}))
    return pd.concat(frames, ignore_index=True)


def resolved_config(context: Context) -> dict[str, Any]:
    config = context.config.model_dump(mode="json")
    config["model"] |= vars(context.config.model.settings)
    return config


def _size(folder: Path) -> list[int]:
    """Files and bytes in a run's subfolders."""
    sizes = [path.stat().st_size for path in folder.glob("*/**/*") if path.is_file()]
    return [len(sizes), sum(sizes)]


def _without_credentials(content: Any) -> Any:
    """A URL can hold a password before its host, or a signature in its query."""
    if isinstance(content, dict):
        return {_without_credentials(key): _without_credentials(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_without_credentials(value) for value in content]
    if isinstance(content, str):
        return re.sub(r"\?[\w-]+=\S*", "", re.sub(r"://[^/\s]*@", "://", content))
    return content
