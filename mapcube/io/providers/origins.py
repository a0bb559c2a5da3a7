"""The record, in each folder of fetched files, of where they came from and what they are."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from mapcube.io.files import is_url
from mapcube.io.retries import when_free
from mapcube.io.store import UNFINISHED, read_json, write_json
from mapcube.messages import InputError

RECORD = "sources.json"
SHOWN = ("source", "address", "fetched", "sha256", "licence", "credit")
Origin = dict[str, Any]  # what is SHOWN; `holds`, the kind of file; and what `mapcube init` needs to know of that kind


class Origins:
    """Those of one folder, by the files' names."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.scratch = folder, folder / UNFINISHED
        self.files: dict[str, Origin] = {}
        with suppress(OSError, ValueError, AttributeError, TypeError):
            listed = read_json(folder / RECORD).items()
            self.files = {name: origin for name, origin in listed if {*SHOWN, "holds"} <= origin.keys()}

    def of(self, name: str) -> Origin | None:
        """If the file is as it was fetched."""
        origin, path = self.files.get(name), self.folder / name
        return origin if origin and path.is_file() and _hash(path.read_bytes()) == origin["sha256"] else None

    def keep(self, files: Mapping[str, tuple[bytes, Origin]], replacing: Iterable[str] = ()) -> None:
        """No file appears until all are whole and recorded. One that is as it was keeps its date.

        Files of `replacing` that are not among the new ones are removed, unless somebody has changed them.
        """
        today, changed = datetime.now(UTC).date().isoformat(), {}
        for name, (content, origin) in files.items():
            if (path := self.folder / name).exists() and name not in self.files:
                raise InputError(f"{path}: {RECORD} does not list this file, so it is kept. Move it.")
            old, new = self.of(name), {"fetched": today, "sha256": _hash(content)}
            if old and old["sha256"] == new["sha256"]:
                new["fetched"] = old["fetched"]
            else:
                changed[name] = content
                if path.exists():
                    path.open("ab").close()  # fails now, and not halfway, if Excel has it open
            self.files[name] = origin | new
        for name, content in changed.items():
            self.scratch.mkdir(parents=True, exist_ok=True)
            (self.scratch / name).write_bytes(content)
        for name in set(replacing) - set(files):
            if self.of(name):
                (self.folder / name).unlink()
            del self.files[name]
        write_json(self.folder / RECORD, dict(sorted(self.files.items())))
        for name in changed:
            when_free(self.folder / name, partial((self.scratch / name).replace, self.folder / name))
        with suppress(OSError):  # it may hold a download that is still to be resumed
            self.scratch.rmdir()


def origins_of(paths: Iterable[str]) -> dict[str, Origin]:
    """Of the files that are as they were fetched."""
    local = {path: Path(path) for path in paths if not is_url(path)}
    folders = {folder: Origins(folder) for folder in {file.parent for file in local.values()}}
    return {path: origin for path, file in local.items() if (origin := folders[file.parent].of(file.name))}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
