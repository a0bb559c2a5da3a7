"""What the sections of a config are made of."""

import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)

from mapcube.io.files import is_url, matches
from mapcube.io.tables.ids import UnitMatching

_T = TypeVar("_T")
_MOST_YEARS = 300
COUNTRY = "country"  # the one level of a run without a map


def _resolve_path(path: str, info: ValidationInfo) -> str:
    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise ValueError(f"the environment variable {match[1]} is not set. Set it, or write the path in full")
        value = os.environ[match[1]]
        # A variable that starts a path is relative to where the user set it, not to the config.
        return value if match.start() or is_url(value) else os.path.abspath(os.path.expanduser(value))

    if not path.strip() or "\0" in path:
        raise ValueError("this is not a path. Name a file")
    if re.search(r"[\x01-\x1f]", path.strip(" ")):
        raise ValueError(f"a backslash made an escape of {path!r}. Write / for each backslash, or use single quotes")
    path = re.sub(r"\$\{(\w+)\}", variable, path.strip())
    if is_url(path):
        return path
    folder, path = (info.context or {}).get("folder", ""), os.path.expanduser(path.replace("\\", "/"))
    if is_url(folder) and not os.path.isabs(path):
        protocol, _, inside = folder.partition("://")
        return f"{protocol}://{posixpath.normpath(posixpath.join(inside, path))}"
    return os.path.abspath(os.path.join(folder, path))


def parse_years(given: Any) -> list[int]:
    years: list[int] = []
    for part in given if isinstance(given, list | tuple) else str(given).split(","):
        match = re.fullmatch(r"\s*([12]\d{3})\s*(?:[-\u2013:]\s*([12]\d{3})\s*)?", str(part))
        if not match or (match[2] and match[2] < match[1]):
            raise ValueError(f'"{part}" is not a year or a range of years. Write "2016" or "2000-2017"')
        years += range(int(match[1]), int(match[2] or match[1]) + 1)
    if not years:
        raise ValueError('no year is given. Write "2016" or "2000-2017"')
    if len(set(years)) > _MOST_YEARS:
        raise ValueError(f"these are {len(set(years)):,} years, and the limit is {_MOST_YEARS}. Narrow the range")
    return sorted(set(years))


def _texts(given: Any) -> list[str]:
    return [str(value) for value in (given if isinstance(given, list) else [given])]


def _table_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w -]{0,63}", name):
        raise ValueError(f'"{name}" cannot name a table. Use letters, digits, spaces, - and _')
    return name


