"""The config's schema. docs/config.md describes each key."""

import os
import re
from dataclasses import fields, replace
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    ValidationInfo,
    model_validator,
)

from mapcube.disaggregation.settings import PRESETS, Settings
from mapcube.errors import listing
from mapcube.io.files import is_url
from mapcube.pipeline.derivation import Derivation

_T = TypeVar("_T")
RESERVED_TABLES = ("coefficients", "fits", "populations_at_risk")
_RESERVED_TERMS = ("intercept", "field_range_km", "field_sd", "iid_sd", "overdispersion")


def _resolve_path(path: str, info: ValidationInfo) -> str:
    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise ValueError(f"the environment variable {match[1]} is not set. Set it, or write the path in full")
        value = os.environ[match[1]]
        # A variable that starts a path is relative to where the user set it, not to the config.
        return value if match.start() or is_url(value) else os.path.abspath(os.path.expanduser(value))

    if not path.strip() or "\0" in path:
        raise ValueError("this is not a path. Name a file")
    path = re.sub(r"\$\{(\w+)\}", variable, path.strip())
    if is_url(path):
        return path
    folder = (info.context or {}).get("folder", "")
    return os.path.abspath(os.path.join(folder, os.path.expanduser(path.replace("\\", "/"))))


def _parse_years(given: Any) -> list[int]:
    years: list[int] = []
    for part in given if isinstance(given, list | tuple) else str(given).split(","):
        match = re.fullmatch(r"\s*([12]\d{3})\s*(?:[-\u2013:]\s*([12]\d{3})\s*)?", str(part))
        if not match or (match[2] and match[2] < match[1]):
            raise ValueError(f'"{part}" is not a year or a range of years. Write "2016" or "2000-2017"')
        years += range(int(match[1]), int(match[2] or match[1]) + 1)
    if not years:
        raise ValueError('no year is given. Write "2016" or "2000-2017"')
    return sorted(set(years))


def _texts(given: Any) -> list[str]:
    return [str(value) for value in (given if isinstance(given, list) else [given])]


def _table_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w -]{0,63}", name) or name.lower() in RESERVED_TABLES:
        raise ValueError(
            f'"{name}" cannot name a table. Use letters, digits, spaces, - and _, '
            f"and none of {listing(RESERVED_TABLES)}"
        )
    return name


