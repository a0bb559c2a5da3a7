"""The [routine] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mapcube.messages import InputError, listing
from mapcube.routine.extract import INDICATORS, series_in
from mapcube.routine.settings import Expected, Outliers, RoutineSettings, Step, ZeroRows
from mapcube.stages.sections import Columns, RasterSection, Section, Texts, UnitYearTable, Years

Fraction = Annotated[float, Field(ge=0, le=1)]


class FacilityExtract(UnitYearTable):
    """A table with a row for each facility and month. `id` is the column of the admin unit that the facility is in."""

    holds_counts = True

    format: Literal["table", "dhis2"] = "table"
    """A "table" has a column for each count. A "dhis2" download has a row for each data element."""
    facility: str
    """The column of the facilities' ids, or of names that differ within a unit."""
    label: str | None = None
    """The column of the facilities' names, if `facility` has ids."""
    opened: str | None = None
    """The column of opening dates, for expected = "open"."""
    closed: str | None = None
    """The column of closing dates, likewise."""
    columns: dict[str, Columns] = {}
    """The file's column or data element for each count, or a list or pattern to add up:
    `{ confirmed = "conf", confirmed_u5 = "*_pos_u5" }`. The counts are `confirmed`, `tested`, `presumed`, `suspected`,
    `treated`, `outpatients`, `all_admissions`, `admissions`, `deaths` and `expected` (reports due). What follows
    `confirmed_` is an age group. By default, the columns with the usual names, such as conf, test, pres and conf_u5."""

    @model_validator(mode="after")
    def _has_known_counts(self) -> Self:
        known = {series.column for series in series_in(self.columns)} | {"expected"}
        if unknown := [name for name in self.columns if name not in known]:
            raise ValueError(
                f"`columns` has {listing(unknown)}. Use {listing(INDICATORS, 9)} or expected, and give each age group "
                "its confirmed cases, as confirmed_u5"
            )
        if (self.columns or self.format == "dhis2") and not any(name.startswith("confirmed") for name in self.columns):
            raise ValueError("`columns` lacks `confirmed`. Name the confirmed cases")
        if unused := sorted(self.model_fields_set & {"absent", "partial"}):
            raise ValueError(
                f"a month with no row is a missing report, so {listing(unused)} has no use. Remove it. If the extract "
                'leaves out reports of no cases, set step = "n1"'
            )
        return self


class RainfallRaster(RasterSection):
    """Dated rasters of rain: files with {date}, or a time dimension. Those of one month are added up."""

    per_day: bool = False
    """The values are a day's mean, as in ERA5's monthly files, and not totals."""


class RainfallTable(UnitYearTable):
    """Rain by unit and month."""

    count: str
    """The column of rain."""


class Routine(Section):
    """Cases by unit from facilities' monthly reports, and a sheet for planning. See docs/guides/facility-reports.md."""

    extract: FacilityExtract
    """The reports."""
    expected: Expected = "from_first"
    """When a facility is expected to report: "from_first" report on; "first_to_last"; while "active"; "in_year", if
    it reported in that year; while "open", by its dates and name; as "given" in the column `expected`; or "always"."""
    silent_months: int = Field(6, ge=1)
    """A silence of so many months ends a facility under "first_to_last", and suspends it under "active"."""
    zero_rows: ZeroRows = "auto"
    """What a row of nothing but zeros is. "auto" takes it for "missing" at a facility that counts its outpatients, and
    otherwise for a "report"."""
    weighted: bool = False
    """N2 divides by the reporting rate with each facility weighted by its usual cases."""
    outliers: Outliers = "replace"
    """What to do with counts that look like typing errors: "replace" them, only "list" them, or "ignore" them."""
    keep: dict[str, Texts] = {}
    """Reports that are known to be right, by facility: `{ hf_0072 = ["2019-06"] }`."""
    private_included: bool = False
    """Private facilities are in the extract, so N3 adds nothing for private care."""
    untreated_weight: Fraction = 1.0
    """How likely a fever that gets no care is to be malaria, against one that gets care."""
    step: Step | None = None
    """The cases that are mapped and stratified. By default "n3_filled", or "n2_filled" without [treatment_seeking]."""
    strata: list[float] | dict[str, float] | None = None
    """Cuts in cases per 1,000 a year, as `[50, 250]`, or each stratum's start, as `{ low = 0, high = 250 }`. By
    default WHO's: 100, 250 and 450."""
    plan_years: Years | None = None
    """The years whose median is in the sheet for planning. By default, the last whole year."""
    age_shares: dict[str, Fraction] = {}
    """Each age group's share of the people, for its incidence: `{ u5 = 0.17 }`."""
    rainfall: RainfallRaster | None = None
    """Judge seasonal chemoprevention by this rain, and not by cases."""
    rainfall_table: RainfallTable | None = None
    """The same from a table, at the extract's level."""
    map: bool = True
    """With a population raster, also map the cases within units."""

    @property
    def settings(self) -> RoutineSettings:
        return self.as_a(RoutineSettings)

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        try:
            self.as_a(RoutineSettings)
        except InputError as error:
            raise ValueError(str(error).replace("thresholds", "strata").rstrip(".")) from None
        if self.rainfall and self.rainfall_table:
            raise ValueError("it has both `rainfall` and `rainfall_table`. Keep one")
        if self.rainfall_table and self.rainfall_table.level != self.extract.level:
            raise ValueError(f'`rainfall_table` must be of the extract\'s level, "{self.extract.level}". Correct it')
        return self
