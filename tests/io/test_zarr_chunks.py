import pickle

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr import codecs

from mapcube.geo.grid import Grid
from mapcube.io.rasters import RasterSource, open_raster
from mapcube.io.zarr_chunks import checked_store
from mapcube.messages import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Numcodecs codecs")

GRID = Grid("EPSG:4326", 40.0, -10.0, 0.25, 0.25, 8, 8)
# Blosc copies random bytes as they are, and so finds nothing wrong in whatever lies beyond a short chunk.
NOISE = np.random.default_rng(0).random(GRID.shape, "float32")


def sharded(location, inner=(), checksum=()):
    plain = codecs.BytesCodec()
    shards = codecs.ShardingCodec(
        chunk_shape=(4, 8), codecs=[plain, *inner], index_codecs=[plain, *checksum], index_location=location
    )
    return {"serializer": shards, "compressors": None}


# Zarr alone reads most of these without an error when they are cut short.
UNGUARDED = {
    "2 blosc": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "2 blosc as a filter": {"zarr_format": 2, "compressors": None, "filters": [numcodecs.Blosc()]},
    "2 blosc in folders": {
        "zarr_format": 2,
        "compressors": numcodecs.Blosc("zstd"),
        "chunk_key_encoding": {"name": "v2", "separator": "/"},
    },
    "3 blosc": {"compressors": codecs.BloscCodec()},
    "3 blosc of numcodecs": {"compressors": {"name": "numcodecs.blosc", "configuration": {}}},
    "3 blosc and checksum": {"compressors": [codecs.BloscCodec(), codecs.Crc32cCodec()]},
    "shards, index first": sharded("start", checksum=[codecs.Crc32cCodec()]),
    "shards of blosc, index first": sharded("start", [codecs.BloscCodec()]),
    "shards, index last": sharded("end", checksum=[codecs.Crc32cCodec()]),
    "shards of blosc, index last": sharded("end", [codecs.BloscCodec()]),
}
GUARDED = {
    "2 plain": {"zarr_format": 2, "compressors": None},
    **{
        f"2 {name}": {"zarr_format": 2, "compressors": numcodecs.get_codec({"id": name})}
        for name in ("zstd", "lz4", "zlib", "gzip", "bz2", "lzma")
    },
    "3 plain": {"compressors": None},
    "3 zstd": {"compressors": codecs.ZstdCodec()},
    "3 gzip": {"compressors": codecs.GzipCodec()},
}


def write(path, values, options):
    """Returns the file of its one chunk."""
    version = options.get("zarr_format", 3)
    xr.Dataset(coords={"y": GRID.y, "x": GRID.x}).to_zarr(path, zarr_format=version, consolidated=False)
    names = {"dimension_names": ["y", "x"]} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": ["y", "x"]}}
    zarr.create_array(path, name="rain", data=values, chunks=GRID.shape, fill_value=np.nan, **names, **options)
    (chunk,) = (file for file in (path / "rain").rglob("*0") if file.is_file())
    return chunk


@pytest.mark.parametrize("values", [NOISE, np.ones_like(NOISE)], ids=["noise", "even"])
@pytest.mark.parametrize("kind", UNGUARDED | GUARDED)
def test_a_chunk_is_read_whole_or_refused(tmp_path, kind, values):
    chunk = write(tmp_path / "a.zarr", values, (UNGUARDED | GUARDED)[kind])
    raster, whole = open_raster(RasterSource(str(tmp_path / "a.zarr")), [2016], []), chunk.read_bytes()
    windows = {GRID: values, GRID.window(6, 0, 2, 8): values[6:]}
    for window, expected in windows.items():
        np.testing.assert_array_equal(np.squeeze(raster.read(window)[0]), expected)
    for length in (0, 1, 15, 16, len(whole) // 2, len(whole) - 16, len(whole) - 4, len(whole) - 1):
        chunk.write_bytes(whole[: min(length, len(whole) - 1)])
        for window in windows:
            with pytest.raises(InputError, match="a.zarr: its chunk rain/" if kind in UNGUARDED else "a.zarr"):
                raster.read(window)


def test_short_coordinates_are_refused(tmp_path):
    xr.DataArray(NOISE, {"y": GRID.y, "x": GRID.x}, name="rain").to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (chunk := tmp_path / "a.zarr/x/0").write_bytes(chunk.read_bytes()[:-1])
    with pytest.raises(InputError, match="its chunk x/0 is cut short"):
        open_raster(RasterSource(str(tmp_path / "a.zarr")), [2016], [])


@pytest.mark.parametrize("kind", ["3 blosc", "shards, index first", "shards, index last"])
def test_what_was_never_written_is_no_data_on_a_worker_too(tmp_path, kind):
    values = np.where(np.arange(8)[:, None] < 4, np.nan, NOISE)
    chunk = write(tmp_path, values, UNGUARDED[kind])
    array = pickle.loads(pickle.dumps(zarr.open_array(checked_store(tmp_path.as_uri()), path="rain", mode="r")))
    np.testing.assert_array_equal(array[:], values)
    chunk.unlink()
    assert np.isnan(array[:]).all()
