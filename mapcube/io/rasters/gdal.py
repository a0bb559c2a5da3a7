"""GeoTIFF and the other rasters that GDAL reads."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from mapcube.io.files import archived, is_url, locate, members
from mapcube.io.rasters.file import Band, RasterFile, north_up, reading
from mapcube.io.rasters.metadata import described_band
from mapcube.io.rasters.name_dates import date_in
from mapcube.messages import InputError

_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


@dataclass(frozen=True)
class GdalFile(RasterFile):
    def stored(self, bands: Sequence[int], rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray | None]:
        indexes, window = [band + 1 for band in bands], Window.from_slices(rows, columns)
        with _opened(self.path) as dataset:
            self.require_shape((_data_bands(dataset), *dataset.shape))
            masked = MaskFlags.per_dataset in dataset.mask_flag_enums[bands[0]]
            hidden = dataset.read_masks(indexes, window=window) == 0 if masked else None
            return dataset.read(indexes, window=window), hidden


def open_gdal(path: str) -> GdalFile:
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        with _opened(path) as dataset:
            _require_plain_grid(dataset, path)
            _require_whole(dataset, path)
            dx, _, x, _, dy, y = dataset.transform[:6]
            grid = north_up(dataset.crs.to_wkt() if dataset.crs else "", x, y, dx, dy, *dataset.shape)
            return GdalFile(path, grid, dy > 0, dx < 0, _bands(dataset))


@contextmanager
def _opened(path: str) -> Iterator[rasterio.DatasetReader]:
    name, options = path, {}
    if (inside := archived(path)) and not is_url(inside[1]):
        name = f"/vsi{inside[0]}/{inside[1]}/{inside[2].removeprefix('./')}"
    elif is_url(path):
        system, name = locate(path)
        options = {"opener": system}
    elif path.lower().endswith(".gz"):
        name = f"/vsigzip/{path}"
    # Unless told not to, GDAL leaves an index file beside a gzipped input.
    with rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES="NO"), rasterio.open(name, **options) as dataset:
        yield dataset


def _require_plain_grid(dataset: rasterio.DatasetReader, path: str) -> None:
    transform = dataset.transform
    if not dataset.count:
        raise InputError(f"{path}: has no bands of its own. Save the layer that you need as a GeoTIFF.")
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise InputError(f"{path}: holds complex numbers. Save their real part or magnitude as a GeoTIFF.")
    if transform.is_identity or transform.is_degenerate or not np.isfinite(transform[:6]).all():
        raise InputError(
            f"{path}: does not say where it lies. Put its world file beside it, or export it as a GeoTIFF."
        )
    skew = abs(transform.b) * dataset.height + abs(transform.d) * dataset.width
    if skew > 1e-3 * abs(transform.a):
        raise InputError(f"{path}: its grid is rotated. Warp it to a north-up grid, with gdalwarp for one.")


def _require_whole(dataset: rasterio.DatasetReader, path: str) -> None:
    """Catches the losses that GDAL would read as zeros or nodata."""
    if dataset.driver == "VRT":
        members(path)  # raises for a missing source
    if dataset.driver in ("EHdr", "ENVI", "RRASTER") and os.path.isfile(dataset.name):
        bits = int(dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS", 8 * np.dtype(dataset.dtypes[0]).itemsize))
        if 8 * max(map(os.path.getsize, dataset.files)) < dataset.count * dataset.height * dataset.width * bits:
            raise InputError(f"{path}: the file is cut short. Fetch or export it again.")


def _data_bands(dataset: rasterio.DatasetReader) -> int:
    has_alpha = dataset.count > 1 and dataset.colorinterp[-1] == ColorInterp.alpha
    return dataset.count - 1 if has_alpha else dataset.count


def _bands(dataset: rasterio.DatasetReader) -> tuple[Band, ...]:
    count = _data_bands(dataset)
    names = [name or "" for name in dataset.descriptions[:count]]
    # Bands are years when their names differ in a year and in nothing else.
    dated = count > 1 and len({_YEAR.sub("", name) for name in names}) == 1
    dated = dated and all(len(_YEAR.findall(name)) == 1 for name in names)
    return tuple(
        replace(
            _band(dataset, index), name=name, year=int(_YEAR.findall(name)[0]) if dated else None, date=date_in(name)
        )
        for index, name in enumerate(names)
    )


def _band(dataset: rasterio.DatasetReader, index: int) -> Band:
    """GDAL's own fields, and where they are not set, the tags that a conversion from NetCDF or HDF leaves."""
    dtype, of_band = np.dtype(dataset.dtypes[index]), dataset.tags(index + 1)
    prefix = f"{of_band.get('NETCDF_VARNAME')}#"
    tags = {key.removeprefix(prefix): value for key, value in dataset.tags().items()} | of_band
    band, fill = described_band(tags, dtype), dataset.nodatavals[index]
    scale, offset = dataset.scales[index], dataset.offsets[index]
    if (scale, offset) == (1, 0) and dtype.kind in "iu":  # decimals have been unpacked already, whatever the tags say
        scale, offset = band.scale, band.offset
    return replace(
        band,
        scale=scale,
        offset=offset,
        nodata=band.nodata if fill is None else (fill, *band.nodata),
        units=dataset.units[index] or band.units,
        has_classes=band.has_classes or dataset.colorinterp[index] == ColorInterp.palette,
    )