Location = Annotated[str, AfterValidator(_resolve_path)]
Years = Annotated[list[int], BeforeValidator(parse_years)]
Columns = str | Annotated[list[str], Field(min_length=1)]
Texts = Annotated[list[str], BeforeValidator(_texts)]
TableName = Annotated[str, AfterValidator(_table_name)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    level_keys: ClassVar[tuple[str, ...]] = ("level",)  # those of its keys, if it has them, that must name a level
    grouping_key: ClassVar[str] = ""  # the one that must name one of [[groups]]
    holds_counts: ClassVar[bool] = False  # its `path` is a table of cases

    def as_a(self, kind: type[_T], **changes: Any) -> _T:
        """The keys that a reader's dataclass has too."""
        shared = {field.name for field in fields(kind)} & set(type(self).model_fields)  # type: ignore[arg-type]
        return kind(**{name: getattr(self, name) for name in shared} | changes)

    def files(self, years: Sequence[int]) -> list[str]:
        """The tables and boundaries that it names, which are hashed before they are read."""
        return []

    def recorded(self) -> dict[str, Any]:
        """For the manifest and the run's key: every value, with what its defaults come to."""
        inner = {key: value.recorded() for key, value in self if isinstance(value, Section)}
        return self.model_dump(mode="json") | inner

    def sections(self, place: str = "") -> Iterator[tuple[str, "Section"]]:
        """Itself and every section inside it, each with its dotted key."""
        yield place, self
        for key, value in self:
            several = list(value.values()) if isinstance(value, dict) else value
            for inner in several if isinstance(several, list) else [several]:
                if isinstance(inner, Section):
                    yield from inner.sections(f"{place}.{key}".lstrip("."))


def matching_files(path: str, years: Sequence[int]) -> list[str]:
    return [file for pattern in {path.replace("{year}", str(year)) for year in years} for file in matches(pattern)]


class RasterSection(Section):
    """A raster, as its path alone or as these keys."""

    path: Location
    """The file or fsspec URL. `{year}` stands for a file per year, and a glob for a mosaic of tiles on one lattice.
    See docs/guides/rasters-and-boundaries.md."""
    band: int | None = Field(None, ge=1)
    """Counted from 1. Needed when a file has several bands that are not years. In NetCDF or Zarr it picks one step
    of the third dimension."""
    variable: str | None = None
    """Needed when a NetCDF file or Zarr store has several gridded variables, or an archive several rasters."""
    nodata: float | None = None
    """One more value that means "no data", as stored (before scale and offset)."""
    crs: str | None = None
    """For a file with none, such as "EPSG:32738". Without it, coordinates that could be degrees are taken as
    EPSG:4326."""

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given


class TableSection(Section):
    """A table."""

    path: Location
    """A file, a glob or an fsspec URL. The attributes of a boundary file are a table too. See docs/guides/tables.md."""
    sheet: str | None = None
    """The sheet of a workbook, or the layer of a boundary file. By default, the visible sheet that has the
    configured columns; it is an error if several do."""
    encoding: str | None = None
    """Such as "cp1251". By default UTF-8, UTF-16 or UTF-32; otherwise Windows-1252, with a warning."""
    separator: str | None = None
    """One character. By default tab, semicolon, comma, bar or space, whichever reveals the configured columns."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, which settles `1,234`. By default, the one that the column's unambiguous cells show."""
    header_row: int | None = Field(None, ge=1)
    """Counted from 1. By default the row, among the first 120, that has the configured columns."""
    where: dict[str, Texts] = {}
    """Keeps only the rows that hold one of some values in each column: `{ Data = ["Confirmed"] }`."""

    def files(self, years: Sequence[int]) -> list[str]:
        return matching_files(self.path, years)


class UnitTable(TableSection):
    """A table whose rows name admin units."""

    id: str
    """The column that names the unit."""
    match: Literal["id", "name", "country"] = "id"
    """What that column holds: ids; names, as in the level's `label`; or countries spelt in any way, where the units'
    ids are ISO3 codes."""
    id_prefix: int | None = Field(None, ge=1)
    """Compare only the first so many characters of both ids, as for 6-digit codes against 7-digit ones."""
    parent: str | None = None
    """The column of the province or other unit above, within which names are matched. By default, a column that
    plainly holds those."""
    names: dict[str, str] = {}
    """The id of each place that the table calls something else, or "" to leave it out: `{ "Bo City" = "4191" }`."""
    name_key: Location | None = None
    """A table of the same, with the columns `name`, `unit_id` and perhaps `parent`. mapcube drafts one beside the
    config when names match no unit."""

    _folder: str | None = PrivateAttr(None)

    def model_post_init(self, context: Any, /) -> None:
        folder = (context or {}).get("folder")
        self._folder = None if not folder or is_url(folder) else folder

    def matching(self, are_countries: bool = False) -> UnitMatching:
        return self.as_a(UnitMatching, folder=self._folder, match="country" if are_countries else self.match)

    def files(self, years: Sequence[int]) -> list[str]:
        return super().files(years) + (matches(self.name_key) if self.name_key else [])


class FigureTable(UnitTable):
    """A table of figures by unit and period."""

    year: int | str | None = None
    """A column of periods, or the one year that all rows are for. A column called Year, Period, Date or the like is
    found without it, and so is a column for each year."""
    month: str | None = None
    """The column of months, weeks or quarters within the year. One that is so called is found without it."""
    unmatched: Literal["refuse", "drop"] = "refuse"
    """ "drop" leaves out regions and other rows that match no unit; the warning counts the cases lost."""
    repeated: Literal["refuse", "sum"] = "refuse"
    """ "sum" adds up rows that share a unit and period, such as age groups. Rows that a column of facilities tells
    apart are added up without it."""
    absent: Literal["unknown", "zero"] = "unknown"
    """What a month or other period with no row means. In a table of cases, "zero" also covers a unit with no row, in
    the years for which the table has some."""
    blank: Literal["unknown", "zero"] = "unknown"
    """What an empty cell, a dash or NA means in a column of counts. A sum with an unknown part is unknown."""
    partial: Literal["unknown", "keep"] = "unknown"
    """What becomes of a year that the whole table covers only in part. "keep" takes its counts for the year's."""


class UnitYearTable(FigureTable):
    """A table of units and years."""

    level: str
    """The name of the level that the units belong to."""
