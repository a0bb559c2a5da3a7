"""Where a run is published, and where it is made."""

import os
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_cache_path

from mapcube.errors import InputError
from mapcube.io.folders import as_folder, is_remote
from mapcube.redaction import redact
from mapcube.runs.format import RUNS
from mapcube.runtime.cache import digest


@dataclass(frozen=True)
class Output:
    """`root` may be on object storage. `cache` and `drafts` are folders that every worker shares."""

    root: Path
    cache: Path

    @classmethod
    def at(cls, output: str | os.PathLike[str], cache: str | None = None) -> "Output":
        root = as_folder(output)
        if cache and is_remote(cache):
            raise InputError(f"cache: {cache} is a URL. Give a folder that this machine and every worker share.")
        if not cache and not is_remote(root):
            return cls(root, root / "cache")
        shared = Path(cache) if cache else user_cache_path("mapcube")
        return cls(root, shared / digest(redact(str(root)))[:12])  # a part for each output, which prunes its own

    @property
    def drafts(self) -> Path:
        """On the output's own disk if it has one, so that a draft becomes a run by being renamed."""
        return (self.cache if is_remote(self.root) else self.root) / RUNS
