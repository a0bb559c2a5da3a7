"""The [publish] section."""

from typing import Literal

from pydantic import Field

from mapcube.stages.sections import Section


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
