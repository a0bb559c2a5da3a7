"""A cache on object storage: each file once, under the hash of its content, and a record for each entry.

    objects/<sha256>-<size>    a file of an entry, or an input
    entries/<name>.json        an entry's facts, and the object of each of its files; written last

Whoever fetches an object checks it against its name, so a wrong one is never used.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mapcube.geo.threads import each
from mapcube.io.files import locate
from mapcube.io.folders import as_folder, file_sizes, remove_files
from mapcube.io.retries import from_store
from mapcube.io.store import UNFINISHED, replacing
from mapcube.messages import RunFailed

Index = dict[str, str]  # each file's object, by its path in a folder

_PART = 2**25  # bytes in one request
_SHORT_INDEX = 20  # files


class Damaged(RunFailed):
    def __init__(self, url: str) -> None:
        super().__init__(f"{url}: this file of the cache is lost or damaged. Run again, and it will be made anew.")


def object_name(path: Path) -> str:
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}-{file.tell()}"


def name_of(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()}-{len(content)}"


class Objects:
    """What both the command and the workers do with the bucket. A `dry` one changes nothing there."""

    def __init__(self, url: str, dry: bool = False) -> None:
        self.url, self._dry = url, dry
        self._system, self._root = locate(url)

    def put(self, name: str, source: Path) -> None:
        from_store(self.url, partial(self._system.put_file, str(source), f"{self._root}/objects/{name}"))

    def get(self, name: str, target: Path) -> None:
        """Fetch an object. A damaged one is removed, so that the next run misses it."""
        key, found = f"{self._root}/objects/{name}", hashlib.sha256()
        expected, size = name.split("-")
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as file:
            for start in range(0, int(size), _PART):
                request = partial(self._system.cat_file, key, start=start, end=min(start + _PART, int(size)))
                with suppress(FileNotFoundError):
                    file.write(part := from_store(self.url, request))
                    found.update(part)
            if found.hexdigest() != expected:
                self.remove(f"objects/{name}")
                raise Damaged(f"{self.url}/objects/{name}")

    def read(self, key: str) -> bytes:
        """Given a start, s3fs does not first ask for the size."""
        return from_store(self.url, partial(self._system.cat_file, f"{self._root}/{key}", start=0))

    def write(self, key: str, content: bytes) -> None:
        from_store(self.url, partial(self._system.pipe_file, f"{self._root}/{key}", content))

    def remove(self, key: str) -> None:
        if not self._dry:
            with suppress(FileNotFoundError):
                from_store(self.url, partial(self._system.rm_file, f"{self._root}/{key}"))

    def record(self, entry: str) -> dict[str, Any]:
        return json.loads(self.read(f"entries/{entry}.json"))


class Bucket(Objects):
    """The command's side. It keeps a copy of each entry that it uses in a folder, where stages read and write."""

    @cached_property
    def _held(self) -> set[str]:
        """One listing in place of a request for each file. The lock keeps other runs from changing it."""
        sizes = file_sizes(as_folder(self.url))
        return {key for key, size in sizes.items() if not key.startswith("objects/") or key.endswith(f"-{size}")}

    def has(self, name: str) -> bool:
        return f"objects/{name}" in self._held

    def with_hash(self, sha256: str) -> str | None:
        return next((key.removeprefix("objects/") for key in list(self._held) if sha256 in key), None)

    def add(self, sources: Mapping[str, Path]) -> None:
        """Files by their objects' names. Only those that the bucket lacks are sent."""
        lacking = [name for name in sources if not self.has(name) and not self._dry]
        each(lambda name: self.put(name, sources[name]), lacking)
        self._held.update(f"objects/{name}" for name in lacking)

    def add_folder(self, folder: Path) -> Index:
        paths = {name: folder / name for name in file_sizes(folder) if not name.endswith(UNFINISHED)}
        index = {name: object_name(path) for name, path in paths.items()}
        self.add({index[name]: path for name, path in paths.items()})
        return index

    def add_index(self, index: Index) -> Index | str:
        """For tasks to carry: itself if it is short, or else its object."""
        if len(index) <= _SHORT_INDEX:
            return index
        if not self.has(name := name_of(content := json.dumps(index).encode())):
            self.write(f"objects/{name}", content)
            self._held.add(f"objects/{name}")
        return name

    def receive(self, written: Mapping[Path, str]) -> None:
        """Fetch what a worker has put there."""
        each(lambda path: self.get(written[path], path), written)
        self._held.update(f"objects/{name}" for name in written.values())

    def restore(self, folder: Path) -> dict[str, Any] | None:
        """The record of the entry of that name, once the folder and the bucket both have all of its files."""
        if f"entries/{folder.name}.json" not in self._held:
            return None
        index: Index = (record := self.record(folder.name))["files"]
        here = list(file_sizes(folder))
        found = zip(here, each(lambda name: object_name(folder / name), here), strict=True)
        sound = {name for name, hashed in found if index.get(name) == hashed}
        remove_files(folder, set(here) - sound)
        self.add({index[name]: folder / name for name in sound})
        if not all(self.has(index[name]) for name in index.keys() - sound):
            return None
        try:
            each(partial(self._restore_file, folder, index), index.keys() - sound)
        except Damaged:
            return None
        return record

    def _restore_file(self, folder: Path, index: Index, name: str) -> None:
        try:
            self.get(index[name], folder / name)
        except Damaged:
            self._held.discard(f"objects/{index[name]}")
            raise

    def write_record(self, entry: str, record: dict[str, Any]) -> None:
        self.write(f"entries/{entry}.json", json.dumps(record).encode())
        self._held.add(f"entries/{entry}.json")

    def remove_record(self, entry: str) -> None:
        if (key := f"entries/{entry}.json") in self._held:
            self.remove(key)
            self._held.discard(key)

    def keep_only(self, entries: Iterable[str], objects: Iterable[str]) -> None:
        """Remove all other entries and objects. Records go first, so that none outlives its files."""
        kept = {f"entries/{name}.json" for name in entries} | {f"objects/{name}" for name in objects}
        unused = file_sizes(as_folder(self.url)).keys() - kept
        for part in ("entries/", "objects/"):
            each(self.remove, [key for key in unused if key.startswith(part)])
        self._held.difference_update(unused)
