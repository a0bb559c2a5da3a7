"""Open a covariate that is derived from fine or dated rasters, and read one date of it on the source's own grid."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mapcube.covariates.indices import BANDS_OF, MODIS_BANDS, in_classes, spectral_index
from mapcube.covariates.schedule import Schedule
from mapcube.covariates.suitability import LIFESPAN
from mapcube.geo.grid import Grid
from mapcube.io.files import short_name
from mapcube.io.rasters import Raster, RasterSource, nearest_years, open_raster
from mapcube.io.rasters.dates import DatedRaster, open_dated
from mapcube.io.rasters.file import Band
from mapcube.io.rasters.name_dates import CLIMATOLOGY_YEAR
from mapcube.messages import InputError, Message, Note, Notes, counted, listing, noted, routine
from mapcube.stages.geography.config import Covariate

_MOST_REFLECTANCE = 10.0  # products allow a little over 1; stored integers are in the hundreds or thousands
_MOST_CELSIUS = 100.0
_DIVISORS = (100, 1000, 10_000)


@dataclass(frozen=True)
class DatedCovariate:
    section: Covariate
    bands: tuple[DatedRaster, ...]  # one, unless it is a spectral index
    schedule: Schedule
    years: tuple[int, ...]  # those that are summarised
    layer_of_year: tuple[int, ...]

    @property
    def grid(self) -> Grid:
        return self.bands[0].grid

    @property
    def dates(self) -> list[datetime.date]:
        """Those that are gone through in order: mosquitoes carry the weeks before a year into it."""
        dates = set()
        for year in self.years:
            dates.update(of_year := self.schedule.in_year(year))
            if self.section.sporogony and not self.schedule.is_yearly:
                dates.update(self.schedule.leading_up_to(of_year[0], LIFESPAN))
        return sorted(dates)

    @property
    def rasters(self) -> list[Raster]:
        """All that is read. Gap filling looks at every date."""
        dates = self.schedule.dates if self.section.fill_gaps else self.dates
        return [band.on(*dates) for band in self.bands]

    def read(self, date: datetime.date, grid: Grid) -> tuple[np.ndarray, int]:
        """The fine cells' values, index or membership of the classes, and the number of sentinels masked."""
        section = self.section
        layers, sentinels = [], 0
        for band in self.bands:
            (layer,), masked = (raster := band.on(date)).read(grid)
            if section.is_rescaled:
                layer = (layer.astype(float) * section.scale + section.offset).astype(np.float32)
            _check_values(layer, section, raster)
            layers.append(layer)
            sentinels += masked
        if section.index in BANDS_OF:
            return spectral_index(section.index, layers), sentinels
        return in_classes(layers[0], section.classes) if section.classes else layers[0], sentinels


def open_covariate(section: Covariate, years: list[int], notes: Notes) -> Raster | DatedCovariate:
    if section.is_asked_for or "{date}" in section.path:
        return open_dated_covariate(section, years, notes)
    raster = open_raster(section.as_a(RasterSource), years, notes)
    _reconciled(section, raster.band, notes)
    return raster


def _reconciled(section: Covariate, band: Band, notes: Notes) -> Covariate:
    """The section without a scale or offset that the file applies already. Other contradictions are noted."""
    file = short_name(section.path)
    if band.has_classes and not section.classes:
        remedy = Message("Set `classes` to the codes whose share of each pixel matters.")
        note = Note("the file says that its values are classes, and they were used as amounts.", remedy=remedy)
        notes.append(note.about(file))
    if section.scale == 1 and band.scale in _DIVISORS:
        said = Message(
            "its values were multiplied by its scale of {by:g}, which MODIS means as a divisor.", by=band.scale
        )
        remedy = Message("If this file does too, set scale = {scale}.", scale=f"{1 / band.scale:g}")  # as in TOML
        notes.append(noted(said, remedy=remedy).about(file))
    elif band.scale in _DIVISORS and np.isclose(section.scale * band.scale, 1):
        notes.append(routine("took its scale of {by:g} as a divisor, as `scale` does.", by=band.scale).about(file))
        return section.model_copy(update={"scale": band.scale**-2})
    for key, neutral in (("scale", 1.0), ("offset", 0.0)):
        if (given := getattr(section, key)) != neutral and np.isclose(given, getattr(band, key), rtol=1e-6, atol=0):
            note = routine("the file has {setting} too, and it was applied once.", setting=f"{key} = {given:g}")
            notes.append(note.about(file))
            section = section.model_copy(update={key: neutral})
    return section


