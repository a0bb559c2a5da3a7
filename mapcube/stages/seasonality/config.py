"""The [seasonality] section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from mapcube.io.tables.kinds.sites import SiteColumns
from mapcube.kernels.seasons import ERROR_THRESHOLD
from mapcube.messages import listing
from mapcube.seasonality.model import MESH_NODES
from mapcube.seasonality.proportions import OFFSET, OUTLIER_CUT, term_names
from mapcube.seasonality.selection import TEST_SHARE
from mapcube.stages.geography import Derivation
from mapcube.stages.section_fields import ALL, FieldsOf
from mapcube.stages.sections import Columns, FigureTable, RasterSection, Section, TableSection, Texts, Years

SITE = "site"  # the level of the facilities' rows

_TABLE_KEYS = {"count", "month", "year", "covariates"}
_PLACING_KEYS = {"label", "longitude", "latitude"}
_MATCHING_KEYS = {"match", "id_prefix", "unmatched", "name_key"}
_MOST_COVARIATES = 100


class MonthlyCases(FigureTable, FieldsOf[SiteColumns, ALL]):
    """Cases by site and month: a table with a row or a column for each month, or a DHIS2 download."""

    level_keys = ()  # [seasonality] checks it, since the sites may have polygons of their own

    format: Literal["table", "dhis2"] = "table"
    """The file's layout: a table of your own, or a DHIS2 download."""
    id: str = "unit_id"
    """The column of the sites' ids. A DHIS2 download's usual column of organisation units is found without it."""
    level: str | None = None
    """The level whose units report, in place of sites with coordinates. Each stands for its people."""
    count: Columns | None = None
    """The column of cases, "cases" or "count" by default, or a list or pattern of columns to add up. With a column
    for each month, what their names share."""
    elements: Texts = []
    """The data elements of a DHIS2 download that add up to the cases."""
    covariates: Texts = Field([], max_length=_MOST_COVARIATES)
    """Columns of monthly covariates. A pixel takes those of its nearest sites."""
    parent: str | None = None
    """The column of the district or other unit above. Names are matched within it, and sites without coordinates are
    pooled toward it."""

    @model_validator(mode="after")
    def _keys_suit_format(self) -> Self:
        others = _TABLE_KEYS | _PLACING_KEYS if self.format == "dhis2" else {"elements"}
        if unused := sorted(self.model_fields_set & others):
            raise ValueError(f'format = "{self.format}" does not use {listing(unused)}. Remove it, or set `format`')
        if self.format == "dhis2" and not self.elements:
            raise ValueError("a DHIS2 download needs `elements`. Name the data elements that add up to the cases")
        return self


class SiteFile(TableSection, FieldsOf[SiteColumns, ALL]):
    """Where the sites are: a table with coordinates, or a file of points or polygons."""

    layer: str | None = None
    """The layer, in a file of shapes that has several."""
    crs: str | None = None
    """The CRS of a file of shapes that declares none."""


class MonthlyCovariate(Derivation, RasterSection):
    """A raster with every calendar month: 12 bands, files with {month} or {date}, or a time dimension."""

    @property
    def is_derived(self) -> bool:
        """`scale` and `offset` alone change nothing, as covariates are standardised."""
        return bool(self.index or self.fill_gaps or self.classes)

    @model_validator(mode="after")
    def _is_monthly(self) -> Self:
        if self.summary:
            raise ValueError("`summary` is over a year, and this covariate goes by month. Remove it")
        if self.is_derived and "{month}" in self.path:
            raise ValueError("`index`, `fill_gaps` and `classes` need dated rasters. Write {date} in `path`")
        return self


