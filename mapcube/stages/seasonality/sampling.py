"""Monthly covariates at sites and at pixels, and the design that the fits read."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from mapcube.geo.grid import Grid
from mapcube.io.files import short_name
from mapcube.io.rasters import Raster, RasterSource
from mapcube.io.rasters.monthly import MonthlyRaster
from mapcube.io.store import read_window
from mapcube.kernels import gaps
from mapcube.messages import InputError, Message, Note, counted, listing
from mapcube.runs.model import Zones
from mapcube.runtime.cache import arrays_of
from mapcube.seasonality.counts import Counts
from mapcube.seasonality.model import Sites
from mapcube.seasonality.proportions import FEWEST_SITES, Scaling
from mapcube.stages.geography import DatedCovariate, Summaries, derive
from mapcube.stages.seasonality.ground import Ground
from mapcube.stages.seasonality.observations import ObservedSites, require_every_month
from mapcube.stages.stage import Context

_WINDOW = 256  # pixels a side: sites within one are read together
_NEIGHBOURS = 6  # sites, whose columns of covariates a pixel takes


@dataclass(frozen=True)
class DerivedMonths:
    """The monthly means of a derived covariate, on windows of the run's grid."""

    summaries: Summaries
    paths: tuple[str, ...] = ()  # its entry's name is a hash of them already

    @property
    def source(self) -> RasterSource:
        return self.summaries.source

    @property
    def grid(self) -> Grid:
        return self.summaries.zones.grid

    @property
    def recipe(self) -> object:
        return self.summaries.entry

    def read(self, grid: Grid) -> tuple[np.ndarray, int]:
        row, column = round((self.grid.north - grid.north) / grid.dy), round((grid.west - self.grid.west) / grid.dx)
        return read_window(self.summaries.cube("month"), "mean", row, column, grid.shape), 0


Monthly = MonthlyRaster | DerivedMonths


@dataclass(frozen=True)
class Design:
    """The placed sites in the cache, with their covariates."""

    root: Path
    entry: str
    lags: int

    @property
    def arrays(self) -> Mapping[str, np.ndarray]:
        return arrays_of(self.root, self.entry)

    @property
    def scaling(self) -> Scaling:
        return Scaling.of(self.arrays["covariates"][:, self.arrays["used"]], self.lags)

    @property
    def ground(self) -> Ground:
        return Ground.stored(self.arrays)

    @property
    def counts(self) -> Counts:
        return Counts(*(self.arrays[field.name] for field in fields(Counts)))

    @property
    def has_field(self) -> bool:
        points = self.arrays["points"][self.arrays["used"]]
        return "log_shares" in self.arrays or len(np.unique(points[np.isfinite(points[:, 0])], axis=0)) >= FEWEST_SITES

    @property
    def placed(self) -> Sites:
        arrays, terms = self.arrays, self.scaling.terms(self.arrays["covariates"])
        response = arrays.get("log_shares", self.counts)
        return Sites(arrays["points"], response, terms, arrays.get("parents"), arrays.get("unlocated"))

    @property
    def fitted(self) -> Sites:
        return self.placed.select(self.arrays["used"])

    @property
    def shares(self) -> np.ndarray:
        """Observed, at the sites that are fitted."""
        return self.arrays["shares"][:, self.arrays["used"]]

    def with_columns(self, points: np.ndarray, of_rasters: np.ndarray) -> np.ndarray:
        """(12, points, covariates): the table's columns, from the nearest sites, and then those `of_rasters`."""
        at, covariates = self.arrays["points"], self.arrays["covariates"]
        columns = np.full((12, len(points), covariates.shape[2] - of_rasters.shape[2]), np.nan)
        for k in range(columns.shape[2]):
            if len(known := np.flatnonzero(np.isfinite(at[:, 0] + covariates[..., k].sum(axis=0)))):
                distance, near = KDTree(at[known]).query(points, range(1, min(_NEIGHBOURS, len(known)) + 1))
                weight = 1 / (distance**2 + 1e-6)
                columns[..., k] = (covariates[:, known[near], k] * weight).sum(axis=2) / weight.sum(axis=1)
        return np.concatenate([columns, of_rasters], axis=2)


def monthly_rasters(
    context: Context, opened: Mapping[str, MonthlyRaster | DatedCovariate], zones: Zones | None
) -> dict[str, Monthly]:
    rasters: dict[str, Monthly] = {}
    for name, raster in opened.items():
        if not isinstance(raster, DatedCovariate):
            rasters[name] = raster
        elif zones:  # the config refuses a derived covariate without a grid
            rasters[name] = DerivedMonths(derive(context, zones, raster, name))
    return rasters


def dependencies_of(context: Context, raster: Monthly | Raster | None) -> object:
    """All that a raster's values depend on."""
    return (raster.recipe, context.cache.hash_inputs(raster.paths)) if raster else None


