"""Read the tables and downloads of the table stages into tidy frames whose `unit_id` is a key."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pycountry

from mapcube import downloads
from mapcube.errors import InputError, Notes, Problems, counted, listing
from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.io.files import short_name
from mapcube.io.providers.dhis2 import dhis2_reports, read_dhis2
from mapcube.io.tables import TableSource
from mapcube.io.tables.countries import Countries
from mapcube.io.tables.ids import UnitIndex, UnitMatching
from mapcube.io.tables.kinds.reports import read_reports
from mapcube.io.tables.kinds.unit_columns import read_unit_columns
from mapcube.stages.estimates import Keys
from mapcube.stages.geography.census import Census
from mapcube.stages.sections import UnitTable
from mapcube.stages.series.config import UrbanRural
from mapcube.stages.source_sections import Indicators, Source
from mapcube.stages.surveillance.config import Anchors, Reports
from mapcube.stages.surveillance.seeking_config import Surveys
from mapcube.surveillance.surveys import RATE_COLUMNS, SECTORS, survey_rates
from mapcube.unit_frames import KEYS, as_array, as_frame, check_bounds, refuse
from mapcube.workflow.config import COUNTRY, Config

URBAN_RURAL = [f"{part}_{what}" for what in ("population", "density") for part in ("rural", "urban")]


def matching_of(section: UnitTable, config: Config) -> UnitMatching:
    """Without a map the units are countries, which a table may spell in any way."""
    return section.as_a(UnitMatching) if config.has_map else section.as_a(UnitMatching, match="country")


def read_countries(config: Config, notes: Notes) -> Census:
    """The units of a run without a map. Where two tables have a country and year, the later stands."""
    frames = []
    for section in config.denominators:
        if section.format == "annex":
            frame = _download(downloads.read_annex_estimates, section, notes)
        else:
            frame = _own(section, Countries(section.names), notes, ["population_at_risk"], ["population"])
        frame = frame.reindex(columns=[*KEYS, "population", "population_at_risk"]).dropna(subset="population_at_risk")
        frame["population"] = frame["population"].fillna(frame["population_at_risk"])
        valid = frame["population_at_risk"].between(0, frame["population"])
        refuse(frame, ~valid, section.path, "population_at_risk must lie from 0 to the population; correct it")
        frames.append(frame)
    people = latest(frames, "denominators", notes)
    ids, years = sorted(set(people["unit_id"])), np.array(config.years)
    everybody, at_risk = (as_array(people, column, ids, years) for column in ("population", "population_at_risk"))
    paths = listing(section.path for section in config.denominators)
    fault = "has no population at risk; add it in a further [[denominators]], or narrow `years`"
    refuse(as_frame(ids, years), np.isnan(at_risk).ravel(), paths, fault)
    known = {country.alpha_3: getattr(country, "common_name", country.name) for country in pycountry.countries}
    level = Level(COUNTRY, np.array(ids), np.array([known.get(unit, unit) for unit in ids]), np.arange(len(ids)))
    return Census(Hierarchy((level,)), everybody, at_risk, np.zeros(at_risk.shape, bool))


def read_sources(config: Config, keys: Keys, problems: Problems, notes: Notes) -> dict[str, pd.DataFrame]:
    """A frame for each kind of source that the config has."""
    reader, frames = Reader(config, keys, notes), {}
    surveillance, seeking, series = config.surveillance, config.treatment_seeking, config.timeseries
    kinds: dict[str, tuple[Callable[[Any], pd.DataFrame], Sequence[Source | None]]] = {
        "reports": (reader.reports, config.reports),
        "anchors": (reader.anchors, [surveillance.anchors] if surveillance else []),
        "surveys": (reader.surveys, seeking.surveys if seeking else []),
        "indicators": (reader.indicators, config.indicators),
        "urban_rural": (reader.urban_rural, [series.urban_rural] if series else []),
        "vivax_shares": (reader.vivax_shares, [config.prevalence.vivax_shares] if config.prevalence else []),
    }
    for kind, (read, sections) in kinds.items():
        parts = []
        for section in filter(None, sections):
            with problems.gathering():
                parts.append(reader.keyed(read(section), section))
        if parts and kind == "reports":
            frames[kind] = reports = pd.concat(parts, ignore_index=True)
            with problems.gathering():
                fault = "two [[reports]] have it under one source; give each its own `name`"
                refuse(reports, reports.duplicated([*KEYS, "source"]), "reports", fault)
        elif parts:
            frames[kind] = latest(parts, kind, notes, by_cell=kind == "indicators")
    return frames


@dataclass(frozen=True)
class Reader:
    config: Config
    keys: Keys
    notes: Notes

    def reports(self, section: Reports) -> pd.DataFrame:
        source, notes, name = section.as_a(TableSource), self.notes, section.name or short_name(section.path)
        published = str(section.published) if section.published else None
        if section.format == "gho":
            return _download(downloads.read_gho_reports, section, notes, name=name)
        if section.format == "annex":
            return _download(downloads.read_annex_reports, section, notes, name=name, published=published)
        units, elements = self._index(section), section.elements
        if section.format == "dhis2":
            column = section.id if "id" in section.model_fields_set else None
            values = read_dhis2(source, notes, elements=elements, id=column, units=units)
            return dhis2_reports(
                values, notes, elements=elements, name=name, published=published, absent=section.absent
            )
        return read_reports(
            source, notes, columns=_columns(section), units=units, name=section.name, published=published
        )

    def table(
        self,
        section: Source,
        required: Sequence[str],
        optional: Sequence[str],
        repeats: bool = False,
        as_written: bool = False,
    ) -> pd.DataFrame:
        """A table of the user's own. `as_written` takes its ids as they are, for units that the run does not have."""
        return _own(section, None if as_written else self._index(section), self.notes, required, optional, repeats)

    def estimates(self, section: Source, further: Sequence[str] = ()) -> pd.DataFrame:
        """Cases with their bounds, from WHO's annex or a table."""
        required, bounds = ["cases", *further], ["cases_lower", "cases_upper"]
        if section.format == "annex":
            return _download(downloads.read_annex_estimates, section, self.notes)[[*KEYS, *required, *bounds]]
        return self.table(section, required, bounds)

    def anchors(self, section: Anchors) -> pd.DataFrame:
        frame = self.estimates(section)
        self.keys.named(section.units, "surveillance.anchors.units", 0)
        if lacking := sorted(set(section.units) - set(frame["unit_id"])):
            raise InputError(f"{section.path}: has no estimate for {listing(lacking)}. Remove it from `units`.")
        return frame[frame["unit_id"].isin(section.units)] if section.units else frame

    def surveys(self, section: Surveys) -> pd.DataFrame:
        if section.format == "annex":
            frame = _download(downloads.read_annex_care_seeking, section, self.notes)
        elif section.format == "children":
            required, optional = ["weight", "cluster", *SECTORS], ["stratum", "fever"]
            children = _own(section, self._index(section), self.notes, required, optional, repeats=True)
            try:
                frame = survey_rates(children, self.notes)
            except InputError as error:
                raise InputError(f"{section.path}: {error}") from error
        else:
            bounds = [name for name in RATE_COLUMNS if name not in SECTORS]
            frame = _own(section, self._index(section), self.notes, SECTORS, bounds)
        frame = frame.reindex(columns=[*KEYS, *RATE_COLUMNS])
        for sector in SECTORS:
            check_bounds(frame, section.path, sector, most=1)
        return frame

    def indicators(self, section: Indicators) -> pd.DataFrame:
        if section.format == "worldbank":
            return _download(downloads.read_worldbank, section, self.notes)
        return _own(section, self._index(section), self.notes, None)

    def urban_rural(self, section: UrbanRural) -> pd.DataFrame:
        return _own(section, self._index(section), self.notes, URBAN_RURAL)

    def vivax_shares(self, section: Source) -> pd.DataFrame:
        return _own(section, self._index(section), self.notes, ["vivax_share"])

    def keyed(self, frame: pd.DataFrame, section: Source) -> pd.DataFrame:
        """A download covers the world, so its other countries are left out without ado."""
        depth = self.keys.depth(section.level)
        key, level = frame["unit_id"].map(self.keys.of_level(depth)), self.keys.levels[depth]
        if key.isna().all():
            raise InputError(
                f"{section.path}: none of its places is a unit of level '{level.name}', whose ids are like "
                f"{listing(level.ids, 3)}. Use ISO3 codes as that level's ids, or give each country's id in `names`."
            )
        if others := sorted(set(frame["unit_id"][key.isna()])):
            places = f"{counted(len(others), 'place')} not among the units"
            self.notes.append(f"{short_name(section.path)}: left out {places} ({listing(others)}).")
        return frame.assign(unit_id=key)[key.notna()]

    def _index(self, section: Source) -> UnitIndex:
        level = self.keys.levels[self.keys.depth(section.level)]
        return UnitIndex(level.ids.tolist(), level.names.tolist(), matching_of(section, self.config))


