"""Where a run is published, and where it is made."""

import os
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_path

from mapcube.io.folders import as_folder, is_remote
from mapcube.messages.redaction import redact
from mapcube.runs.format import RUNS
from mapcube.runtime.cache import Cache, digest


@dataclass(frozen=True)
class Output:
    """`root` may be on object storage. `cache` and `drafts` are folders that every worker shares.

    With a `bucket`, the workers share only that, and `cache` holds this machine's copy of it.
    """

    root: Path
    cache: Path
    bucket: Path | None = None

    @classmethod
    def at(cls, output: str | os.PathLike[str], cache: str | None = None) -> "Output":
        root = as_folder(output)
        if not cache and not is_remote(root):
            return cls(root, root / "cache")
        part = _part(as_folder(cache) if cache else user_cache_path("mapcube"), root)
        return cls(root, _part(user_cache_path("mapcube"), part), part) if is_remote(part) else cls(root, part)

    def open_cache(self, dry: bool = False) -> Cache:
        return Cache(self.cache, dry, str(self.bucket) if self.bucket else None)

    @property
    def drafts(self) -> Path:
        """On the output's own disk if it has one, so that a draft becomes a run by being renamed."""
        return (self.cache if is_remote(self.root) else self.root) / RUNS


def _part(cache: Path, owner: Path) -> Path:
    """Each owner has a part of a cache to itself, and prunes it."""
    return cache / digest(redact(str(owner)))[:12]
