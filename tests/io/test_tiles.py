"""Chunks that are read and written directly, against Zarr."""

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from mapcube.geo.grid import Grid
from mapcube.io import store, tiles

GRID = Grid("EPSG:4326", 0, 5, 1, 1, 5, 7)


def written(folder, years, chunks):
    store.create_cube(folder, GRID, years and range(years), chunks, {"cases": {}})
    values = np.random.default_rng(0).normal(size=(years, 5, 7) if years else (5, 7)).astype("f4")
    values[values > 1] = np.nan
    for tile in GRID.tiles(chunks[1]):
        tiles.write_tile(folder, "cases", tile, values[(..., *GRID.tile_slices(tile, chunks[1]))])
    return values


@given(st.sampled_from([None, 1, 3]), st.integers(1, 4), st.sampled_from([3, 5, 8]))
def test_zarr_reads_what_is_written_and_the_other_way_round(tmp_path_factory, years, depth, size):
    values = written(folder := tmp_path_factory.mktemp("cube"), years, (depth, size))
    np.testing.assert_array_equal((array := zarr.open_array(folder / "cases"))[...], values)
    array[...] = -values
    for tile in GRID.tiles(size) if years else ():
        np.testing.assert_array_equal(tiles.read_tile(folder, "cases", tile), -values[:, *GRID.tile_slices(tile, size)])


@pytest.mark.parametrize("spoil", [lambda content: content[:-9], lambda content: content[:20] + b"?" + content[21:]])
def test_a_damaged_chunk_is_refused(tmp_path, spoil):
    written(tmp_path, 3, (3, 8))
    (chunk := tmp_path / "cases/c/0/0/0").write_bytes(spoil(chunk.read_bytes()))
    with pytest.raises(Exception, match=r"cut short|checksum"):
        tiles.read_tile(tmp_path, "cases", (0, 0))


def test_a_smaller_chunk_of_another_cube_is_refused(tmp_path):
    written(tmp_path / "own", 3, (3, 8))
    written(tmp_path / "other", 1, (1, 8))
    (tmp_path / "other/cases/c/0/0/0").replace(tmp_path / "own/cases/c/0/0/0")
    with pytest.raises(ValueError, match="reshape"):
        tiles.read_tile(tmp_path / "own", "cases", (0, 0))
