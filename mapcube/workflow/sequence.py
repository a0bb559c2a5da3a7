"""Take a config's stages through reading and running, and hand each what its signature names."""

from collections.abc import Callable
from types import NoneType
from typing import Any, TypeVar, get_args, get_type_hints

from mapcube.messages import InputError, Notes, listing
from mapcube.runtime.cache import Cache
from mapcube.runtime.workers import Workers
from mapcube.stages.sections import Section
from mapcube.stages.stage import ConfigPart, Context, Outputs, Reading, Stage
from mapcube.workflow.config import Config
from mapcube.workflow.stages import STAGES

_T = TypeVar("_T")


class StageSequence:
    """The stages that a config turns on, and what they have given so far."""

    def __init__(self, config: Config, notes: Notes | None = None) -> None:
        self.config, self.outputs = config, Outputs()
        self.reading = Reading(config.years, notes=[] if notes is None else notes)
        self.stages = [stage for stage in STAGES if _is_on(stage, config)]
        self.from_cache: set[str] = set()  # the stages that keep their work there
        self._unread = list(self.stages)
        self._given: dict[type, Any] = {type(own): own for _, own in config if isinstance(own, Section)}
        self._given[Reading] = self.reading

    @property
    def running(self) -> list[str]:
        """The names of the stages that do more than read."""
        return [stage.name for stage in self.stages if hasattr(stage, "run")]

    def get(self, kind: type[_T]) -> _T | None:
        return self.config.part(kind) if issubclass(kind, ConfigPart) else self._given.get(kind)

    def contradictions(self) -> list[str]:
        methods = [stage.contradictions for stage in self.stages if hasattr(stage, "contradictions")]
        return [found for method in methods for found in method(**self._arguments(method))]

    def read(self, only_metadata: bool = False) -> None:
        """Each problem is gathered in `reading`, so that none hides another."""
        for stage in [own for own in self._unread if own.reads_only_metadata or not only_metadata]:
            self._unread.remove(stage)
            if hasattr(stage, "read") and self._is_ready(stage, stage.read, may_wait=bool(self.reading.problems.found)):
                with self.reading.problems.gathering():
                    self._call(stage.read)

    def context(self, cache: Cache, workers: Workers, **options: Any) -> Context:
        config, options = self.config, options | {"notes": self.reading.notes, "problems": self.reading.problems}
        return Context(config.years, config.members, config.seed, config.chunk_size, cache, workers, **options)

    def run(self, context: Context) -> None:
        """When the context is `checking`, only the stages that are `in_check`."""
        self._given[Context], problems = context, context.problems
        wanted = [own for own in self.stages if hasattr(own, "run") and (own.in_check or not context.checking)]
        for done, stage in enumerate(wanted):
            context.workers.progress("Stages", done, len(wanted))
            method, entries = stage.run, context.cache.entries_used
            if not stage.despite_problems:
                problems.raise_any()
            if self._is_ready(stage, method, may_wait=bool(problems.found)):
                with problems.gathering(), context.timed(stage.name):
                    self._call(method)
            if context.cache.entries_used > entries:
                self.from_cache.add(stage.name)
        problems.raise_any()
        context.workers.progress("Stages", len(wanted), len(wanted))

    def _is_ready(self, stage: Stage, method: Callable[..., Any], may_wait: bool) -> bool:
        """What a stage needs may be missing only because of a problem that is already known."""
        lacking = [
            kind.__name__ for kind, optional in _needs(method).values() if not optional and self.get(kind) is None
        ]
        if lacking and not may_wait:
            raise TypeError(f"Stage '{stage.name}' needs {listing(lacking)}, which no earlier stage has given.")
        return not lacking

    def _arguments(self, method: Callable[..., Any]) -> dict[str, Any]:
        return {name: self.get(kind) for name, (kind, _) in _needs(method).items()}

    def _call(self, method: Callable[..., Any]) -> None:
        given = method(**self._arguments(method))
        for own in given if isinstance(given, tuple) else [given]:
            if isinstance(own, Outputs):
                self.outputs = _joined(self.outputs, own)
            elif own is not None:
                self._given[type(own)] = own


def _is_on(stage: Stage, config: Config) -> bool:
    value: Any = config
    for key in (stage.when or stage.name).split("."):
        value = value and getattr(value, key)
    return bool(value)


def _needs(method: Callable[..., Any]) -> dict[str, tuple[type, bool]]:
    """Each argument's class, and whether it may be None."""
    hints = {name: get_args(hint) or (hint,) for name, hint in get_type_hints(method).items() if name != "return"}
    return {name: (kinds[0], NoneType in kinds) for name, kinds in hints.items()}


def _joined(old: Outputs, new: Outputs) -> Outputs:
    if twice := sorted({name.lower() for name in old.tables} & {name.lower() for name in new.tables}):
        raise InputError(f"levels and groups: a stage writes a table named {listing(twice)}. Choose another name.")
    tables = {**new.tables, **old.tables} if new.leading else {**old.tables, **new.tables}
    return Outputs(tables, False, [*old.cached, *new.cached], [*old.writers, *new.writers], [*old.checks, *new.checks])
