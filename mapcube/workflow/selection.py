"""Which stages a config runs, and what it lacks. Both follow from the stages' signatures."""

from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any, NamedTuple, get_origin

from mapcube.messages import listing
from mapcube.stages.stage import Context, Fetching, Outlook, Reading, Stage
from mapcube.workflow.config import Config
from mapcube.workflow.signatures import Kind, arguments_of, given_by, is_part, required_by, sections_of
from mapcube.workflow.stages import STAGES

# Plain types are the top-level keys, such as `years`, in a `ConfigPart`.
_ALWAYS_GIVEN = (Outlook, Fetching, Reading, Context, int, list[int], list[str])


class _Way(NamedTuple):
    """What would let a stage run."""

    keys: frozenset[str] = frozenset()  # to add to the config
    obstacle: str = ""  # to remove


class Selection:
    """A stage runs if the config and the earlier stages that run give all that it requires, and it has no obstacle."""

    def __init__(self, config: Config) -> None:
        self.config, self.stages = config, list[Stage]()
        self.outlook = Outlook(frozenset(key for key in config.model_fields_set if getattr(config, key)))
        self._kinds = sections_of(STAGES)
        self._keys = {kind: key for key, kind in self._kinds.items()}
        self._ways: dict[Stage, list[_Way]] = {}  # of the stages that do not run
        for stage in STAGES:
            if (ways := self._ways_to_run(stage)) == [_Way()]:
                self.stages.append(stage)
                self.outlook = Outlook(self.outlook.sections, self.outlook.results.union(given_by(stage)))
            else:
                self._ways[stage] = ways

    def known(self, kind: Kind) -> Any:
        """A section, a `ConfigPart` or the `Outlook`: what is known before anything is read. Otherwise None."""
        if is_part(kind):
            fields = arguments_of(kind).items()
            return kind(**{name: getattr(self.config, name, self.known(need.kind)) for name, need in fields})
        if kind in self._keys:
            return getattr(self.config, self._keys[kind])
        return self.outlook if kind is Outlook else None

    def lacking(self) -> Iterator[str]:
        """Each section that is given must have a stage that runs, and the run must publish something."""
        wishes: dict[str, list[_Way]] = {}
        asked = [stage for stage in STAGES if self.outlook.sections & stage.sections.keys()]
        for key in (key for key in self._kinds if key in self.outlook.sections):
            owners = [stage for stage in asked if key in stage.sections]
            if not set(owners) & set(self.stages):
                ways = self._ways_to_use(owners)
                if obstacle := ways[0].obstacle:
                    yield f"{key}: {obstacle}, or remove `{key}`"
                else:
                    wishes[f"[[{key}]]" if get_origin(self._kinds[key]) is list else f"[{key}]"] = ways
        if not any(stage.tables for stage in (*self.stages, *asked)):
            wishes["a map"] = self._ways_to_use([stage for stage in STAGES if stage.by_default])
        fewest = min(_together(wishes.values()), key=lambda way: len(way.keys)).keys
        for key in (key for key in self._kinds if key in fewest):
            wish = next(wish for wish, ways in wishes.items() if any(key in way.keys <= fewest for way in ways))
            has_choice = any(key not in way.keys for way in wishes[wish])
            otherwise = "".join(stage.otherwise for stage in STAGES if key in stage.sections and has_choice)
            yield f"{key}: this key is required for {wish}. Add it{otherwise}"

    def contradictions(self) -> Iterator[str]:
        yield from self.config.contradictions(self.stages)
        for stage in self.stages:
            if hasattr(stage, "contradictions"):
                yield from self._ask(stage.contradictions)

    def _ask(self, method: Callable[..., Any]) -> Any:
        return method(**{name: self.known(need.kind) for name, need in arguments_of(method).items()})

    def _ways_to_run(self, stage: Stage) -> list[_Way]:
        needs = {kind: self._ways_to_get(kind) for kind in required_by(stage)}
        if unmet := [kind.__name__ for kind, ways in needs.items() if not ways]:
            raise TypeError(f"Stage '{stage.name}' needs {listing(unmet)}, which no earlier stage gives.")
        ways = _together(needs.values())
        if hasattr(stage, "obstacle"):
            asked = arguments_of(stage.obstacle).values()
            can_tell = all(need.is_optional or self.known(need.kind) is not None for need in asked)
            if can_tell and (obstacle := self._ask(stage.obstacle)):
                return [way._replace(obstacle=obstacle) for way in ways]
        return ways

    def _ways_to_get(self, kind: Kind) -> list[_Way]:
        if kind in self._keys:
            return [_Way() if self.known(kind) else _Way(frozenset([self._keys[kind]]))]
        if kind in self.outlook or kind in _ALWAYS_GIVEN:
            return [_Way()]
        return [way for stage, ways in self._ways.items() if kind in given_by(stage) for way in ways]

    def _ways_to_use(self, stages: list[Stage]) -> list[_Way]:
        """The ways to run one of these that have no obstacle, if any do.

        They are those of the first such stage, unless a later one is asked for by all of its sections.
        """
        for stage in sorted(stages, key=lambda stage: not stage.sections.keys() <= self.outlook.sections):
            if ways := [way for way in self._ways[stage] if not way.obstacle]:
                return ways
        return self._ways[stages[0]]


def _together(needs: Iterable[list[_Way]]) -> list[_Way]:
    """The ways to meet all the needs, each of which has its ways."""
    ways = [_Way()]
    for choices in needs:
        pairs = product(ways, choices)
        ways = _shortest(_Way(way.keys | more.keys, way.obstacle or more.obstacle) for way, more in pairs)
    return ways


def _shortest(ways: Iterable[_Way]) -> list[_Way]:
    """Without those that ask for all that another does, and more."""
    ways = list(dict.fromkeys(ways))

    def outdoes(way: _Way, other: _Way) -> bool:
        return way != other and way.keys <= other.keys and way.obstacle in ("", other.obstacle)

    return [way for way in ways if not any(outdoes(other, way) for other in ways)]
