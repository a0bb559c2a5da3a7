"""The sections that describe a map: its grid, people, units, counts and model."""

from dataclasses import fields, replace
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from mapcube.disaggregation.settings import PRESETS, Settings
from mapcube.stages.geography.derivation import Derivation
from mapcube.stages.sections import Location, RasterSection, Section, TableName, Texts, UnitTable, Years


class PopulationRaster(RasterSection):
    """A raster of people."""

    units: Literal["count", "density"] = "count"
    """People in each cell, or per km². A density is multiplied by the whole area of the cell on the sphere, so a
    density per km² of land overstates coasts."""


class Covariate(Derivation, RasterSection):
    """A raster that helps to predict malaria, as it is or derived from fine or dated rasters.

    See docs/covariates.md.
    """


class GridSection(Section):
    """The run's grid, which is the population raster's unless these keys change it."""

    like: RasterSection | None = None
    """Take the grid of this raster."""
    resolution: PositiveFloat | None = None
    """The pixel size, in the units of the CRS (5 km is about 0.041666667 degrees)."""
    bounds: tuple[float, float, float, float] | None = None
    """West, south, east and north, in the units of the CRS."""
    crop: bool = False
    """Keep only the box around the admin units."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.bounds and not (self.bounds[0] < self.bounds[2] and self.bounds[1] < self.bounds[3]):
            raise ValueError("`bounds` is not in the order [west, south, east, north]")
        return self


class LevelSection(Section):
    """An admin level, coarsest first. See docs/rasters-and-boundaries.md."""

    name: TableName
    """The level's name, and its table's."""
    path: Location
    """The boundaries. A glob joins several files, which may differ in format and CRS."""
    id: str
    """The column that identifies a unit; features that share an id are dissolved into one. Ids are text: the number
    12.0 is `12`, while `0012` and `NA` stay as written. A GeoJSON feature's own `id` counts as a column."""
    label: str | None = None
    """The column of names. By default a unit is named by its id."""
    parent: str | None = None
    """The column with the id of the unit one level up. By default the parent is the unit that it overlaps most."""
    layer: str | None = None
    """Needed when a GeoPackage, TopoJSON file or zip has several."""
    crs: str | None = None
    """For a file with none, or for GeoJSON that is not in degrees."""
    where: dict[str, Texts] = {}
    """Keeps the features whose column holds one of some values: `{ ADM0_A3 = ["MDG", "COM"] }`. A value that no
    feature has is an error."""


class UnitYearTable(UnitTable):
    """A table of units and years."""

    level: str
    """The name of the level that the units belong to."""
    year: int | str | None = None
    """A column of periods, or the one year that all rows are for. A column called Year, Period, Date or the like is
    found without it."""
    unmatched: Literal["refuse", "drop"] = "refuse"
    """ "drop" leaves out totals, regions and other rows that match no unit; the warning counts the cases lost."""


class Cases(UnitYearTable):
    """Counts of cases: any number of tables, at any levels."""

    count: str | None = None
    """The column of cases, which may be fractional. Absent, or like "cases_{year}", for a table with a column for
    each year or month."""
    lower: str | None = None
    """The column of lower 95% bounds. Without `count`, the midpoint of the bounds is the count."""
    upper: str | None = None
    """The column of upper 95% bounds."""
    absent: Literal["unknown", "zero"] = "unknown"
    """ "zero" reads a unit with no row as having no cases, in the years for which the table has some row."""
    repeated: Literal["refuse", "sum"] = "refuse"
    """ "sum" adds up rows that share a unit and period, and their bounds."""

    @model_validator(mode="after")
    def _both_bounds(self) -> Self:
        if (self.lower is None) != (self.upper is None):
            raise ValueError("one of `lower` and `upper` is missing. Give both columns, or neither")
        return self


