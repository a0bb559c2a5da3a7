"""A worker's side of the cache and the inputs. It trusts no file that it has not checked against the run's hashes."""

import json
import re
import secrets
import shutil
import socket
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from html import escape
from pathlib import Path
from typing import NamedTuple

from mapcube.geo.threads import each
from mapcube.io import files, task_files
from mapcube.messages import InputError, RunFailed
from mapcube.runtime.bucket import Damaged, Index, Objects, name_of
from mapcube.runtime.inputs import Input, Stamp, content_hash, stamp_of
from mapcube.runtime.threads import this_worker

MARK = ".run-"  # and the run's token: a file by which a worker tells the cache's folder from a copy of it


class Shared(NamedTuple):
    """What a task is told of its run's files."""

    run: str
    cache: str  # a folder, or the bucket's URL
    unfinished: dict[str, Index | str]  # for each folder that has no record in the bucket yet: its index, or its object
    inputs: dict[str, Input]

    @property
    def root(self) -> Path:
        """Stands for a bucket in a task's paths. It is on no disk, so a read that goes round the store fails."""
        return Path("/mapcube-bucket", self.run)


class _Checked:
    """What one worker has fetched or hashed in one run. Its folder goes when it does."""

    def __init__(self, shared: Shared) -> None:
        if not files.is_url(shared.cache) and not Path(shared.cache, MARK + shared.run).exists():
            raise RunFailed(
                f"Worker {this_worker().address} joined without the folder {shared.cache} of this machine. Mount it "
                "there at the same path, or set `cache` to a bucket."
            )
        self.run, self._cache = shared.run, shared.cache
        self.stamps: dict[str, Stamp] = {}  # of each file, when its content was known to be right
        self.listed: set[str] = set()  # the inputs that have the right files
        self.indexes: dict[str, Index] = {}
        self.in_bucket: set[str] = set()
        self._locks = defaultdict[Path, threading.Lock](threading.Lock)
        self.folder = Path(this_worker().local_directory, f"mapcube-{secrets.token_hex(4)}")
        self.remove = weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    @cached_property
    def objects(self) -> Objects:
        return Objects(self._cache)

    def kept(self, path: Path, make: Callable[[Path], object]) -> Path:
        """A private copy, made again if anything has touched it."""
        with self._locks[path]:
            if (stamp := stamp_of(str(path))) is None or stamp != self.stamps.get(str(path)):
                path.parent.mkdir(parents=True, exist_ok=True)
                make(path)
                self.stamps[str(path)] = stamp_of(str(path))
        return path

    def fetched(self, name: str) -> Path:
        path = self.kept(self.folder / name, partial(self.objects.get, name))
        self.in_bucket.add(name)
        return path


_CHECKED: dict[tuple[str, str], _Checked] = {}  # by worker and cache; the lock lets one run at a time use a cache
_LOCK = threading.Lock()


def forget(run: str) -> None:
    with _LOCK:
        for key in [key for key, checked in _CHECKED.items() if checked.run == run]:
            _CHECKED.pop(key).remove()