def build_design(
    context: Context, observations: ObservedSites, ground: Ground, rasters: dict[str, Monthly], zones: Zones | None
) -> Design:
    sites, used, section = observations.placed, observations.used, observations.section
    at_spots = at_places(context, ground.spots, list(rasters.values()), zones)
    sampled = [ground.at_sites(values.T).T for values in at_spots]
    for raster, values in zip(rasters.values(), sampled, strict=True):
        require_every_month(values[:, used], raster.source.path)
    covariates = np.reshape([*observations.columns.values(), *sampled], (-1, 12, len(sites))).transpose(1, 2, 0)
    arrays = {"shares": observations.shares, "covariates": covariates, "points": ground.points, "used": used}
    arrays["at_spots"] = np.reshape(at_spots, (len(rasters), 12, len(ground.spots))).transpose(1, 2, 0)
    arrays |= ground._asdict() | vars(Counts.of(observations.counts))
    if observations.log_shares is not None:
        arrays["log_shares"] = observations.log_shares
    elif (unlocated := sites["longitude"].isna().to_numpy()).any():
        parents = sites["parent"].where(sites["parent"] != "").factorize(sort=True)[0]
        if len(np.unique(parents)) > 1:
            arrays["parents"] = parents
        if not unlocated.all():
            arrays["unlocated"] = unlocated
    context.notes += _doubts(section.covariate_names, covariates, list(observations.columns) if zones else [])
    return Design(context.cache.root, context.cache.arrays("facilities", arrays), section.lags)


def _doubts(names: Sequence[str], covariates: np.ndarray, from_sites: list[str]) -> Iterator[Note]:
    """Notes on `covariates` (12, sites, names), of which pixels take those `from_sites`."""
    for name, values in zip(names, covariates.transpose(2, 0, 1), strict=True):
        if unknown := int(np.isnan(values).sum()):
            yield Note(
                "Seasonal covariate '{name}' has no value for {unknown:,} of {total:,} site-months, which were given "
                "that month's mean over the sites.",
                name=name,
                unknown=unknown,
                total=values.size,
            )
        if not np.nan_to_num(values - values[0]).any():
            yield Note("Seasonal covariate '{name}' is the same in every month, so it shapes no season.", name=name)
    if from_sites:
        yield Note(
            "Pixels take the seasonal covariates {names} from their nearest sites.",
            names=listing(from_sites),
            remedy=Message("For more detail between sites, give rasters in [seasonality.covariates]."),
        )


def at_places(
    context: Context, places: np.ndarray, rasters: list[Monthly] | list[Raster], zones: Zones | None
) -> list[np.ndarray]:
    """(layers, places) of each raster, from the pixels of the run's grid, or else of its own."""
    grid = zones.grid if zones else None
    entries = [context.cache.entry("sampled", dependencies_of(context, raster), places, grid) for raster in rasters]
    wanted = {entry: raster for entry, raster in zip(entries, rasters, strict=True) if not entry.is_complete}
    found = context.workers.map("Rasters at the sites", _sample, list(wanted.values()), places=places, grid=grid)
    for entry, (values, tally) in zip(wanted, found, strict=True):
        entry.save({"values": values}, **tally)
    for raster, entry in zip(rasters, entries, strict=True):
        file = short_name(raster.source.path)
        if entry.facts["sentinels"]:
            context.notes.append(Note("took values such as -9999 as undeclared nodata.").about(file))
        if filled := entry.facts["filled"]:
            note = Note("filled {values} at sites from nearby pixels.", values=counted(filled, "value"))
            context.notes.append(note.about(file))
    return [arrays_of(context.cache.root, entry.name)["values"] for entry in entries]


def at_pixels(
    raster: Monthly | Raster, grid: Grid, row: np.ndarray, column: np.ndarray, tally: Counter[str], fill: bool = True
) -> np.ndarray:
    """(layers, pixels), which should lie close together. A gap with no value near it stays NaN."""
    top, left = int(row.min()), int(column.min())
    row, column = row - top, column - left
    window = grid.window(top, left, int(row.max()) + 1, int(column.max()) + 1)
    layers, sentinels = raster.read(window)
    values = layers[:, row, column].astype(float)
    missing = ~np.isfinite(values)
    values[missing] = np.nan
    if fill and missing.any():
        for layer, is_gap, padded in zip(values, missing, raster.read(window.padded(gaps.REACH))[0], strict=True):
            layer[is_gap] = gaps.nearby_means(padded, row[is_gap], column[is_gap])
    unfilled = int(np.isnan(values).sum())
    tally.update(sentinels=sentinels, filled=int(missing.sum()) - unfilled, unfilled=unfilled, values=values.size)
    return values.astype(np.float32)


def require_incidence(values: np.ndarray, raster: Raster) -> None:
    if (values < 0).any():
        raise InputError(
            f"{raster.source.path}: has the value {np.nanmin(values):g}, and incidence cannot be negative. "
            "Correct it, or set `nodata`."
        )


def _sample(raster: Monthly | Raster, places: np.ndarray, grid: Grid | None) -> tuple[np.ndarray, dict[str, int]]:
    read_on, tally = grid or raster.grid, Counter(sentinels=0, filled=0)
    x, y = read_on.xy(*places.T)
    if read_on.is_geographic:  # a site just west of the grid is not far to its east
        x = np.where(x - read_on.bounds[2] > read_on.west + 360 - x, x - 360, x)
    position = [(read_on.north - y) / read_on.dy, (x - read_on.west) / read_on.dx]
    cells = np.floor(np.nan_to_num(position, posinf=-1e6, neginf=-1e6))
    margin = 0 if grid else gaps.REACH + 1
    row, column = np.clip(cells, -margin, np.array(read_on.shape)[:, None] - 1 + margin).astype(int)
    window = np.unique([row // _WINDOW, column // _WINDOW], axis=1, return_inverse=True)[1].ravel()
    groups = [np.flatnonzero(window == number) for number in range(window.max() + 1)]
    values = np.hstack([at_pixels(raster, read_on, row[group], column[group], tally) for group in groups])
    return values[:, np.argsort(np.concatenate(groups))].astype(float), dict(tally)