class Totals(UnitYearTable):
    """Official totals, to which the people in each unit are scaled."""

    count: str
    """The column of people."""
    scale: PositiveFloat = 1.0
    """Multiplies the counts: 1000 for a table in thousands."""
    repeated: Literal["refuse", "sum"] = "refuse"
    """ "sum" adds up rows by age or sex."""


class Population(PopulationRaster):
    """Where people live.

    The first source's grid is the run's, so set `bounds` in [grid] if a fallback reaches further. See
    docs/population.md.
    """

    fallbacks: list[PopulationRaster] = []
    """Further sources in order of priority, for the cells where the earlier ones have no value."""
    totals: list[Totals] = []
    """Tables of official totals."""


class Group(UnitTable):
    """A grouping of top-level units, which gets a table of its own."""

    name: TableName
    """The grouping's name, and its table's."""
    label: str
    """The column with each unit's group."""


class Mask(Section):
    """Where and when nobody is at risk."""

    limits: RasterSection | None = None
    """Transmission is possible where this raster is above 0; nodata is outside."""
    table: UnitYearTable | None = None
    """The unit-years that have no malaria. If it names no year, its units have none in any year."""


class Rake(Section):
    """Makes the map add up to one level's cases."""

    level: str
    """The name of the level. A unit with no count of its own takes the sum of its children."""


class Region(Section):
    """Top-level units that are fitted apart from the others."""

    name: str
    """The region's name in the outputs."""
    units: Texts = Field(min_length=1)
    """Ids of the top level. A unit in no region is not modelled."""
    informed_by: Texts = []
    """Further top-level units, whose counts or surveys inform the fit and which this region does not map."""
    route: Literal["surveillance", "cartographic"] | None = None
    """From counts, or from surveys. By default "surveillance", or "cartographic" in a config without counts. A
    cartographic region needs 10 Pf surveys, and [model] and `imax` do not apply to it. See docs/prevalence.md."""
    imax: PositiveFloat | None = None
    """The highest incidence in this region, in cases per person per year. By default, as in [model]."""


class Model(Section):
    """The disaggregation regression. See docs/disaggregation.md."""

    preset: Literal["default", "paper"] = "default"
    """Sets several keys at once, and any key overrides it. "paper" follows Battle et al. (2019)."""
    likelihood: Literal["poisson", "negative_binomial"] | None = None
    """Of raw counts; "poisson" by default. Counts with bounds are always log-normal."""
    link: Literal["bounded", "log"] | None = None
    """ "bounded", the default, keeps incidence below `imax`."""
    priors: Literal["penalised", "paper"] | None = None
    """ "penalised" by default, and "paper" in that preset."""
    field: bool | None = None
    """Whether there is a spatial field; true by default."""
    iid: Literal["polygon", "top", "none"] | None = None
    """Who has an independent effect: each "polygon" with counts (the default), or each "top"-level unit (in the
    "paper" preset)."""
    level_weights: tuple[PositiveFloat, ...] | None = Field(None, min_length=1)
    """The weight of each level's counts, coarsest first; the last serves any finer level. [1] by default, and [5, 1,
    0.01, 0.005] in the "paper" preset."""
    centre: Literal["count", "midpoint"] | None = None
    """Of a count with bounds: the "count" by default, and their "midpoint" in the "paper" preset."""
    floor: PositiveFloat | None = None
    """The cases below which a count with bounds is censored; 0.5 by default."""
    mesh_nodes: int | None = Field(None, ge=50, le=50_000)
    """About how many nodes the field's mesh has, or fewer on a small grid; 1500 by default."""
    uncertainty: Literal["posterior", "bootstrap"] | None = None
    """How members are drawn; "posterior" by default."""
    imax: PositiveFloat | None = None
    """The highest incidence, in cases per person per year. By default it follows from the highest rate in the
    counts."""
    anchor_years: Years | None = None
    """The years to fit; others are blended. By default, every year."""

    @property
    def settings(self) -> Settings:
        given = self.model_dump(include={field.name for field in fields(Settings)}, exclude_none=True)
        return replace(PRESETS[self.preset], **given)
