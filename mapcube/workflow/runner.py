"""A run from start to finish."""

import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mapcube.geo.grid import Grid
from mapcube.io.folders import as_folder, is_remote
from mapcube.kernels import devices
from mapcube.kernels.devices import Device
from mapcube.messages import InputError, Notes, Problems, RunFailed
from mapcube.runs import history
from mapcube.runs.format import RUNS, require_known_format
from mapcube.runtime.cache import Cache
from mapcube.runtime.cluster import Cluster, dashboard
from mapcube.runtime.journal import Journal
from mapcube.runtime.locks import locked
from mapcube.runtime.tasks import one_blas_thread
from mapcube.runtime.threads import Threads
from mapcube.runtime.workers import Progress, Workers
from mapcube.stages.stage import Fetching
from mapcube.stages.units import Keys
from mapcube.workflow import publishing
from mapcube.workflow.config import Config
from mapcube.workflow.config_file import load_config
from mapcube.workflow.destination import Output
from mapcube.workflow.fingerprint import run_key, table_files
from mapcube.workflow.preflight import check_cluster
from mapcube.workflow.publishing import Report
from mapcube.workflow.sequence import StageSequence
from mapcube.workflow.small_runs import FEW_VALUES, is_one_plain_map
from mapcube.workflow.writing import remove_drafts

if TYPE_CHECKING:
    from distributed import Client

Place = str | os.PathLike[str]
Key = Callable[[], str]  # of all the inputs that have been hashed so far


@dataclass(frozen=True)
class RunOutcome:
    """`state` is "published", "unchanged" or "withdrawn"; `folder` is that of the run that is now published."""

    state: str
    folder: Path
    warnings: Notes = field(default_factory=list)  # of what came after its manifest was written


@dataclass(frozen=True)
class _Options:
    cluster: Cluster
    device: Device
    progress: Progress | None
    report: Report | None
    say: Callable[[str], None] | None
    offline: bool


def execute(
    config_path: Place,
    cluster: Cluster,
    output: Place | None,
    device: Device,
    progress: Progress | None = None,
    report: Report | None = None,
    overrides: Mapping[str, Any] | None = None,
    say: Callable[[str], None] | None = None,
    offline: bool = False,
) -> RunOutcome:
    if device not in ("auto", "cpu", "gpu"):
        raise InputError(f'device: "{device}" is not a device. Use "auto", "cpu" or "gpu".')
    if device == "gpu" and cluster == Cluster():
        cluster = Cluster(workers=devices.gpu_count() or 1)
    config = _load(config_path, output, overrides)
    place = output_of(config_path, config, output)
    journal = Journal(place.root, str(as_folder(config_path)))
    with ExitStack() as stack:
        try:
            confirm_lock = stack.enter_context(locked(place.root))
        except InputError:
            with journal.recording():
                raise
        with journal.recording():
            journal.take_over()
            if place.bucket and not is_remote(place.root):  # another machine may have an output of the same name
                confirm_lock = stack.enter_context(locked(place.bucket))
            options = _Options(cluster, device, progress, report, say, offline)
            outcome = _attempt(config, place, journal, options, confirm_lock)
            journal.status |= {"state": outcome.state, "run": f"{RUNS}/{outcome.folder.name}"}
            _prune(config, place, journal, outcome.warnings)
            journal.status["warnings"] += outcome.warnings
    return outcome


def check(config_path: Place, progress: Progress | None = None) -> Notes:
    """Do all that comes before the fits, in a scratch folder. Raises every problem found; returns the warnings."""
    sequence = StageSequence(load_config(config_path))
    of_server = sequence.fetch(Fetching(sequence.config.years, progress, only_if_absent=True))
    sequence.read()
    sequence.reading.notes += of_server
    if sequence.get(Keys):
        with tempfile.TemporaryDirectory(prefix="mapcube-check-") as scratch, Threads() as client:
            sequence.run(sequence.context(Cache(Path(scratch)), Workers(client, progress), checking=True))
    sequence.reading.problems.raise_any()
    return list(dict.fromkeys(sequence.reading.notes))


def read_inputs(config_path: Place) -> StageSequence:
    """With every stage's inputs read, and nothing run."""
    sequence = StageSequence(load_config(config_path))
    sequence.read()
    return sequence


def stage_names(config_path: Place) -> list[str]:
    return StageSequence(load_config(config_path)).running


def output_of(config_path: Place, config: Config, output: Place | None) -> Output:
    if not (chosen := output or config.output):
        raise InputError(f"{config_path}: it does not say where to write. Add `output`, or give --output.")
    return Output.at(chosen, config.cache)