def _columns(section: Source) -> dict[str, str]:
    return {"unit_id": section.id, "year": section.year} | section.columns


def _own(
    section: Source,
    units: UnitIndex | Countries | None,
    notes: Notes,
    required: Sequence[str] | None,
    optional: Sequence[str] = (),
    repeats: bool = False,
) -> pd.DataFrame:
    return read_unit_columns(
        section.as_a(TableSource),
        notes,
        required=required,
        optional=optional,
        columns=_columns(section),
        units=units,
        where=section.where,
        repeats=repeats,
    )


def _download(read: Callable[..., pd.DataFrame], section: Source, notes: Notes, **more: Any) -> pd.DataFrame:
    return read(**vars(section.as_a(TableSource)), names=section.names, notes=notes, **more)


def latest(frames: Sequence[pd.DataFrame], kind: str, notes: Notes, by_cell: bool = False) -> pd.DataFrame:
    """One row for each unit and year: the last whole, or each cell from the last table that has it."""
    rows = pd.concat(frames, ignore_index=True)
    grouped = rows.groupby(KEYS, as_index=False)
    if differing := int((rows.groupby(KEYS).nunique() > 1).any(axis=1).sum()):
        notes.append(f"The {kind} differ in {counted(differing, 'unit-year')}; the last that is listed stands.")
    return grouped.last(skipna=by_cell)
