"""Open the files of a published run, on a disk or on object storage."""

from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mapcube.io.zarr_chunks import checked_store
from mapcube.messages import InputError

if TYPE_CHECKING:
    import geopandas as gpd
    import xarray as xr


def open_cube(path: Path, **options: Any) -> "xr.Dataset":
    """Reads the metadata and the coordinates, and nothing else."""
    import xarray as xr

    try:
        return xr.open_zarr(checked_store(path), decode_coords="all", **options)
    except (OSError, ValueError, RuntimeError) as error:
        raise damaged(path, error) from error


def open_table(path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(BytesIO(path.read_bytes()))
    except (OSError, ValueError) as error:
        raise damaged(path, error) from error


def open_polygons(path: Path) -> "gpd.GeoDataFrame":
    import geopandas as gpd

    try:
        return gpd.read_parquet(BytesIO(path.read_bytes()))
    except (OSError, ValueError) as error:
        raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: the run is damaged ({error!r}). Copy it again in full, or run its config again.")
