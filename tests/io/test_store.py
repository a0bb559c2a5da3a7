import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mapcube.geo.grid import Grid
from mapcube.io import store, tiles


def test_zero_and_nan_both_survive_a_round_trip(tmp_path):
    store.create_cube(tmp_path, Grid("EPSG:4326", 0, 2, 1, 1, 2, 5), [2020], (1, 2), {"cases": {}})
    tiles.write_tile(tmp_path, "cases", (0, 0), np.zeros((1, 2, 2), "f4"))
    tiles.write_tile(tmp_path, "cases", (0, 2), np.array([[[np.nan], [0]]], "f4"))
    store.consolidate(tmp_path)
    nan = np.nan
    np.testing.assert_array_equal(xr.open_zarr(tmp_path).cases[0], [[0, 0, nan, nan, nan], [0, 0, nan, nan, 0]])
    assert [tiles.has_tile(tmp_path, "cases", (0, k)) for k in range(3)] == [True, False, True]


def test_ids_stay_text_and_formulas_are_disarmed(tmp_path):
    table = pd.DataFrame({"unit_id": ["NA", "0012", "=1+1"], "cases": [-1.0, 0, np.nan]})
    store.write_table(tmp_path, "units", table)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "units.parquet"), table)
    assert (tmp_path / "units.csv").read_text().splitlines()[1:] == ['"NA",-1', '"0012",0', '"\'=1+1",']


def test_a_csv_tells_excel_that_it_is_utf_8(tmp_path):
    store.write_table(tmp_path, "units", table := pd.DataFrame({"name": ["Ségou"]}))
    assert (tmp_path / "units.csv").read_bytes() == b'\xef\xbb\xbf"name"\n"S\xc3\xa9gou"\n'
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "units.csv"), table)


def test_a_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path):
    store.save_arrays(path := tmp_path / "arrays.npz", {"old": np.ones(2)})
    with pytest.raises(ValueError, match="allow_pickle"):
        store.save_arrays(path, {"new": np.ones(2), "objects": np.array([{}])})
    assert list(store.load_arrays(path)) == ["old"]
    assert list(tmp_path.iterdir()) == [path]
