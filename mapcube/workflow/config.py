"""The config's schema: its top-level keys, and the sections that the stages bring."""

from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache
from typing import Any, Literal, get_origin

from pydantic import Field, create_model, model_validator

from mapcube.messages import Language, listing
from mapcube.stages.geography import Group, LevelSection
from mapcube.stages.sections import COUNTRY, Location, Section, Years
from mapcube.stages.stage import Stage
from mapcube.workflow.stages import STAGES


class Publish(Section):
    """What a run must meet to be published, and how long old runs are kept."""

    level_keys = ("change_level",)

    converged: Literal["map", "all", "none"] = "map"
    """The fits that must converge: the map's, with 90% of their members; those of every stage; or none."""
    allow_lost_cases: bool = False
    """Publish although exclusions remove over 5% of a level's reported cases, or the map gives a unit under 80% of its
    confirmed cases. What `surveillance.exclusions` lists is always allowed."""
    max_change: float | None = Field(None, ge=0)
    """The most that a unit's cases in a year may differ from the published run's, as a fraction of them."""
    change_level: str | None = None
    """The level that `max_change` watches; the first by default."""
    ignore_change_below: float = Field(10, ge=0)
    """A change of so many cases, or fewer, is always allowed."""
    keep: int | None = Field(None, ge=1)
    """After a run, remove all but so many of the newest runs. Without this or `keep_days`, all stay."""
    keep_days: float | None = Field(None, ge=0, le=100_000)
    """After a run, remove runs older than so many days. With `keep`, a run that either rule keeps stays."""


class Config(Section):
    """These come before the first section. A section that is absent is a stage that does not run."""

    output: Location | None = None
    """The folder to publish in."""
    cache: Location | None = None
    """The folder or bucket for finished stages, which every worker must reach; by default it lies in the output."""
    years: Years
    """The years to estimate."""
    members: int = Field(100, ge=1, le=10_000)
    """The draws that carry the uncertainty. A 95% interval needs at least 39."""
    seed: int = Field(1, ge=0)
    """Every random choice follows from it."""
    language: Language = "en"
    """The language of the report, the workbook and the warnings in them. The translations are model-written."""
    chunk_size: int = Field(256, ge=8, le=4096)
    """Pixels along a tile's side. It changes speed and memory, not results."""
    publish: Publish = Publish()
    """Checks before publishing, and the retention of old runs."""

    @model_validator(mode="before")
    @classmethod
    def _with_implied_sections(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {key: section for stage in STAGES for key, section in stage.implied(given).items()} | given

    @property
    def count_files(self) -> list[str]:
        return [section.path for _, section in self.sections() if section.holds_counts]  # type: ignore[attr-defined]

    def contradictions(self, running: Sequence[Stage]) -> Iterator[str]:
        """What is wrong with the names of levels and groups, which any section may use and which name tables."""
        sections = list(self.sections())
        levels = [section.name for _, section in sections if isinstance(section, LevelSection)] or [COUNTRY]
        for place, section in sections:
            for key in section.level_keys:
                if (level := getattr(section, key, None)) not in (None, *levels):
                    yield f'{place}.{key}: there is no level "{level}". Use one of {listing(levels)}'
        groups = [section.name for _, section in sections if isinstance(section, Group)]
        for place, section in sections:
            if section.grouping_key and (grouping := getattr(section, section.grouping_key)) not in (None, *groups):
                yield f'{place}.{section.grouping_key}: no [[groups]] is named "{grouping}". Add one'
        names = [name.lower() for name in (*levels, *groups)]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            yield f"levels and groups: the name {listing(repeated)} is used twice. Give each its own name"
        if taken := [name for name in names if is_table_of(running, name) or name in PLAIN_TABLES]:
            yield f"levels and groups: {listing(taken)} cannot name a table, since a stage writes one. Rename it"


# A reader of a run takes a table of one of these names for that stage's, so no level has one even if it does not run.
PLAIN_TABLES = {name for stage in STAGES for name in stage.tables if "*" not in name}


def is_table_of(stages: Sequence[Stage], name: str) -> bool:
    return any(fnmatchcase(name, pattern) for stage in stages for pattern in stage.tables)


def schema() -> type[Config]:
    """`Config`, with the sections of every stage."""
    return _schema(tuple(STAGES))


@cache
def _schema(stages: tuple[Stage, ...]) -> type[Config]:
    keys: dict[str, Any] = {}
    for key, section in (declared for stage in stages for declared in stage.sections.items()):
        if isinstance(section, Section):
            keys[key] = type(section), section
        elif holder := get_origin(section):
            keys[key] = section, holder()
        else:
            keys[key] = section | None, None
    return create_model("Config", __base__=Config, __doc__=Config.__doc__, **keys)
