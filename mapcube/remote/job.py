"""What every part of a country's download is given."""

from dataclasses import dataclass
from pathlib import Path

from mapcube.io.providers.origins import Origins
from mapcube.messages import InputError, Notes
from mapcube.remote.addresses import PublicSource
from mapcube.remote.web import Web
from mapcube.runtime.workers import Progress


@dataclass(frozen=True)
class FetchJob:
    country: str  # its ISO3 code
    years: list[int]
    folder: Path
    sources: dict[str, PublicSource]
    web: Web
    progress: Progress
    notes: Notes

    def origins(self, subfolder: str) -> Origins:
        found = Origins(self.folder / subfolder)
        if others := {origin.get("country", self.country) for origin in found.files.values()} - {self.country}:
            raise InputError(f"{found.folder}: holds the files of {min(others)}. Give each country its own folder.")
        return found
