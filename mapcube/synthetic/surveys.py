"""Synthetic parasite-rate surveys, in countries that report no cases."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from mapcube.geo.grid import Grid
from mapcube.kernels.conversions import FalciparumCurve
from mapcube.stats.streams import stream
from mapcube.synthetic.world import World

_VIVAX_SHARE = 0.3  # a lower one would imply more P. falciparum cases than any prevalence gives
_SPARE = 1.3  # sites drawn for each survey, since none is made where there is no malaria


def is_surveyed(world: World, units: gpd.GeoDataFrame) -> np.ndarray:
    """By district."""
    return units["country"].isin(sorted(set(units["country"]))[::-1][: world.surveyed_countries]).to_numpy()


class SurveyedPlaces:
    """Places and years, evenly spread over the surveyed countries, that learn their truth tile by tile."""

    def __init__(self, world: World, units: gpd.GeoDataFrame) -> None:
        self._world, self._units = world, units[is_surveyed(world, units)]
        rng, count = stream(world.seed, "survey sites"), int(_SPARE * world.surveys)
        self._places = np.empty((0, 2))
        if count:
            land = gpd.GeoSeries([shapely.union_all(self._units.geometry.array)])
            self._places = rng.permutation(shapely.get_coordinates(land.sample_points(count, rng=rng).array))
        self._year = rng.integers(len(world.years), size=count)
        self._incidence = np.zeros(count)

    def observe(self, window: Grid, incidence: np.ndarray) -> None:
        """`incidence` is the true P. vivax cases per person-year, as (years, rows, columns)."""
        column, row = np.floor((self._places - [window.west, window.north]) / [window.dx, -window.dy]).astype(int).T
        inside = (row >= 0) & (row < window.rows) & (column >= 0) & (column < window.columns)
        self._incidence[inside] = incidence[self._year[inside], row[inside], column[inside]]

    def write(self, folder: Path) -> None:
        world, rng = self._world, stream(self._world.seed, "surveys")
        made = np.flatnonzero(self._incidence > 0)[: world.surveys]
        prevalence = FalciparumCurve().prevalence(self._incidence[made] * (1 / _VIVAX_SHARE - 1))
        table = pd.DataFrame(self._places[made].round(5), columns=["longitude", "latitude"])
        table["year"], table["examined"] = np.array(world.years)[self._year[made]], rng.integers(50, 250, len(made))
        table["positive"] = rng.binomial(table["examined"], prevalence)
        table = table.assign(lower_age=2, upper_age=10, species="P. falciparum", method="Microscopy")
        table.to_csv(folder / "surveys.csv", index=False)
        shares = self._units[["country"]].drop_duplicates().merge(pd.DataFrame({"year": world.years}), how="cross")
        shares.assign(vivax_share=_VIVAX_SHARE).to_csv(folder / "shares.csv", index=False)
