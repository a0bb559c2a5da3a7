"""Stage results, kept under a hash of their inputs, their settings and the code."""

import dataclasses
import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import mapcube
from mapcube.errors import InputError
from mapcube.io import files
from mapcube.io.store import read_json, save_arrays, write_json
from mapcube.pipeline.stored import ARRAYS

_RECORD = "complete.json"
_ENTRY = re.compile(r"[a-z]+-[0-9a-f]{20}")


class Entry:
    """A folder that counts only once its record is written, since a missing Zarr chunk reads as no data."""

    def __init__(self, path: Path) -> None:
        self.path, self.name = path, path.name
        self.facts: dict[str, Any] = {}
        self.is_complete = False
        try:
            record = read_json(path / _RECORD)
            self.facts, self.is_complete = record["facts"], record["files"] == self._files()
        except (OSError, ValueError, KeyError, TypeError):
            pass

    def begin(self) -> None:
        if self.path.exists():
            shutil.rmtree(self.path)
        self.path.mkdir(parents=True)

    def finish(self, **facts: Any) -> None:
        write_json(self.path / _RECORD, {"facts": facts, "files": self._files()})
        self.facts, self.is_complete = facts, True

    def _files(self) -> dict[str, list[int]]:
        """Size and time of change of each file: one that is lost, cut or rewritten voids the entry."""
        found = ((path, path.stat()) for path in self.path.rglob("*") if path.is_file() and path.name != _RECORD)
        return {path.relative_to(self.path).as_posix(): [stat.st_size, stat.st_mtime_ns] for path, stat in found}


class Cache:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.input_hashes: dict[str, str] = {}
        self._entries: dict[str, Entry] = {}
        root.mkdir(parents=True, exist_ok=True)
        try:
            self._known = dict(read_json(root / "hashes.json"))
        except (OSError, ValueError, TypeError):
            self._known = {}

    def entry(self, stage: str, *depends_on: Any) -> Entry:
        name = f"{stage}-{digest(code_version(), depends_on)[:20]}"
        if name not in self._entries:
            self._entries[name] = Entry(self.root / name)
        return self._entries[name]

    def arrays(self, stage: str, arrays: Mapping[str, np.ndarray]) -> str:
        """The name of an entry that holds these arrays, for workers and published runs to read."""
        entry = self.entry(stage, arrays)
        if not entry.is_complete:
            entry.begin()
            save_arrays(entry.path / ARRAYS, arrays)
            entry.finish()
        return entry.name

    def hash_inputs(self, paths: Iterable[str]) -> list[str]:
        """The SHA-256 of each data set's content. A local file is read again only once it has been touched."""
        paths = list(paths)
        for path in paths:
            if path not in self.input_hashes:
                members = files.members(path)
                names = [member.removeprefix(os.path.splitext(path)[0]) for member in members]
                with ThreadPoolExecutor(4) as pool:
                    hashes = list(zip(names, pool.map(self._hash, members), strict=True))
                self.input_hashes[path] = hashes[0][1] if len(hashes) == 1 else digest(hashes)
        return [self.input_hashes[path] for path in paths]

    def keep_only_used(self) -> None:
        """Published runs hold their own copies, so entries that this run did not use can go."""
        write_json(self.root / "hashes.json", self._known)
        for path in self.root.iterdir():
            if _ENTRY.fullmatch(path.name) and path.name not in self._entries:
                shutil.rmtree(path, ignore_errors=True)

    def _hash(self, path: str) -> str:
        if files.is_url(path):
            return _content_hash(path)
        stat = os.stat(path)
        stamp = [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino]
        if self._known.get(path, [None])[:-1] != stamp:
            self._known[path] = [*stamp, _content_hash(path)]
        return self._known[path][-1]


def _content_hash(path: str) -> str:
    system, name = files.locate(path)
    try:
        with system.open(name, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error}). Check your permission to read it.") from error


def digest(*parts: Any) -> str:
    state = hashlib.sha256()

    def feed(part: Any) -> None:
        if dataclasses.is_dataclass(part):
            feed({field.name: getattr(part, field.name) for field in dataclasses.fields(part)})
        elif isinstance(part, Mapping):
            feed(list(part.items()))
        elif isinstance(part, pd.DataFrame):
            feed({name: column.to_numpy() for name, column in part.items()})
        elif isinstance(part, sparse.csr_array):
            feed([part.shape, part.indptr, part.indices, part.data])
        elif isinstance(part, np.ndarray):
            feed([part.dtype.str, part.shape, part.tolist() if part.dtype == object else part.tobytes()])
        elif isinstance(part, list | tuple):
            state.update(b"[%d" % len(part))
            for each in part:
                feed(each)
        else:
            text = part if isinstance(part, bytes) else repr(part).encode()
            state.update(b"%d:" % len(text) + text)

    feed(parts)
    return state.hexdigest()


@cache
def code_version() -> str:
    """A hash of the package's source, so that no result outlives the code that made it."""
    return digest([path.read_bytes() for path in sorted(Path(mapcube.__file__).parent.rglob("*.py"))])
