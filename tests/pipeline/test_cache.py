import os

import pytest
import xarray as xr

import mapcube
from mapcube.pipeline import publishing
from mapcube.pipeline.runner import Cluster, execute
from mapcube.pipeline.stages import summarising


def steps(country):
    """The run, and the tasks of each step that had any."""
    done = {}
    folder = execute(country.config, Cluster(country.client), None, "cpu", lambda label, _, n: done.update({label: n}))
    run = mapcube.open_run(folder)
    return run, {label: total for label, total in done.items() if total}


def test_only_what_a_change_touches_is_done_again(country):
    first, _ = steps(country)
    os.utime(country.folder / "height.tif")
    again, done = steps(country)
    assert (again.path, done) == (first.path, {})

    country.table("cases", country.cases.replace({"cases": {60: 70}}))
    changed, done = steps(country)
    assert done == {"Fits and members": 12, "Cube": 1}
    assert mapcube.open_run(country.folder / "out").path == changed.path != first.path
    xr.testing.assert_identical(changed.cube, country.run(output=country.folder / "scratch").cube)
    assert first.members("incidence").max() > 0


@pytest.mark.parametrize("damage", [os.remove, lambda path: path.write_bytes(bytes(path.stat().st_size))])
def test_a_damaged_cache_entry_is_made_again(country, damage):
    first, _ = steps(country)
    damage(next(country.folder.glob("out/cache/population-*/cube.zarr/values/c/0/0/0")))
    again, done = steps(country)
    assert list(done) == ["Reading population"]
    xr.testing.assert_identical(again.cube, first.cube)


def test_a_run_that_fails_is_never_published(country, monkeypatch):
    first = country.run()
    country.add("rake", level="province")
    with monkeypatch.context() as patched:
        patched.setattr(summarising, "consolidate", lambda path: os.write(-1, b"as on a full disk"))
        with pytest.raises(OSError, match="Bad file"):
            country.run()
    assert mapcube.open_run(country.folder / "out").path == first.path
    second, done = steps(country)
    assert list(done) == ["Cube"]
    assert sorted((country.folder / "out/runs").iterdir()) == [first.path, second.path]


def test_two_runs_never_write_one_output(country):
    with publishing.locked(country.folder / "out"), pytest.raises(mapcube.InputError, match="another run"):
        country.run()


def test_tiles_with_no_modelled_pixel_get_no_task_and_no_chunk(country):
    run, done = steps(country.add("top", chunk_size=32).add("grid", bounds=[20, -10, 40, 0]))
    assert run.cube.incidence.data.npartitions == 28
    assert done["Zones"] == done["Reading population"] == done["Reading rain"] == done["Cube"] == 1
    assert len(list(run.path.glob("cube.zarr/incidence/c/*/*/*"))) == 1