Location = Annotated[str, AfterValidator(_resolve_path)]
Years = Annotated[list[int], BeforeValidator(_parse_years)]
Texts = Annotated[list[str], BeforeValidator(_texts)]
TableName = Annotated[str, AfterValidator(_table_name)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def as_a(self, kind: type[_T], **changes: Any) -> _T:
        """The keys that a reader's dataclass has too."""
        shared = {field.name for field in fields(kind)} & set(type(self).model_fields)  # type: ignore[arg-type]
        return kind(**{name: getattr(self, name) for name in shared} | changes)


class RasterSection(Section):
    path: Location
    band: int | None = Field(None, ge=1)
    variable: str | None = None
    nodata: float | None = None
    crs: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given


class PopulationRaster(RasterSection):
    units: Literal["count", "density"] = "count"


class Covariate(Derivation, RasterSection):
    pass


class GridSection(Section):
    like: RasterSection | None = None
    resolution: PositiveFloat | None = None
    bounds: tuple[float, float, float, float] | None = None
    crop: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.bounds and not (self.bounds[0] < self.bounds[2] and self.bounds[1] < self.bounds[3]):
            raise ValueError("`bounds` is not in the order [west, south, east, north]")
        return self


class LevelSection(Section):
    name: TableName
    path: Location
    id: str
    label: str | None = None
    parent: str | None = None
    layer: str | None = None
    crs: str | None = None
    where: dict[str, Texts] = {}


class UnitTable(Section):
    """A table whose rows name admin units."""

    path: Location
    id: str
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: int | None = Field(None, ge=1)
    match: Literal["id", "name"] = "id"
    id_prefix: int | None = Field(None, ge=1)
    where: dict[str, Texts] = {}


class UnitYearTable(UnitTable):
    level: str
    year: int | str | None = None
    unmatched: Literal["refuse", "drop"] = "refuse"


class Cases(UnitYearTable):
    count: str | None = None
    lower: str | None = None
    upper: str | None = None
    absent: Literal["unknown", "zero"] = "unknown"
    repeated: Literal["refuse", "sum"] = "refuse"

    @model_validator(mode="after")
    def _both_bounds(self) -> Self:
        if (self.lower is None) != (self.upper is None):
            raise ValueError("one of `lower` and `upper` is missing. Give both columns, or neither")
        return self


class Totals(UnitYearTable):
    count: str
    scale: PositiveFloat = 1.0
    repeated: Literal["refuse", "sum"] = "refuse"


class Population(PopulationRaster):
    fallbacks: list[PopulationRaster] = []
    totals: list[Totals] = []


class Group(UnitTable):
    name: TableName
    label: str


class Mask(Section):
    limits: RasterSection | None = None
    table: UnitYearTable | None = None


class Rake(Section):
    level: str


class Region(Section):
    name: str
    units: Texts = Field(min_length=1)
    informed_by: Texts = []
    imax: PositiveFloat | None = None


class Model(Section):
    preset: Literal["default", "paper"] = "default"
    likelihood: Literal["poisson", "negative_binomial"] | None = None
    link: Literal["bounded", "log"] | None = None
    priors: Literal["penalised", "paper"] | None = None
    field: bool | None = None
    iid: Literal["polygon", "top", "none"] | None = None
    level_weights: tuple[PositiveFloat, ...] | None = Field(None, min_length=1)
    centre: Literal["count", "midpoint"] | None = None
    floor: PositiveFloat | None = None
    mesh_nodes: int | None = Field(None, ge=50, le=50_000)
    uncertainty: Literal["posterior", "bootstrap"] | None = None
    imax: PositiveFloat | None = None
    anchor_years: Years | None = None

    @property
    def settings(self) -> Settings:
        given = self.model_dump(include={field.name for field in fields(Settings)}, exclude_none=True)
        return replace(PRESETS[self.preset], **given)


class Config(Section):
    output: Location | None = None
    years: Years
    members: int = Field(100, ge=1, le=10_000)
    seed: int = Field(1, ge=0)
    chunk_size: int = Field(256, ge=8, le=4096)
    grid: GridSection = GridSection()
    population: Population
    covariates: dict[str, Covariate] = {}
    levels: list[LevelSection] = Field(min_length=1)
    cases: list[Cases] = Field(min_length=1)
    model: Model = Model()
    regions: list[Region] = []
    mask: Mask = Mask()
    rake: Rake | None = None
    groups: list[Group] = []

    def contradictions(self) -> list[str]:
        """What is wrong between sections."""
        levels, found = [level.name for level in self.levels], []
        naming: list[tuple[str, UnitYearTable | Rake | None]] = [("cases", cases) for cases in self.cases]
        naming += [("population.totals", totals) for totals in self.population.totals]
        for key, section in [*naming, ("rake", self.rake), ("mask.table", self.mask.table)]:
            if section and section.level not in levels:
                found.append(f'{key}.level: there is no level "{section.level}". Use one of {listing(levels)}')
        tables = [name.lower() for name in (*levels, *(group.name for group in self.groups))]
        for key, names in (("levels and groups", tables), ("regions", [own.name for own in self.regions])):
            if repeated := sorted({name for name in names if names.count(name) > 1}):
                found.append(f"{key}: the name {listing(repeated)} is used twice. Give each its own name")
        if outside := sorted(set(self.model.anchor_years or []) - set(self.years)):
            found.append(f"model.anchor_years: {listing(outside)} is not among `years`. Widen `years`")
        if taken := [name for name in self.covariates if name in _RESERVED_TERMS]:
            found.append(f"covariates: {listing(taken)} names a term of the model. Choose another name")
        if self.levels[0].parent:
            found.append("levels: the first level has no level above it. Remove its `parent`")
        return found
