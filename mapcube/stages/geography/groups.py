"""Groupings of top-level units, such as WHO regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapcube.geo.hierarchy import Level
from mapcube.io.tables.kinds.unit_years import read_unit_labels
from mapcube.messages import Note, Notes, listing
from mapcube.stages.geography.config import Group
from mapcube.stages.sources import unit_arguments
from mapcube.stages.stage import Reading, Stage
from mapcube.stages.units import Census, Units


@dataclass(frozen=True)
class Groups:
    labels: dict[str, list[str | None]]  # by grouping: each top-level unit's group


class GroupsStage(Stage):
    name, sections = "groups", {"groups": list[Group]}

    def read(self, reading: Reading, sections: Sequence[Group], units: Units) -> Groups:
        labels = {}
        if top := units.levels.get(units.top):
            for group in sections:
                with reading.problems.gathering():
                    given = unit_arguments(group, top, units.are_countries)
                    labels[group.name] = read_unit_labels(**given, label=group.label, notes=reading.notes)
        return Groups(labels)


def groupings(top: Level, labels: dict[str, list[str | None]], notes: Notes) -> list[Level]:
    """Each grouping of top-level units as a level of its own."""
    levels = []
    for name, of_unit in labels.items():
        group, ids = pd.factorize(pd.Series(of_unit, dtype=object), sort=True)
        levels.append(Level(name, np.array(ids, str), np.array(ids, str), top.spread(group, -1)))
        if len(ungrouped := np.flatnonzero(group < 0)):
            units = listing(map(top.label, ungrouped))
            notes.append(Note("In no group of '{name}', and so only in the total: {units}.", name=name, units=units))
    return levels


def regions_of(grouping: str | None, groups: Groups, census: Census) -> Mapping[str, str]:
    """Each unit's region in one of [[groups]]. A top-level unit in none is a region of its own."""
    top = census.keys.by_level[0]
    labels = dict(zip(top, groups.labels[grouping] if grouping else ["all"] * len(top), strict=True))
    return {unit: labels[country] or country for unit, country in census.countries.items()}
