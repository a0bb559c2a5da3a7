"""A country's public data, in a folder that `mapcube init` understands."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pycountry
import shapely

from mapcube.io.boundaries.formats import is_boundary_file, read_features
from mapcube.io.files import ChoiceNeeded
from mapcube.messages import InputError, RunFailed
from mapcube.remote.boundaries import fetch_boundaries
from mapcube.remote.job import FetchJob
from mapcube.remote.rasters import fetch_elevation, fetch_population, fetch_rain
from mapcube.runtime.journal import STATUS
from mapcube.runtime.locks import locked


def country_code(given: str) -> str:
    """
    >>> country_code("sle"), country_code("Sierra Leone")
    ('SLE', 'SLE')
    """
    try:
        return str(pycountry.countries.lookup(given.strip()).alpha_3)
    except LookupError:
        raise InputError(f'"{given}" is not a country. Give its three-letter ISO code, such as SLE.') from None


def fetch_country(job: FetchJob, boundaries: str | None, deepest: int, skip: Collection[str]) -> None:
    """Fetch from each source, even if another fails. `boundaries` names a source that must be used."""
    faults: list[InputError | RunFailed] = []

    @contextmanager
    def going_on() -> Iterator[None]:
        try:
            yield
        except (InputError, RunFailed) as error:
            faults.append(error)
        except OSError as error:
            place = error.filename or job.folder
            faults.append(RunFailed(f"{place}: cannot write here ({error.strerror}). Close it, or make room."))

    with locked(job.folder):
        job.origins("population")  # refuses the folder of another country
        if "boundaries" not in skip:
            with going_on():
                if not boundaries and (present := next(_users_boundaries(job), None)):
                    job.web.say(f"Fetching no boundaries, since the folder has {present.relative_to(job.folder)}.")
                else:
                    held = {origin["source"] for origin in job.origins("boundaries").files.values()}
                    usual = "hdx" if held == {job.sources["hdx"].source} else "geoboundaries"
                    fetch_boundaries(job, boundaries or usual, deepest)
        with going_on():
            extent = fetch_population(job)
            for name, fetch in (("rain", fetch_rain), ("elevation", fetch_elevation)):
                if name not in skip:
                    with going_on():
                        fetch(job, extent)
    if faults:
        kind = InputError if all(isinstance(fault, InputError) for fault in faults) else RunFailed
        raise kind(
            *(problem for fault in faults for problem in fault.problems), "What has arrived is kept for the next try."
        )


def _users_boundaries(job: FetchJob) -> Iterator[Path]:
    fetched = {job.folder / "boundaries" / name for name in job.origins("boundaries").files}
    for folder, inner, names in os.walk(job.folder):
        inner[:] = sorted(name for name in inner if name[0] != "." and not Path(folder, name, STATUS).exists())
        for path in sorted({Path(folder, name) for name in names} - fetched):
            with suppress(InputError):
                if is_boundary_file(str(path)) and _has_polygons(str(path)):
                    yield path


def _has_polygons(path: str, layer: str | None = None) -> bool:
    try:
        return bool((shapely.get_dimensions(read_features(path, layer, [], geometry=True).shapes) == 2).any())
    except ChoiceNeeded as error:
        return not layer and any(_has_polygons(path, choice) for choice in error.choices)
