"""A published run, opened for reading."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from mapcube.errors import InputError, listing
from mapcube.io.folders import as_folder
from mapcube.pipeline.format import BOUNDARIES, SEASONAL_CUBE, SUMMARY_CUBE, find_run, load_model
from mapcube.pipeline.stored import SUMMARIES

if TYPE_CHECKING:
    import geopandas as gpd


class StoredRun:
    """A published run. `path` is its folder, and `manifest` records how it was made."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path: Path
        self.manifest: dict[str, Any]
        self.path, self.manifest = find_run(as_folder(path))

    def __repr__(self) -> str:
        return f"<mapcube.Run {self.path}, with tables {', '.join(self.tables)}>"

    @cached_property
    def cube(self) -> xr.Dataset:
        """Lazy summaries on (year, y, x). NaN is "not modelled" and 0 is "no malaria"."""
        self._need_map("cube")
        import rioxarray  # noqa: F401  (gives the cube its .rio accessor)

        return xr.open_zarr(self.path / SUMMARY_CUBE, decode_coords="all")

    @cached_property
    def seasonality(self) -> xr.Dataset:
        """Lazy seasonal cubes: on (month, y, x), and each season's features on (y, x)."""
        if not (self.path / SEASONAL_CUBE).exists():
            raise InputError(f"{self.path}: this run has no seasonal maps. They need [seasonality] and a grid.")
        import rioxarray  # noqa: F401

        return xr.open_zarr(self.path / SEASONAL_CUBE, decode_coords="all")

    def boundaries(self, level: str) -> "gpd.GeoDataFrame":
        """A level's `unit_id`, `name` and outlines, in the CRS of the cube."""
        import geopandas as gpd

        return gpd.read_parquet(self.path / BOUNDARIES / f"{level}.parquet")

    @property
    def tables(self) -> list[str]:
        return list(self.manifest["tables"])

    def table(self, name: str) -> pd.DataFrame:
        """One of `tables`: an admin level, a grouping, or a stage's table such as "fits" or "timeseries"."""
        if name not in self.tables:
            raise InputError(f'{self.path}: there is no table "{name}". Use one of {listing(self.tables, 30)}.')
        return pd.read_parquet(self.path / "tables" / f"{name}.parquet")

    def covariate(self, name: str, by: str = "year") -> xr.Dataset:
        """A derived covariate's lazy summaries, by "year" (with the shares that were filled) or by "month"."""
        pixels = load_model(self.path).pixels
        derived = {key: own.summaries for key, own in pixels.covariates.items() if own.summaries}
        if name not in derived:
            raise InputError(f'{self.path}: "{name}" is not a derived covariate. It has {listing(derived) or "none"}.')
        cubes = {key: pixels.zones.root / derived[name] / cube for key, cube in SUMMARIES.items()}
        if by not in (held := [key for key, cube in cubes.items() if cube.exists()]):
            raise InputError(f'{self.path}: covariate "{name}" has no summaries by "{by}". Ask for {listing(held)}.')
        return xr.open_zarr(cubes[by], decode_coords="all")

    def members(self, variable: str = "incidence") -> xr.DataArray:
        """Every member's "incidence", "cases" or "prevalence", lazy on (member, year, y, x), from the stored model."""
        from mapcube.pipeline.recompute import member_array

        self._need_map("members")
        if variable not in ("incidence", "cases", "prevalence"):
            raise InputError(f'There are no members of "{variable}". Ask for "incidence", "cases" or "prevalence".')
        if variable not in self.cube:
            raise InputError(f"{self.path}: this run has no prevalence. Add [prevalence] to its config, and run it.")
        model, like = load_model(self.path), self.cube[variable]
        values = member_array(model, variable)
        attributes = like.attrs | {"long_name": like.attrs["long_name"].removesuffix(", mean of members")}
        coordinates = {"member": range(model.members), **like.coords}
        return xr.DataArray(values, coordinates, ("member", *like.dims), variable, attributes)

    def aggregate(
        self,
        polygons: "gpd.GeoDataFrame | str | os.PathLike[str]",
        id: str | None = None,
        label: str | None = None,
    ) -> pd.DataFrame:
        """A level's table for any polygons, which may overlap. Intervals come from summing each member.

        `polygons` is a GeoDataFrame or a boundary file, and `id` and `label` are its columns of ids and names.
        Without `id`, a GeoDataFrame's ids are its `unit_id` column, or else its index.
        """
        from mapcube.pipeline.recompute import aggregate

        self._need_map("pixels to aggregate")
        return aggregate(load_model(self.path), polygons, id, label)

    @property
    def has_map(self) -> bool:
        """Whether the run has a map of incidence."""
        return self.manifest["config"]["population"] is not None and "fits" in self.tables

    def _need_map(self, wanted: str) -> None:
        if not self.has_map:
            raise InputError(
                f"{self.path}: this run has no map, and so no {wanted}; it has the tables {listing(self.tables, 30)}. "
                "For a map, add [population] and [[levels]] to its config."
            )
