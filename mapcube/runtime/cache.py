"""Stage results, kept under a hash of their inputs, their settings and the code."""

import contextlib
import dataclasses
import hashlib
import os
import re
import secrets
import shutil
import threading
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mapcube.geo.threads import each
from mapcube.io import files
from mapcube.io.folders import checksums, file_sizes
from mapcube.io.retries import when_free
from mapcube.io.store import UNFINISHED, load_arrays, read_json, save_arrays, write_json
from mapcube.messages import Note, listing
from mapcube.runtime.bucket import Bucket, Index
from mapcube.runtime.inputs import HashedFile, Input, Stamp, changed, content_hash, in_bucket, stamp_of
from mapcube.runtime.worker_files import MARK, Shared

ARRAYS = "arrays.npz"
_RECORD, _HASHES = "complete.json", "hashes.json"
_NOTE = "$note"
_ENTRY = re.compile(r"[a-z][a-z_-]*-[0-9a-f]{20}")
_SOURCE = (".py", ".toml", ".csv", ".html", ".css", ".js", ".po")


@lru_cache(maxsize=64)
def arrays_of(root: Path, entry: str) -> Mapping[str, np.ndarray]:
    """An entry's arrays, which are shared and must not be changed. Its name is the hash of its content."""
    return load_arrays(root / entry / ARRAYS)


class Pending(Exception):
    """Ends a dry run where a real one would compute. Its arguments say what, if that is known."""


class Entry:
    """A folder that counts only once its record is written, since a missing Zarr chunk reads as no data.

    The record has a checksum of each file, so one that is lost, cut or damaged voids the entry. With a `bucket` the
    record is there, and the folder is this machine's copy.
    """

    def __init__(self, path: Path, dry: bool = False, bucket: Bucket | None = None) -> None:
        self.path, self.name, self._dry, self._bucket = path, path.name, dry, bucket
        self.facts: dict[str, Any] = {}
        self.files: Mapping[str, Any] = {}
        self.is_complete = self.is_new = False
        self.writer: int | None = None  # the thread that has begun it, until it is finished
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            record = bucket.restore(path) if bucket else read_json(path / _RECORD)
            if record and (bucket or record["files"] == checksums(path, record["files"])):
                self.facts, self.files, self.is_complete = _unpacked(record["facts"]), record["files"], True

    def begin(self) -> None:
        if self._dry:
            raise Pending
        if self._bucket:
            self._bucket.remove_record(self.name)
        if self.path.exists():
            when_free(self.path, partial(shutil.rmtree, self.path))
        self.path.mkdir(parents=True)
        self.is_new, self.writer = True, threading.get_ident()

    def save(self, arrays: Mapping[str, np.ndarray], /, **facts: Any) -> None:
        """Write a whole entry that is only some arrays."""
        self.begin()
        save_arrays(self.path / ARRAYS, arrays)
        self.finish(**facts)

    def finish(self, **facts: Any) -> None:
        """Write the record. Whatever a worker was writing when it died is no part of the entry."""
        if self._bucket:
            self.files = self._bucket.add_folder(self.path)
            self._bucket.write_record(self.name, {"facts": _packed(facts), "files": self.files})
        else:
            self.files = checksums(self.path, (name for name in file_sizes(self.path) if not name.endswith(UNFINISHED)))
            write_json(self.path / _RECORD, {"facts": _packed(facts), "files": self.files})
        self.facts, self.is_complete, self.writer = facts, True, None

    def discard(self) -> None:
        if self._bucket:
            self._bucket.remove_record(self.name)
        shutil.rmtree(self.path, ignore_errors=True)


def _packed(facts: Any) -> Any:
    """Facts with each note as its record, since JSON would keep only its English words."""
    if isinstance(facts, dict):
        return {key: _packed(value) for key, value in facts.items()}
    if isinstance(facts, list | tuple):
        return [_packed(value) for value in facts]
    return {_NOTE: facts.record()} if isinstance(facts, Note) else facts


def _unpacked(facts: Any) -> Any:
    if isinstance(facts, dict) and _NOTE in facts:
        return Note.from_record(facts[_NOTE])
    if isinstance(facts, dict):
        return {key: _unpacked(value) for key, value in facts.items()}
    return [_unpacked(value) for value in facts] if isinstance(facts, list) else facts


