"""Write a run where no reader looks, then publish it in one atomic step."""

import re
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from mapcube._version import __version__
from mapcube.errors import InputError
from mapcube.io.store import read_json, write_json, write_table
from mapcube.pipeline.context import Context
from mapcube.pipeline.format import FORMAT_VERSION, LATEST, MANIFEST, MODEL, save_model
from mapcube.pipeline.stored import Model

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


def publish(context: Context, draft: Path, model: Model | None, tables: dict[str, pd.DataFrame], key: str) -> Path:
    with context.timed("writing"):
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
    folder, output = draft.rename(draft.with_suffix("")), draft.parents[1]
    write_json(output / LATEST, {"run": folder.relative_to(output).as_posix()})
    return folder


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
