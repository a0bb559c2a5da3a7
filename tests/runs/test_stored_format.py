"""Runs that released versions stored must open, whole. Never make an archive again; add one for a new format.

format-1.tar.xz is a run of a tiny synthetic world with both routes, made by commit 5cece5e.
"""

import json
import pickletools
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mapcube
from mapcube.runs import changes, history
from mapcube.runs.format import FORMAT_VERSION


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    with tarfile.open(Path(__file__).with_name("stored") / f"format-{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    return tmp_path / "old"


def test_an_old_run_opens_and_its_model_gives_its_own_cube_and_tables(stored):
    run = mapcube.open_run(stored)
    assert all(len(run.table(name)) for name in run.tables)
    for variable in ("incidence", "prevalence"):
        np.testing.assert_allclose(run.members(variable).mean("member"), run.cube[variable], rtol=1e-4)
    table = run.table("province")
    pd.testing.assert_frame_equal(run.aggregate(run.boundaries("province")), table, rtol=1e-4)
    assert float(run.cube.cases.sum()) == pytest.approx(table["cases"].sum(), rel=1e-4)


def test_an_old_run_is_compared_and_pruned_like_a_new_one(stored, country):
    old = history.published(stored)
    assert old.is_whole
    (old.folder / "notes.txt").write_text("mine")
    new = country.add("model", field=False).run(output=stored)
    assert changes.moved_units(mapcube.open_run(old.folder), new)["change"].isna().all()
    assert "setting members: 5 -> 12" in changes.changed_sources(old.manifest, new.manifest)
    history.prune(stored, 1, None)
    assert [path.name for path in old.folder.rglob("*")] == ["notes.txt"]


def test_a_newer_format_is_refused_and_never_pruned(stored, country):
    path = mapcube.open_run(stored).path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(mapcube.InputError, match=f"has format {FORMAT_VERSION + 1}.*Upgrade mapcube"):
        mapcube.open_run(stored)
    with pytest.raises(mapcube.InputError, match="Upgrade mapcube"):
        country.run(output=stored)
    (stored / "latest.json").unlink()
    assert history.prune(stored, 0, None) == []


def test_nothing_stored_is_a_pickle(raked):
    for path in (path for path in raked[1].path.parents[1].rglob("*") if path.is_file()):
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as arrays:
                assert all(array.dtype != object for array in arrays.values())
        else:
            with pytest.raises((ValueError, MemoryError, OverflowError)):
                list(pickletools.genops(path.read_bytes()))
