"""Stage results, kept under a hash of their inputs, their settings and the code."""

import contextlib
import dataclasses
import hashlib
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mapcube.errors import InputError, Note, listing
from mapcube.io import files
from mapcube.io.folders import checksums, file_sizes
from mapcube.io.store import UNFINISHED, load_arrays, read_json, save_arrays, write_json

ARRAYS = "arrays.npz"
_RECORD, _HASHES = "complete.json", "hashes.json"
_NOTE = "$note"
_ENTRY = re.compile(r"[a-z][a-z_-]*-[0-9a-f]{20}")
_SOURCE = (".py", ".toml", ".csv", ".html", ".css", ".js")
_VERSION_TAGS = ("ETag", "etag", "generation")  # by which object stores tell that content has changed


@lru_cache(maxsize=64)
def arrays_of(root: Path, entry: str) -> Mapping[str, np.ndarray]:
    """An entry's arrays, which are shared and must not be changed. Its name is the hash of its content."""
    return load_arrays(root / entry / ARRAYS)


class Pending(Exception):
    """Ends a dry run where a real one would compute. Its arguments say what, if that is known."""


class Entry:
    """A folder that counts only once its record is written, since a missing Zarr chunk reads as no data.

    The record has a checksum of each file, so one that is lost, cut or damaged voids the entry.
    """

    def __init__(self, path: Path, dry: bool = False) -> None:
        self.path, self.name, self._dry = path, path.name, dry
        self.facts: dict[str, Any] = {}
        self.files: dict[str, int] = {}
        self.is_complete = self.is_new = False
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            record = read_json(path / _RECORD)
            if record["files"] == checksums(path, record["files"]):
                self.facts, self.files, self.is_complete = _unpacked(record["facts"]), record["files"], True

    def begin(self) -> None:
        if self._dry:
            raise Pending
        self.is_new = True
        if self.path.exists():
            shutil.rmtree(self.path)
        self.path.mkdir(parents=True)

    def finish(self, **facts: Any) -> None:
        """Whatever a worker was writing when it died is no part of the entry."""
        self.files = checksums(self.path, (name for name in file_sizes(self.path) if not name.endswith(UNFINISHED)))
        write_json(self.path / _RECORD, {"facts": _packed(facts), "files": self.files})
        self.facts, self.is_complete = facts, True


def _packed(facts: Any) -> Any:
    """JSON would keep a note's words, and lose its rank."""
    if isinstance(facts, dict):
        return {key: _packed(value) for key, value in facts.items()}
    if isinstance(facts, list | tuple):
        return [_packed(value) for value in facts]
    return {_NOTE: facts.record()} if isinstance(facts, Note) else facts


def _unpacked(facts: Any) -> Any:
    if isinstance(facts, dict):
        return Note(**facts[_NOTE]) if _NOTE in facts else {key: _unpacked(value) for key, value in facts.items()}
    return [_unpacked(value) for value in facts] if isinstance(facts, list) else facts


class Cache:
    """A `dry` one changes nothing on disk."""

    def __init__(self, root: Path, dry: bool = False) -> None:
        self.root, self.dry = root, dry
        self.input_hashes: dict[str, str] = {}
        self._entries: dict[str, Entry] = {}
        self._stamps: dict[str, list[Any] | None] = {}
        if not dry:
            root.mkdir(parents=True, exist_ok=True)
        try:
            self._known = dict(read_json(root / _HASHES))
        except (OSError, ValueError, TypeError):
            self._known = {}

    @property
    def entries_used(self) -> int:
        return len(self._entries)

    def entry(self, stage: str, *depends_on: Any) -> Entry:
        name = f"{stage}-{digest(code_version(), depends_on)[:20]}"
        if name not in self._entries:
            self._entries[name] = Entry(self.root / name, self.dry)
        return self._entries[name]

    def arrays(self, stage: str, arrays: Mapping[str, np.ndarray]) -> str:
        """The name of an entry that holds these arrays, for workers and published runs to read."""
        entry = self.entry(stage, arrays)
        if not entry.is_complete:
            entry.begin()
            save_arrays(entry.path / ARRAYS, arrays)
            entry.finish()
        return entry.name

    def files_at(self, source: Path, name: str) -> dict[str, Path]:
        """The recorded files of an entry, or of a file or folder in one, with `source` renamed to `name`."""
        entry = self._entries[source.relative_to(self.root).parts[0]]
        prefix = "".join(f"{part}/" for part in source.relative_to(entry.path).parts)
        inside = {own: f"{own}/".removeprefix(prefix) for own in entry.files if f"{own}/".startswith(prefix)}
        return {f"{name}/{rest}".rstrip("/"): entry.path / own for own, rest in inside.items()}

    def hash_inputs(self, paths: Iterable[str]) -> list[str]:
        """The SHA-256 of each data set's content. A file is read again only once it has been touched."""
        paths = list(paths)
        for path in paths:
            if path not in self.input_hashes:
                members = files.members(path)
                names = [member.removeprefix(os.path.splitext(path)[0]) for member in members]
                with ThreadPoolExecutor(4) as pool:
                    hashes = list(zip(names, pool.map(self._hash, members), strict=True))
                self.input_hashes[path] = hashes[0][1] if len(hashes) == 1 else digest(hashes)
        return [self.input_hashes[path] for path in paths]

    def remember_hashes(self) -> None:
        """By a hash of each name, since a URL can hold a credential."""
        write_json(self.root / _HASHES, {key: self._known[key] for key in map(digest, self._stamps)})

    def require_unchanged_inputs(self) -> None:
        """Results made from a file that changed meanwhile belong to neither version of it, so they go."""
        changed = []
        for path, stamp in list(self._stamps.items()):
            before = self._known[digest(path)][-1]
            if stamp is not None and (_stamp(path) is None or self._hash(path) != before):
                changed.append(path)
        if changed:
            for entry in self._entries.values():
                if entry.is_new:
                    shutil.rmtree(entry.path, ignore_errors=True)
            raise InputError(f"{listing(changed)}: changed during the run. Run again when the inputs are complete.")

    def keep_only_used(self) -> None:
        """Published runs hold their own copies, so entries that this run did not use can go."""
        for path in self.root.iterdir():
            if _ENTRY.fullmatch(path.name) and path.name not in self._entries:
                shutil.rmtree(path, ignore_errors=True)

    def _hash(self, path: str) -> str:
        key = digest(path)
        stamp = self._stamps[path] = _stamp(path)
        if stamp is None or self._known.get(key, [None])[:-1] != stamp:
            self._known[key] = [*(stamp or []), _content_hash(path)]
        return self._known[key][-1]


def _stamp(path: str) -> list[Any] | None:
    """What changes whenever a file does; None if nothing is known to."""
    try:
        if not files.is_url(path):
            stat = os.stat(path)
            return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino]
        system, name = files.locate(path)
        info = system.info(name)
    except OSError:
        return None
    tags = [str(info[tag]) for tag in _VERSION_TAGS if info.get(tag)]
    return [info.get("size"), *tags] if tags else None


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
        elif isinstance(part, pd.Series | pd.Index):  # whose repr leaves out the middle
            feed(part.to_numpy())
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
    """A hash of the package's source and data, so that no result outlives the code that made it."""
    paths = sorted(path for path in Path(__file__).parents[1].rglob("*") if path.suffix in _SOURCE)
    return digest([path.read_bytes().replace(b"\r\n", b"\n") for path in paths])
