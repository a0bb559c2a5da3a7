"""An input as it was hashed: what a worker is told of it, and how it gets to the bucket."""

import hashlib
import os
import posixpath
import re
import tempfile
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from mapcube.geo.threads import each
from mapcube.io import files
from mapcube.io.retries import from_store
from mapcube.messages import InputError
from mapcube.runtime.bucket import Bucket

Stamp = list[Any] | None

_VERSION_TAGS = ("ETag", "etag", "generation")  # by which object stores tell that content has changed


class HashedFile(NamedTuple):
    """One file of a data set."""

    path: str
    sha256: str
    stamp: Stamp


class Input(NamedTuple):
    """A data set. Without `copies`, a worker reads it at its own path."""

    members: tuple[HashedFile, ...]
    name: str = ""  # in a worker's folder for it
    copies: tuple[tuple[str, str], ...] = ()  # each member's name in that folder, and its object in the bucket


def stamp_of(path: str) -> Stamp:
    """What changes whenever a file does; None if nothing is known to."""
    try:
        if not files.is_url(path):
            stat = os.stat(path)
            return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino]
        system, name = files.locate(path)
        info = (
            from_store(path, lambda: system.info(name)) if path.startswith(files.OBJECT_STORES) else system.info(name)
        )
    except OSError:
        return None
    tags = [str(info[tag]) for tag in _VERSION_TAGS if info.get(tag)]
    return [info.get("size"), *tags] if tags else None


def content_hash(path: str) -> str:
    system, name = files.locate(path)
    try:
        with system.open(name, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error}). Check your permission to read it.") from error


def changed(paths: str) -> InputError:
    return InputError(f"{paths}: changed during the run. Run again when the inputs are complete.")


def in_bucket(path: str, members: Sequence[HashedFile], bucket: Bucket) -> Input:
    """Send a data set to the bucket. One on object storage stays there, where workers read only what they need."""
    if all(member.stamp and member.path.startswith(files.OBJECT_STORES) for member in members):
        return Input(tuple(members))
    name, *names = _side_by_side([path, *(member.path for member in members)])
    objects = each(lambda member: _upload(member, bucket), members)
    return Input(tuple(members), name, tuple(zip(names, objects, strict=True)))


def _upload(member: HashedFile, bucket: Bucket) -> str:
    system, key = files.locate(member.path)
    if member.stamp != stamp_of(member.path) and content_hash(member.path) != member.sha256:
        raise changed(member.path)
    if not files.is_url(member.path):
        bucket.add({(name := f"{member.sha256}-{system.size(key)}"): Path(key)})
        return name
    if held := bucket.with_hash(member.sha256):
        return held
    with tempfile.TemporaryDirectory(prefix="mapcube-") as scratch:
        system.get_file(key, str(copy := Path(scratch, "copy")))
        bucket.add({(name := f"{member.sha256}-{copy.stat().st_size}"): copy})
    return name


def _side_by_side(paths: Sequence[str]) -> list[str]:
    """Relative names that any system takes, and that lie to each other as the paths do."""
    whole = [posixpath.normpath(path) if files.is_url(path) else os.path.abspath(path) for path in paths]
    parts = [re.split(r"[\\/]+", re.sub(r'[:*?"<>|]', "_", path)) for path in whole]
    folders = zip(*(steps[:-1] for steps in parts), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
    return ["/".join(steps[shared:]) for steps in parts]