class Cache:
    """A run's entries and inputs. A `dry` one changes nothing. With a bucket's `url`, `root` is only a local copy."""

    def __init__(self, root: Path, dry: bool = False, url: str | None = None) -> None:
        self.root, self.dry, self.run = root, dry, secrets.token_hex(8)
        self.bucket = Bucket(url, dry) if url else None
        self.input_hashes: dict[str, str] = {}
        self.inputs: dict[str, Input] = {}  # those that tasks may read
        self._members: dict[str, list[HashedFile]] = {}
        self._entries: dict[str, Entry] = {}
        self._stamps: dict[str, Stamp] = {}
        self._lent: list[Path] = []
        if not dry:
            root.mkdir(parents=True, exist_ok=True)
            for earlier in root.glob(f"{MARK}*"):
                earlier.unlink()
            (root / f"{MARK}{self.run}").touch()
        try:
            self._known = dict(read_json(root / _HASHES))
        except (OSError, ValueError, TypeError):
            self._known = {}

    @property
    def entries_used(self) -> int:
        return len(self._entries)

    def entry(self, stage: str, *depends_on: Any) -> Entry:
        name = f"{stage}-{digest(code_version(), depends_on, root=self.root)[:20]}"
        if name not in self._entries:
            self._entries[name] = Entry(self.root / name, self.dry, self.bucket)
        return self._entries[name]

    def arrays(self, stage: str, arrays: Mapping[str, np.ndarray]) -> str:
        """The name of an entry that holds these arrays, for workers and published runs to read."""
        entry = self.entry(stage, arrays)
        if not entry.is_complete:
            entry.save(arrays)
        return entry.name

    def files_at(self, source: Path, name: str) -> dict[str, Path]:
        """The recorded files of an entry, or of a file or folder in one, with `source` renamed to `name`."""
        entry = self._entries[source.relative_to(self.root).parts[0]]
        prefix = "".join(f"{part}/" for part in source.relative_to(entry.path).parts)
        inside = {file: f"{file}/".removeprefix(prefix) for file in entry.files if f"{file}/".startswith(prefix)}
        return {f"{name}/{rest}".rstrip("/"): entry.path / file for file, rest in inside.items()}

    def hash_inputs(self, paths: Iterable[str]) -> list[str]:
        """The SHA-256 of each data set's content. A file is read again only once it has been touched."""
        paths = list(paths)
        for path in paths:
            if path not in self.input_hashes:
                members = self._members[path] = each(self._hashed, files.members(path))
                hashes = [(file.removeprefix(os.path.splitext(path)[0]), sha256) for file, sha256, _ in members]
                self.input_hashes[path] = members[0].sha256 if len(members) == 1 else digest(hashes)
        return [self.input_hashes[path] for path in paths]

    def share_inputs(self, paths: Iterable[str]) -> None:
        """Let tasks read these data sets, as they were hashed."""
        self.hash_inputs(paths := list(paths))

        def shared(path: str) -> Input:
            members = self._members[path]
            return in_bucket(path, members, self.bucket) if self.bucket else Input(tuple(members))

        self.inputs |= zip(paths, each(shared, paths), strict=True)

    @contextlib.contextmanager
    def lending(self, folder: Path) -> Iterator[None]:
        """Let tasks read a folder that is no entry."""
        self._lent.append(folder)
        try:
            yield
        finally:
            self._lent.remove(folder)

    def name_in_bucket(self, path: Path) -> str | None:
        for folder, base in [*((lent, lent.parent) for lent in self._lent), (self.root, self.root)]:
            if self.bucket and path.is_relative_to(folder):
                return path.relative_to(base).as_posix()
        return None

    def for_tasks(self, inputs: Iterable[str]) -> Shared:
        """For tasks that start now. They can read finished entries, and all that this thread has written so far."""
        named, bucket = {path: self.inputs[path] for path in inputs}, self.bucket
        if not bucket:
            return Shared(self.run, str(self.root), {}, named)
        folders = [entry.path for entry in list(self._entries.values()) if entry.writer == threading.get_ident()]
        unfinished = {folder.name: bucket.add_index(bucket.add_folder(folder)) for folder in (*folders, *self._lent)}
        return Shared(self.run, bucket.url, unfinished, named)

    def receive(self, written: Index) -> None:
        """What a task wrote is then in its entry's folder, as on a shared disk."""
        if self.bucket:
            self.bucket.receive({self.root / name: object_name for name, object_name in written.items()})

    def remember_hashes(self) -> None:
        """Store the inputs' hashes for the next run, under a hash of each name, since a URL can hold a credential."""
        write_json(self.root / _HASHES, {key: self._known[key] for key in map(digest, self._stamps)})

    def require_unchanged_inputs(self) -> None:
        """Raise if a file changed meanwhile, and discard the new results, which belong to neither version of it."""
        moved = []
        for path, stamp in list(self._stamps.items()):
            before = self._known[digest(path)][-1]
            is_touched = stamp is not None and stamp_of(path) != stamp
            if is_touched and not (files.matches(path) and self._hashed(path).sha256 == before):
                moved.append(path)
        if moved:
            for entry in self._entries.values():
                if entry.is_new:
                    entry.discard()
            raise changed(listing(moved))

    def keep_only_used(self) -> None:
        """Remove the entries that this run did not use. Published runs hold their own copies."""
        for path in self.root.iterdir():
            if _ENTRY.fullmatch(path.name) and path.name not in self._entries:
                shutil.rmtree(path, ignore_errors=True)
        if self.bucket:
            objects = [name for entry in self._entries.values() for name in entry.files.values()]
            objects += [name for given in self.inputs.values() for _, name in given.copies]
            self.bucket.keep_only(self._entries, objects)

    def _hashed(self, path: str) -> HashedFile:
        key = digest(path)
        stamp = self._stamps[path] = stamp_of(path)
        if stamp is None or self._known.get(key, [None])[:-1] != stamp:
            self._known[key] = [*(stamp or []), content_hash(path)]
        return HashedFile(path, self._known[key][-1], stamp)


def digest(*parts: Any, root: Path | None = None) -> str:
    """The SHA-256 of any values. A path under `root` counts by its place there, so that a cache serves any machine."""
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
        elif root and isinstance(part, Path) and part.is_relative_to(root):
            feed(part.relative_to(root).parts)
        elif isinstance(part, list | tuple):
            state.update(b"[%d" % len(part))
            for item in part:
                feed(item)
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
