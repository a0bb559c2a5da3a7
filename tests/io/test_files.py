import gzip
from pathlib import Path

import fsspec
import pytest

from mapcube.io.files import expand, members, read_bytes
from mapcube.messages import InputError


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"x")
    return [str(folder / name) for name in names]


def test_brackets_are_part_of_a_name_before_they_are_a_pattern(tmp_path):
    odd, first, second = touch(tmp_path, "data [1]/a[2].csv", "data [1]/b.csv", "c1.csv")
    assert expand(odd) == [odd]
    assert expand(str(tmp_path / "data [1]/*.csv")) == [odd, first]
    assert expand(str(tmp_path / "c[0-9].csv")) == [second]


@pytest.mark.parametrize(("asked", "near"), [("rasters/evi.tiff", "EVI.tif"), ("raster/EVI.tif", "rasters")])
def test_a_missing_file_gets_near_names(tmp_path, asked, near):
    touch(tmp_path, "rasters/EVI.tif")
    with pytest.raises(InputError, match=f"Did you mean {near}"):
        expand(str(tmp_path / asked))


def test_urls(tmp_path):
    memory = fsspec.filesystem("memory")
    memory.pipe({"/files/a.csv.gz": gzip.compress(b"one"), "/files/b.csv": b"two"})
    assert [read_bytes(url) for url in expand("memory://files/*")] == [b"one", b"two"]
    assert [read_bytes(url) for url in members("memory://files")] == [b"one", b"two"]
    (path,) = touch(tmp_path, "a.csv")
    assert expand(f"file://{path}") == [path]
    with pytest.raises(InputError, match="no such file"):
        expand("memory://files/c.csv")
    with pytest.raises(InputError, match="cannot use this URL"):
        expand("nonesuch://files/c.csv")


def test_unreadable_files(tmp_path):
    (tmp_path / "cut.gz").write_bytes(gzip.compress(b"abc" * 100)[:-9])
    for name, cause in [("cut.gz", "damaged"), ("absent", "no such file"), ("", "folder")]:
        with pytest.raises(InputError, match=cause):
            read_bytes(str(tmp_path / name))


def test_members_are_the_sidecars_and_nothing_else(tmp_path):
    shapes = touch(tmp_path, "a.shp", "a.DBF", "a.prj", "a.shx")
    raster = touch(tmp_path, "b.tif", "b.tfw", "b.tif.aux.xml")
    store = touch(tmp_path, "c.zarr/.zgroup", "c.zarr/v/0.0")
    touch(tmp_path, "a.csv", "ab.dbf")
    assert members(shapes[0]) == shapes
    assert members(raster[0]) == raster
    assert members(str(tmp_path / "c.zarr")) == store
    vrt = tmp_path / "m.vrt"
    vrt.write_text('<VRTDataset><SourceFilename relativeToVRT="1">b.tif</SourceFilename></VRTDataset>')
    assert members(str(vrt)) == [str(vrt), *raster]
    Path(raster[0]).unlink()
    with pytest.raises(InputError, match=r"b\.tif is missing"):
        members(str(vrt))