def read_unless_done(
    sequence: StageSequence, cache: Cache, output: Path, meanwhile: Callable[[], object] | None = None
) -> RunOutcome | Key:
    """Reads the inputs and gives the run's key, or gives the outcome if there is no need to run.

    Tables are hashed before they are read, so that a change meanwhile is noticed, and so that an unchanged run need
    not read them. Only a later stage that has rasters of its own must be read for the key to be whole.
    `meanwhile` is called before the long part of the reading, unless a problem is known by then.
    """
    reading, unhashed = sequence.reading, Problems()
    reading.cache = cache
    sequence.read(only_metadata=True)
    key = partial(run_key, sequence.config, sequence.get(Grid), cache)
    with unhashed.gathering():
        cache.hash_inputs([*table_files(sequence.config), *sorted(reading.files)])
        if not reading.problems.found and (outcome := _standing(output, key())):
            return outcome
        if meanwhile and not reading.problems.found:
            meanwhile()
    sequence.read()
    reading.problems.raise_any()  # first, since the readers explain a fault better
    unhashed.raise_any()
    cache.hash_inputs(sorted(reading.files))
    return _standing(output, key()) or key


def _standing(output: Path, key: str) -> RunOutcome | None:
    if current := history.published(output):
        require_known_format(current.folder, current.manifest)  # an old installation must not replace a newer one's run
        is_withdrawn = key in history.withdrawn(output)
        if (is_withdrawn or current.manifest.get("key") == key) and current.is_whole:
            return RunOutcome("withdrawn" if is_withdrawn else "unchanged", current.folder)
    return None


def _load(config_path: Place, output: Place | None, overrides: Mapping[str, Any] | None) -> Config:
    """A bad config leaves its reason in an output that is named apart from it."""
    try:
        return load_config(config_path, overrides)
    except InputError as error:
        if output is not None:
            journal = Journal(root := Output.at(output).root, str(as_folder(config_path)))
            with suppress(InputError), locked(root), journal.recording():
                journal.take_over()
                raise
        raise error


def _attempt(
    config: Config, output: Output, journal: Journal, options: _Options, confirm_lock: Callable[[], None]
) -> RunOutcome:

    def say(text: str) -> None:
        journal.log(text)
        if options.say:
            options.say(text)

    journal.enter("inputs")
    cache, notes = output.open_cache(), journal.status["warnings"]
    sequence = StageSequence(config, notes)
    of_server = [] if options.offline else sequence.fetch(Fetching(config.years, options.progress, say))
    notes += of_server
    with ExitStack() as stack:
        cluster = options.cluster
        start_once = lru_cache(lambda: stack.enter_context(cluster.starting()))
        is_plain = is_one_plain_map(config.model_dump(exclude_unset=True))
        may_do_without = cluster == Cluster() and not output.bucket and is_plain
        meanwhile = start_once if cluster.is_own and not may_do_without else None
        key = read_unless_done(sequence, cache, output.root, meanwhile)
        cache.remember_hashes()
        if isinstance(key, RunOutcome):
            notes.clear()
            key.warnings.extend(of_server)
            return key
        output.drafts.mkdir(exist_ok=True)
        remove_drafts(output.drafts)
        if is_remote(output.root):
            history.remove_unfinished_uploads(output.root)
        journal.enter("cluster")
        inputs = sorted(set(sequence.reading.files))
        client: Client | Threads
        if may_do_without and _is_small(sequence):
            client = stack.enter_context(Threads())
        else:
            wait_for_client = start_once() if cluster.is_own else partial(stack.enter_context, cluster.connected())
            client = wait_for_client()
            if not cluster.is_own or options.device == "gpu" or output.bucket:
                notes += check_cluster(client, output, inputs, options.device)
            if address := dashboard(client):
                say(f"Dask's dashboard: {address}")
        cache.share_inputs(inputs)
        workers = Workers(client, options.progress, cache, devices.watched)
        context = sequence.context(cache, workers, device=options.device, journal=journal)
        with workers.supervised(), one_blas_thread():
            try:
                sequence.run(context)
            except InputError:
                cache.require_unchanged_inputs()  # which would explain it
                raise
            devices.tell_fallbacks(workers.seen, notes, say)
            # Were a stage to read a file that the first key left out, no later run would match this one.
            run = publishing.store_run(config, context, output, journal.name, sequence.outputs, key(), options.report)
    journal.status["run"] = f"{RUNS}/{run.name}"
    confirm_lock()
    cache.keep_only_used()
    outcome = RunOutcome("published", run.folder)
    publishing.publish(output, run, outcome.warnings)
    return outcome


def _is_small(sequence: StageSequence) -> bool:
    """Whether one map of its grid takes less time than processes would save."""
    grid = sequence.get(Grid)
    return grid is not None and grid.rows * grid.columns * max(sequence.config.members, 100) <= FEW_VALUES


def _prune(config: Config, output: Output, journal: Journal, notes: Notes) -> None:
    """The run is published by now, whatever happens here."""
    try:
        for run in history.prune(output.root, config.publish.keep, config.publish.keep_days, notes):
            journal.log(f"pruned {run.name}")
    except (OSError, RunFailed) as error:
        notes.append(f"Old runs could not be pruned: {error}")
