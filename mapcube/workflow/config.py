"""The config's schema."""

from dataclasses import fields
from typing import Any, TypeVar

from pydantic import Field, create_model, model_validator

from mapcube.messages import Language, listing
from mapcube.stages.bounds import Bounds
from mapcube.stages.counts import Cases
from mapcube.stages.dhis2 import Dhis2
from mapcube.stages.geography import Covariate, Denominators, GridSection, Group, LevelSection, Mask, Population
from mapcube.stages.limits import Limits
from mapcube.stages.maps import LEARNED, MapConfig, ModelSection, Prevalence, Rake, Region, SurveyTable
from mapcube.stages.routine import Routine
from mapcube.stages.sdg333 import Sdg333
from mapcube.stages.seasonality import Seasonality
from mapcube.stages.sections import COUNTRY, Location, Section, UnitYearTable, Years
from mapcube.stages.series import Subnational, Timeseries
from mapcube.stages.source_sections import Source
from mapcube.stages.surveillance import Indicators, Reports, Surveillance, TreatmentSeeking
from mapcube.stages.transmission import Transmission
from mapcube.stages.validation import Validation
from mapcube.workflow.publish_config import Publish
from mapcube.workflow.stages import STAGES

_T = TypeVar("_T")
_MAP_SECTIONS = (
    "population",
    "levels",
    "grid",
    "covariates",
    "model",
    "regions",
    "mask",
    "rake",
    "surveys",
    "prevalence",
)
_TABLE_SECTIONS = ("treatment_seeking", "surveillance", "timeseries", "sdg333")
TABLE_PREFIXES = ("routine", "validation", "seasonality", "transmission")  # their tables all begin with their name
_RASTER_SECTIONS = ("grid", "covariates", "model", "regions", "mask", "rake", "surveys", "prevalence", "validation")
_BURDEN_SECTIONS = ("routine", "cases", "reports", "surveys", "sdg333", "prevalence", "rake", "regions", "validation")
RESERVED_TERMS = (
    "intercept",
    "field_range_km",
    "field_sd",
    "iid_sd",
    "overdispersion",
    "field_persistence_years",
    "survey_sd",
)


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
    """The language of the report and of the workbook's headings. The translations are machine-made."""
    chunk_size: int = Field(256, ge=8, le=4096)
    """Pixels along a tile's side. It changes speed and memory, not results."""
    dhis2: Dhis2 | None = None
    """A DHIS2 server that each run takes its facility reports from."""
    grid: GridSection = GridSection()
    """Changes to the run's grid."""
    population: Population | None = None
    """Where people live. A map needs it."""
    covariates: dict[str, Covariate] = {}
    """Rasters that help to predict malaria, each under a name of your choice."""
    levels: list[LevelSection] = []
    """The admin levels, coarsest first. A map needs one or more."""
    cases: list[Cases] = []
    """Tables of cases, which are used as they are."""
    bounds: Bounds | None = None
    """Who shares the errors of the cases that come with bounds."""
    routine: Routine | None = None
    """Cases from an extract of facilities' monthly reports."""
    surveys: list[SurveyTable] = []
    """Tables of parasite-rate surveys."""
    prevalence: Prevalence | None = None
    """Adds prevalence to the outputs, and says how surveys are used."""
    model: ModelSection = ModelSection()
    """Choices in the disaggregation regression."""
    regions: list[Region] = []
    """Parts of the map that are fitted apart. By default everything is one region."""
    mask: Mask = Mask()
    """Where and when nobody is at risk."""
    limits: Limits | None = None
    """The limits of transmission, made from a covariate."""
    rake: Rake | None = None
    """Makes the map add up to one level's cases."""
    groups: list[Group] = []
    """Groupings of top-level units, such as WHO regions."""
    denominators: list[Denominators] = []
    """The countries and their people, in a run without a map."""
    indicators: list[Indicators] = []
    """Covariates by unit and year, for treatment seeking and time series."""
    reports: list[Reports] = []
    """Raw surveillance reports, which are adjusted before use."""
    surveillance: Surveillance | None = None
    """How reports are adjusted."""
    treatment_seeking: TreatmentSeeking | None = None
    """The shares of fevers that are taken to care."""
    timeseries: Timeseries | None = None
    """Fills the gaps in each unit's yearly cases."""
    sdg333: Sdg333 | None = None
    """WHO's estimate of incidence, SDG indicator 3.3.3."""
    validation: Validation | None = None
    """Cross-validation of the map."""
    seasonality: Seasonality | None = None
    """When in the year cases occur."""
    transmission: Transmission | None = None
    """Scenarios from a model of transmission."""
    publish: Publish = Publish()
    """Checks before publishing, and the retention of old runs."""

    @model_validator(mode="before")
    @classmethod
    def _surveys_alone(cls, given: Any) -> Any:
        """Without counts the species is in no doubt: the cartographic route maps P. falciparum."""
        if isinstance(given, dict) and given.get("surveys") and not {"cases", "reports", "prevalence"} & set(given):
            return given | {"prevalence": {"species": "falciparum"}}
        return given

    @property
    def has_map(self) -> bool:
        return bool(self.model_fields_set & set(_MAP_SECTIONS)) and not self.has_no_raster

    @property
    def has_no_raster(self) -> bool:
        """The run has boundaries and a table of people."""
        return bool(self.population and not self.population.path)

    @property
    def has_facilities(self) -> bool:
        return self.routine is not None

    @property
    def tabulates_units(self) -> bool:
        """The levels get tables of cases, though no map is fitted."""
        has_cases = self.routine or self.cases or self.reports or self.sdg333
        return bool(self.levels and has_cases) and not self.maps_burden

    @property
    def maps_burden(self) -> bool:
        """Seasonality and transmission can have a grid and levels without a map of incidence."""
        stands_alone = self.seasonality or self.transmission
        if self.routine and not self.routine.map:
            return False
        return self.has_map and (not stands_alone or any(getattr(self, key) for key in _BURDEN_SECTIONS))

    @property
    def has_units(self) -> bool:
        return self.has_map or self.has_no_raster or bool(self.denominators)

    @property
    def has_only_plain_counts(self) -> bool:
        return bool(self.cases) and not (self.reports or self.routine or self.surveys or self.sdg333 or self.timeseries)

    @property
    def level_names(self) -> list[str]:
        return [level.name for level in self.levels]

    @property
    def covariate_names(self) -> list[str]:
        return list(self.covariates)

    @property
    def count_files(self) -> list[str]:
        return [own.path for own in (*self.cases, *self.reports, *([self.routine.extract] if self.routine else []))]

    def part(self, kind: type[_T]) -> _T:
        """A `ConfigPart`."""
        return kind(**{field.name: getattr(self, field.name) for field in fields(kind)})  # type: ignore[arg-type]

    def contradictions(self) -> list[str]:
        """What is wrong between sections."""
        levels, found = self.level_names or [COUNTRY], []
        naming: list[tuple[str, UnitYearTable | Rake | Source | Subnational | None]] = [
            ("cases", cases) for cases in self.cases
        ]
        naming += [("population.totals", totals) for totals in (self.population.totals if self.population else [])]
        for key, value in self:
            for outer in value if isinstance(value, list) else [value]:
                if isinstance(outer, Section):
                    naming += [(key, own) for own in outer.sections() if isinstance(own, Source | Subnational)]
        for key, section in [*naming, ("rake", self.rake), ("mask.table", self.mask.table)]:
            if isinstance(section, Subnational) and section.level == levels[0]:
                found.append(f'timeseries.subnational.level: "{levels[0]}" is the top level. Name a finer one')
            if section and section.level is not None and section.level not in levels:
                found.append(f'{key}.level: there is no level "{section.level}". Use one of {listing(levels)}')
        tables = [name.lower() for name in (*levels, *(group.name for group in self.groups))]
        for key, names in (("levels and groups", tables), ("regions", [own.name for own in self.regions])):
            if repeated := sorted({name for name in names if names.count(name) > 1}):
                found.append(f"{key}: the name {listing(repeated)} is used twice. Give each its own name")
        if outside := sorted(set(self.model.anchor_years or []) - set(self.years)):
            found.append(f"model.anchor_years: {listing(outside)} is not among `years`. Widen `years`")
        if taken := [name for name in self.covariates if name in RESERVED_TERMS]:
            found.append(f"covariates: {listing(taken)} names a term of the model. Choose another name")
        if self.levels and self.levels[0].parent:
            found.append("levels: the first level has no level above it. Remove its `parent`")
        if self.has_map and self.sdg333 and self.sdg333.draws < self.members:
            found.append("sdg333.draws: a map needs a draw for each of its `members`. Raise it")
        for key in ("treatment_seeking", "timeseries", "sdg333"):
            regional = getattr(self, key)
            if regional and regional.regions and regional.regions not in [group.name for group in self.groups]:
                found.append(f'{key}.regions: no [[groups]] is named "{regional.regions}". Add one')
        if (watched := self.publish.change_level) not in (None, *levels):
            found.append(f'publish.change_level: there is no level "{watched}". Use one of {listing(levels)}')
        for key in TABLE_PREFIXES:
            if getattr(self, key) and (taken := [name for name in tables if name.partition("_")[0] == key]):
                found.append(f"levels and groups: [{key}] writes tables named like {listing(taken)}. Rename it")
        return found + self._survey_contradictions()

    def _survey_contradictions(self) -> list[str]:
        of_map = self.part(MapConfig)
        regions, found = of_map.regions_of(["any"]), []
        cartographic = [own for own in regions if of_map.is_cartographic(own)]
        if len(cartographic) < len(regions) and self.maps_burden and not (self.count_files or self.sdg333):
            found.append(
                "regions: the surveillance route needs counts. Add [[cases]] or [[reports]], or change `route`"
            )
        if any(own.imax for own in cartographic):
            found.append("regions: the cartographic route finds its own `imax`. Remove it")
        uses = {"falciparum": "the cartographic route"} if cartographic and self.has_map else {}
        if section := self.prevalence:
            if self.surveillance and self.surveillance.species != section.species:
                found.append(f'prevalence.species: [surveillance] has "{self.surveillance.species}". Make them agree')
            if cartographic and section.species == "vivax" and not section.vivax_shares:
                found.append("prevalence.vivax_shares: the cartographic route needs it for P. vivax. Add it")
            if section.learners:
                uses[section.species] = "prevalence.learners"
                if len(cartographic) == len(regions):
                    found.append(
                        "prevalence.learners: they serve the surveillance route, which no region takes. Remove it"
                    )
                if taken := [name for name in self.covariates if name.startswith(LEARNED)]:
                    found.append(f"covariates: {listing(taken)} is named like a learner. Choose another name")
        given = {own.species for own in self.surveys}
        found += [
            f'surveys: {use} needs a [[surveys]] with species = "{species}". Add one'
            for species, use in uses.items()
            if species not in given
        ]
        return found + [
            f"surveys: nothing uses those of P. {species}. Remove them, or set prevalence.learners or a region's route"
            for species in sorted(given - set(uses))
        ]

    def lacking(self) -> list[str]:
        """The sections that others need."""
        tabulates = any(getattr(self, key) for key in _TABLE_SECTIONS)
        placed = self.has_map or self.has_no_raster or self.routine or self.validation
        mapped = placed or not (tabulates or self.seasonality or self.transmission)
        burden = self.maps_burden or (mapped and not self.has_map and not (self.has_no_raster and self.seasonality))
        map_needs = (burden and not self.surveys and "a run without [[surveys]] and") or (self.rake and "[rake]")
        counts_for = (not self.sdg333 and map_needs) or (self.timeseries and "[timeseries]")
        needed = {
            "population": mapped and ("[routine]" if self.routine else "a map"),
            "levels": mapped and ("[routine]" if self.routine else "a map"),
            "denominators": not mapped and (tabulates or self.groups) and "a run without a map",
            "cases": not (self.reports or self.routine) and counts_for and f"{counts_for} without [[reports]]",
            "prevalence": self.surveys and "a run with both counts and [[surveys]]",
            "reports": self.surveillance and "[surveillance]",
            "surveillance": self.reports and (self.timeseries or not self.sdg333) and "[[reports]]",
            "treatment_seeking": self.surveillance and "[surveillance]",
        }
        found = [
            f"{key}: this key is required for {by}. Add it"
            for key, by in needed.items()
            if by and not getattr(self, key)
        ]
        if self.has_no_raster or (self.routine and not self.routine.map):
            remedy = "Give a raster as `path` in [population]" if self.has_no_raster else "Remove routine.map"
            given = [key for key in _RASTER_SECTIONS if key in self.model_fields_set]
            given = [key for key in given if self.has_no_raster or key not in ("grid", "mask")]
            given += ["levels.earlier"] * any(own.earlier for own in self.levels)
            found += [f"{key}: this is for a map within units. {remedy}, or remove `{key}`" for key in given]
        if self.seasonality and not (self.seasonality.cases or self.routine):
            found.append("seasonality.cases: this key is required without [routine]. Add it")
        if self.population and self.denominators:
            found.append("denominators: a map counts its people from [population]. Remove [[denominators]]")
        return found


def schema() -> type[Config]:
    """`Config`, with a key for each stage that brings its own `section`."""
    added: dict[str, Any] = {
        stage.name: (stage.section | None, Field(None, description=stage.section.__doc__))
        for stage in STAGES
        if stage.section
    }
    return create_model("Config", __base__=Config, __doc__=Config.__doc__, **added) if added else Config