class WorkerFiles:
    """Those of one task; see `io.task_files`."""

    def __init__(self, shared: Shared) -> None:
        self._shared, key = shared, (this_worker().address, shared.cache)
        with _LOCK:
            if key not in _CHECKED or _CHECKED[key].run != shared.run:
                _CHECKED[key] = _Checked(shared)
            self._checked = _CHECKED[key]
        self.written: Index = {}
        self._opened: dict[str, str] = {}
        self._stamps: dict[str, tuple[str, Stamp]] = {}  # the input that each file read is part of, and its stamp

    @contextmanager
    def serving(self) -> Iterator[None]:
        """What the task wrote is sent only if what it read has stayed the same throughout."""
        token = task_files.CURRENT.set(self)
        try:
            yield
        finally:
            task_files.CURRENT.reset(token)
            for file, (path, stamp) in self._stamps.items():
                if stamp_of(file) != stamp:
                    raise _differs(path, "it changed during the run")
        checked = self._checked
        unsent = set(self.written.values()) - checked.in_bucket
        each(lambda name: checked.objects.put(name, checked.folder / name), unsent)
        checked.in_bucket |= unsent

    def holds(self, path: Path) -> bool:
        return isinstance(path, Path) and path.is_relative_to(self._shared.root)

    def exists(self, path: Path) -> bool:
        return self._object(path) is not None

    def fetch(self, path: Path) -> Path:
        if (name := self._object(path)) is None:
            raise FileNotFoundError(f"{path} is no file of the cache")
        return self._checked.fetched(name)

    def write(self, path: Path, content: bytes) -> None:
        name = self.written[path.relative_to(self._shared.root).as_posix()] = name_of(content)
        self._checked.kept(self._checked.folder / name, lambda copy: copy.write_bytes(content))

    def input(self, path: str) -> str:
        if path not in self._opened:
            if (given := self._shared.inputs.get(path)) is None:
                raise LookupError(f"{path} was not hashed. The stage that reads it must add it to `Reading.files`.")
            self._opened[path] = self._copy(path, given) if given.copies else self._in_place(path, given)
        return self._opened[path]

    def _object(self, path: Path) -> str | None:
        entry, _, inside = (whole := path.relative_to(self._shared.root).as_posix()).partition("/")
        checked, unfinished = self._checked, self._shared.unfinished.get(entry)
        if isinstance(unfinished, dict):
            return self.written.get(whole) or unfinished.get(inside)
        if (key := unfinished or entry) not in checked.indexes:
            checked.indexes[key] = json.loads(checked.fetched(key).read_bytes()) if unfinished else self._index(entry)
        return self.written.get(whole) or checked.indexes[key].get(inside)

    def _index(self, entry: str) -> Index:
        try:
            return self._checked.objects.record(entry)["files"]
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            raise Damaged(f"{self._shared.cache}/entries/{entry}.json") from None

    def _in_place(self, path: str, given: Input) -> str:
        checked = self._checked
        try:
            if path not in checked.listed and files.members(path) != [member.path for member in given.members]:
                raise InputError("other files lie in it or beside it")
            checked.listed.add(path)
            for file, sha256, hashed in given.members:
                stamp = stamp_of(file)
                is_known = (stamp is not None and stamp == hashed) or checked.stamps.get(file, []) == stamp
                if not is_known and content_hash(file) != sha256:
                    raise InputError("it is another version, or it changed during the run")
                checked.stamps[file], self._stamps[file] = stamp, (path, stamp)
        except InputError as error:
            raise _differs(path, str(error).removeprefix(f"{path}: ").split(". ")[0]) from None
        return path

    def _copy(self, path: str, given: Input) -> str:
        checked = self._checked
        folder = checked.folder / name_of(path.encode(errors="replace"))[:16]
        copies = {member.path: folder / name for member, (name, _) in zip(given.members, given.copies, strict=True)}
        objects = {folder / name: object_name for name, object_name in given.copies}

        def make(copy: Path) -> None:
            checked.objects.get(objects[copy], copy)
            if copy.suffix.lower() == ".vrt":
                _point_to_copies(copy, copies)

        for copy in each(lambda copy: checked.kept(copy, make), objects):
            self._stamps[str(copy)] = path, checked.stamps[str(copy)]
        if path not in checked.listed:
            _require_within(folder, folder / given.name, path)
            checked.listed.add(path)
        return str(folder / given.name)


def _point_to_copies(vrt: Path, copies: dict[str, Path]) -> None:
    """Rewrite the sources of a VRT, which may name them by their paths on the command's machine."""
    places = {
        escape(path, quote=False).encode(): escape(str(copy), quote=False).encode() for path, copy in copies.items()
    }
    source = rb'(<Source\w+[^>]*>\s*(?:\w+:")?)([^<"]+?)(?=\s*<|":)'
    vrt.write_bytes(re.sub(source, lambda found: found[1] + places.get(found[2], found[2]), vrt.read_bytes()))


def _require_within(folder: Path, copy: Path, path: str) -> None:
    """Refuse a VRT with a source that was not copied. GDAL follows one under /vsi too, which is not hashed."""
    if copy.suffix.lower() != ".vrt":
        return
    members = [Path(member) for member in files.members(str(copy))]
    vrts = [member for member in members if member.suffix.lower() == ".vrt"]
    is_virtual = any(re.search(rb'[>"]\s*/vsi', vrt.read_bytes()) for vrt in vrts)
    if is_virtual or not all(member.is_relative_to(folder) for member in members):
        raise InputError(f"{path}: some of its sources cannot be sent to the workers. Build the VRT from plain files.")


def _differs(path: str, how: str) -> InputError:
    return InputError(
        f"{path}: on worker {this_worker().address} ({socket.gethostname()}) it is not what this machine hashed: "
        f"{how}. Give every worker the same file, or set `cache` to a bucket, from which they then get it."
    )