def open_dated_covariate(section: Covariate, years: list[int], notes: Notes) -> DatedCovariate:
    """Find its files, dates and bands, reading only metadata."""
    file = short_name(section.path)
    bands = tuple(open_dated(source, notes) for source in _sources(section, notes))
    _check_bands(section, bands)
    section = _reconciled(section, next(iter(bands[0].mosaics.values())).pieces[0].band, notes)
    schedule = Schedule(list(bands[0].mosaics))
    if section.summary == "sd" and schedule.is_yearly:
        raise InputError(
            f'{section.path}: summary = "sd" is over the dates of a year, and no year has two. Write {{date}} in '
            '`path`, or use "spatial_sd" for the spread within a pixel.'
        )
    if section.fill_gaps and len(schedule.dates) == 1:
        raise InputError(f"{section.path}: gaps are filled from other dates, and it has one. Remove `fill_gaps`.")
    if schedule.dates[-1].year <= CLIMATOLOGY_YEAR:
        return DatedCovariate(section, bands, schedule, (schedule.dates[-1].year,), (0,) * len(years))
    used, layer_of_year = nearest_years(years, schedule.whole_years(), file, notes)
    if not schedule.is_yearly:
        notes += [note.about(file) for note in _partial_years(schedule, years, used)]
    return DatedCovariate(section, bands, schedule, tuple(used), layer_of_year)


def _sources(section: Covariate, notes: Notes) -> list[RasterSource]:
    # Cells are read on their own grid; `nearest` is for a band or date that lies on another.
    source = section.as_a(RasterSource, resampling="nearest")
    if section.index not in BANDS_OF:
        return [source]
    if section.band is not None and "{band}" not in source.path:
        raise InputError(f"{section.path}: {section.index} needs several bands. Name them in `bands`, not `band`.")
    if section.bands is None:
        said = Message("took the bands to be in the order of MODIS: {bands}.", bands=listing(MODIS_BANDS))
        notes.append(noted(said, remedy=Message("Name them in `bands`.")).about(short_name(section.path)))
    places = section.bands or {name: number for number, name in enumerate(MODIS_BANDS, 1)}
    chosen = [places[name] for name in BANDS_OF[section.index]]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{section.path}: `bands` names one band twice ({listing(chosen)}). Give each its own.")
    if "{band}" in source.path:
        return [replace(source, path=source.path.replace("{band}", str(place))) for place in chosen]
    return [
        replace(source, band=place) if isinstance(place, int) else replace(source, variable=place) for place in chosen
    ]


def _check_bands(section: Covariate, bands: tuple[DatedRaster, ...]) -> None:
    every = set().union(*(band.mosaics for band in bands))
    for band in bands:
        if lacking := sorted(every - set(band.mosaics)):
            raise InputError(
                f"{band.source.path}: lacks {listing(lacking)}, which other bands have. Fetch these dates, or remove "
                "them from the other bands."
            )
        layers = next(iter(band.mosaics.values())).pieces[0].file.bands
        if len(bands) > 1 and band.source.band and len({layer.date or layer.year for layer in layers}) > 1:
            raise InputError(
                f"{section.path}: its layers are dates, not reflectance bands. In `bands`, name a variable for each "
                "band, or the text that stands for {band} in `path`."
            )


def _partial_years(schedule: Schedule, years: list[int], used: list[int]) -> Iterator[Note]:
    def with_months(year: int) -> Message:
        return Message("{year} ({months})", year=year, months=counted(len(schedule.months[year]), "month"))

    remedy = Message("Add the rest of the year's dates.")
    if short := listing(with_months(year) for year in years if year in schedule.months and year not in used):
        yield Note("too few dates for a summary of {years}.", years=short, remedy=remedy)
    if partial := listing(with_months(year) for year in used if len(schedule.months[year]) < 12):
        yield Note(
            "has dates in only part of {years}, so the summary leaves seasons out.", years=partial, remedy=remedy
        )


def _check_values(layer: np.ndarray, section: Covariate, raster: Raster) -> None:
    if section.classes:
        wrong, remedy = layer % 1 > 0, "which is not a class. Use a raster of whole numbers, or remove `classes`"
    elif section.sporogony:
        wrong = np.abs(layer) > _MOST_CELSIUS
        remedy = "which is no temperature in Celsius. Set `scale`, `nodata`, or offset = -273.15 for kelvin"
    elif section.index:
        wrong = np.abs(layer) > _MOST_REFLECTANCE
        remedy = "which is no reflectance. Set `scale` (0.0001 for MODIS) or `nodata`"
    else:
        return
    if wrong.any():
        raise InputError(f"{listing(raster.paths, 2)}: has the value {layer[wrong][0]:.6g}, {remedy}.")
