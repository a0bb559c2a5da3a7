"""The record, in each folder of fetched files, of where they came from and what they are."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from mapcube.errors import InputError
from mapcube.io.files import is_url
from mapcube.io.store import UNFINISHED, read_json, write_json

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
            self.files = {name: own for name, own in listed if {*SHOWN, "holds"} <= own.keys()}

    def of(self, name: str) -> Origin | None:
        """If the file is as it was fetched."""
        own, path = self.files.get(name), self.folder / name
        return own if own and path.is_file() and _hash(path.read_bytes()) == own["sha256"] else None

    def keep(self, files: Mapping[str, tuple[bytes, Origin]]) -> None:
        """No file appears until all are whole and recorded. One that is as it was keeps its date."""
        today, drafts = datetime.now(UTC).date().isoformat(), []
        for name, (content, origin) in files.items():
            if (self.folder / name).exists() and name not in self.files:
                raise InputError(f"{self.folder / name}: {RECORD} does not list this file, so it is kept. Move it.")
            old, digest = self.of(name), _hash(content)
            fetched = old["fetched"] if old and old["sha256"] == digest else today
            if not old or old["sha256"] != digest:
                self.scratch.mkdir(parents=True, exist_ok=True)
                drafts.append(self.scratch / name)
                drafts[-1].write_bytes(content)
            self.files[name] = origin | {"fetched": fetched, "sha256": digest}
        write_json(self.folder / RECORD, dict(sorted(self.files.items())))
        for draft in drafts:
            draft.replace(self.folder / draft.name)
        with suppress(OSError):  # it may hold a download that is still to be resumed
            self.scratch.rmdir()


def origins_of(paths: Iterable[str]) -> dict[str, Origin]:
    """Of the files that are as they were fetched."""
    local = {path: Path(path) for path in paths if not is_url(path)}
    folders = {folder: Origins(folder) for folder in {own.parent for own in local.values()}}
    return {path: origin for path, own in local.items() if (origin := folders[own.parent].of(own.name))}


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