class Seasonality(Section):
    """When transmission starts, peaks and ends, from monthly cases at sites (Nguyen et al. 2019)."""

    cases: MonthlyCases | None = None
    """The monthly counts. By default, the cleaned and filled months of the units in [routine]."""
    preset: Literal["default", "paper"] = "default"
    """ "default" fits the counts. "paper" fits the logs of monthly proportions, and gives every site one weight."""
    sites: SiteFile | None = None
    """Where the sites are, if the counts have neither coordinates nor a `level`. Without any, seasons are pooled."""
    covariates: dict[str, MonthlyCovariate] = Field({}, max_length=_MOST_COVARIATES)
    """Monthly rasters, by name."""
    incidence: RasterSection | None = None
    """A raster of annual cases per 1,000 people at risk. By default the run's own map of its last year, if any."""
    years: Years | None = None
    """The years of the counts and covariates; the run's by default."""
    lags: int = Field(3, ge=0, le=11)
    """Each covariate also enters with lags of 1 to so many months."""
    least_cases: float | None = Field(None, ge=0)
    """A site with fewer cases in a usual year is not fitted. By default any case will do, or 12 with "paper"."""
    offset: float = Field(OFFSET, gt=0, le=0.05)
    """With "paper", what is added to each monthly proportion before its logarithm is taken."""
    outlier_cut: float = Field(OUTLIER_CUT, le=-3)
    """With "paper", a natural log of a monthly proportion at or below this is left out of the fit."""
    test_share: float = Field(TEST_SHARE, gt=0, le=0.5)
    """The share of sites that is held out while covariates are chosen, and then tests the choice."""
    error_threshold: float = Field(ERROR_THRESHOLD, gt=0, le=1)
    """The sum of squared errors in a curve's monthly shares above which a second von Mises component is fitted."""
    mesh_nodes: int = Field(MESH_NODES, ge=50, le=10_000)
    """The most nodes in the field's mesh."""

    @property
    def covariate_names(self) -> list[str]:
        return [*(self.cases.covariates if self.cases else []), *self.covariates]

    def contradictions(self, levels: list[str]) -> list[str]:
        """What is wrong between this section and the `levels`, which only a run with a grid has."""
        found = self._of_cases(self.cases, levels) if self.cases else []
        if self.sites and not self.cases:
            found.append("seasonality.sites: they place the counts of [seasonality.cases]. Add that, or remove them")
        if SITE in levels:
            found.append(f'levels: [seasonality] gives the name "{SITE}" to its sites. Rename the level')
        if not levels and (derived := [name for name, covariate in self.covariates.items() if covariate.is_derived]):
            found.append(
                f"seasonality.covariates: {listing(derived)} is derived on the run's grid, and there is none. "
                "Add [population] and [[levels]], or remove `index`, `fill_gaps` and `classes`"
            )
        terms = ["intercept", *term_names(self.covariate_names, self.lags)]
        if twice := sorted({name for name in terms if terms.count(name) > 1}):
            found.append(f"seasonality.covariates: {listing(twice, 4)} names two terms. Give each its own name")
        return found

    def _of_cases(self, cases: MonthlyCases, levels: list[str]) -> list[str]:
        found = []
        placed_by = [key for key, given in (("[seasonality.sites]", self.sites), ("`level`", cases.level)) if given]
        if len(placed_by) > 1:
            found.append("seasonality: both [seasonality.sites] and cases.level place the sites. Keep one")
        if unused := sorted(cases.model_fields_set & (_PLACING_KEYS if placed_by else _MATCHING_KEYS)):
            reason = f"the sites come from {placed_by[0]}" if placed_by else "it needs [seasonality.sites] or `level`"
            found.append(f"seasonality.cases: {listing(unused)} has no use, since {reason}. Remove it")
        if cases.format == "dhis2" and cases.parent and not placed_by:
            found.append(
                "seasonality.cases: a DHIS2 download's `parent` needs [seasonality.sites] or `level`. Remove it"
            )
        if cases.level and cases.level not in levels:
            remedy = f"Use one of {listing(levels)}" if levels else "Give the polygons in [seasonality.sites]"
            found.append(f'seasonality.cases.level: there is no level "{cases.level}". {remedy}')
        return found
