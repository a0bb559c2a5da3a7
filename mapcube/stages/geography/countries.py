"""The units and people of a run without a map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pycountry

from mapcube import downloads
from mapcube.errors import Notes, listing
from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.io.tables.countries import Countries
from mapcube.stages.estimates import Census, Keys, Units
from mapcube.stages.geography.config import Denominators
from mapcube.stages.sections import COUNTRY
from mapcube.stages.sources import download, latest, own_table
from mapcube.stages.stage import ConfigPart, Reading, Stage
from mapcube.unit_frames import KEYS, as_array, as_frame, refuse


@dataclass(frozen=True)
class CountryTables(ConfigPart):
    denominators: list[Denominators]


class CountriesStage(Stage):
    name = "denominators"

    def read(self, reading: Reading, config: CountryTables) -> tuple[Census, Units, Keys]:
        census = _read_countries(config.denominators, reading.years, reading.notes)
        levels = census.hierarchy.levels
        return census, Units({COUNTRY: levels[0]}, COUNTRY, are_countries=True), Keys(levels, are_countries=True)


def _read_countries(sections: Sequence[Denominators], run_years: list[int], notes: Notes) -> Census:
    """Where two tables have a country and year, the later stands."""
    frames = []
    for section in sections:
        if section.format == "annex":
            frame = download(downloads.read_annex_estimates, section, notes)
        else:
            frame = own_table(section, Countries(section.names), notes, ["population_at_risk"], ["population"])
        frame = frame.reindex(columns=[*KEYS, "population", "population_at_risk"]).dropna(subset="population_at_risk")
        frame["population"] = frame["population"].fillna(frame["population_at_risk"])
        valid = frame["population_at_risk"].between(0, frame["population"])
        refuse(frame, ~valid, section.path, "population_at_risk must lie from 0 to the population; correct it")
        frames.append(frame)
    people = latest(frames, "denominators", notes)
    ids, years = sorted(set(people["unit_id"])), np.array(run_years)
    everybody, at_risk = (as_array(people, column, ids, years) for column in ("population", "population_at_risk"))
    paths = listing(section.path for section in sections)
    fault = "has no population at risk; add it in a further [[denominators]], or narrow `years`"
    refuse(as_frame(ids, years), np.isnan(at_risk).ravel(), paths, fault)
    known = {country.alpha_3: getattr(country, "common_name", country.name) for country in pycountry.countries}
    level = Level(COUNTRY, np.array(ids), np.array([known.get(unit, unit) for unit in ids]), np.arange(len(ids)))
    return Census(Hierarchy((level,)), everybody, at_risk, np.zeros(at_risk.shape, bool))
