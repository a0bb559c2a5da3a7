"""The server is asked apart from the stages, so that a dry run asks nothing, and the run's key is of the new files."""

from pathlib import Path

from mapcube.messages import InputError, Note, Notes
from mapcube.remote.dhis2.snapshot import Query, refresh, snapshot_of
from mapcube.remote.web import Progress, Say
from mapcube.stages.dhis2.config import Dhis2
from mapcube.stages.stage import Reading, Stage


def update_snapshot(
    section: Dhis2 | None, years: list[int], progress: Progress | None, say: Say | None = None, *, keep: bool = False
) -> Notes:
    """With `keep`, only if there is none that answers the section."""
    if not section or section.offline:
        return []
    query, folder = section.as_a(Query), Path(section.snapshot)
    if keep and snapshot_of(query, years, folder):
        return []
    try:
        return refresh(query, years, folder, progress, say)
    except OSError as error:
        place = error.filename2 or error.filename or folder
        raise InputError(f"{place}: cannot write here ({error.strerror}). Close it, or make room.") from error


class Dhis2Stage(Stage):
    name, reads_only_metadata = "dhis2", True

    def read(self, reading: Reading, section: Dhis2) -> None:
        if not (snapshot := snapshot_of(section.as_a(Query), reading.years, Path(section.snapshot))):
            raise InputError(
                f"{section.snapshot}: holds no snapshot of these years and of what [dhis2] asks for, or one that was "
                "edited. Run once with the server in reach, or remove [dhis2] to use the files as they are."
            )
        reading.notes += [Note.from_record(record) for record in snapshot["notes"]]
