"""The commands as users run them, on real worker processes."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mapcube
from mapcube.kernels.devices import gpu_trouble


def command(*arguments, **environment):
    line = [sys.executable, "-m", "mapcube", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, env=os.environ | environment)


@pytest.fixture
def scheduler(tmp_path):
    """A separately started `dask scheduler`, with one `dask worker` of two threads."""
    dask, contact = Path(sys.executable).with_name("dask"), tmp_path / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact]
    with ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], ["worker", "--nthreads", "2", "--no-nanny"]):
            process = stack.enter_context(subprocess.Popen([dask, *role, *shared], stderr=subprocess.DEVNULL, cwd="/"))
            stack.callback(process.kill)
        for _ in range(600):
            if contact.exists() and contact.read_text().endswith("}"):
                break
            time.sleep(0.1)
        yield json.loads(contact.read_text())["address"]


def test_every_kind_of_cluster_gives_the_same_numbers(raked, scheduler, tmp_path):
    country, expected = raked
    for name, options in {"local": ["--workers", 2], "separate": ["--scheduler", scheduler]}.items():
        done = command("run", country.config, "--output", tmp_path / name, *options)
        assert done.returncode == 0, done.stderr
        assert "2020: 11,290 cases" in done.stdout
        run = mapcube.open_run(tmp_path / name)
        xr.testing.assert_identical(run.cube, expected.cube)
        pd.testing.assert_frame_equal(run.table("district"), expected.table("district"), check_exact=True)


def test_a_script_needs_no_main_guard(country):
    script = country.folder / "script.py"
    script.write_text(f"import mapcube\nprint(mapcube.run({str(country.config)!r}).tables[0])")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "province\n"), done.stderr


def test_bad_input_ends_with_status_2_and_no_traceback(country):
    assert command("check", country.config).returncode == 0
    country.people[3, 3] = -5
    country.raster("population", country.people)
    done = command("run", country.config, "--workers", 1)
    assert done.returncode == 2
    assert "error: " in done.stderr
    assert "population.tif" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(gpu_trouble() is None, reason="this machine has a GPU")
def test_asking_for_a_gpu_that_is_not_there_is_refused_before_any_work(country):
    with pytest.raises(mapcube.InputError, match="--device gpu"):
        country.run(device="gpu")
    assert not list(country.folder.glob("out/cache/zones-*"))


def test_the_demo_maps_a_synthetic_country(tmp_path):
    done = command("demo", "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    truth = xr.open_zarr(tmp_path / "inputs/truth.zarr")["truth"].to_numpy()
    mapped = mapcube.open_run(tmp_path).cube.incidence.to_numpy()
    assert pd.Series(truth.ravel()).corr(pd.Series(mapped.ravel()), method="spearman") > 0.8
    assert "cartographic route" in done.stdout
    assert "surveillance route" in done.stdout
    assert np.array_equal(mapcube.open_run(tmp_path).cube.prevalence > 0, mapped > 0)


@pytest.mark.parametrize("verb", ["check", "run"])
def test_one_small_map_needs_no_cluster_and_gives_the_same_as_on_one(country, verb):
    country.sections["top"] = country.sections["top"].replace("2019-2020", "2019")
    country.table("cases", country.cases.query("year == 2019"))
    done = command(verb, country.config, PYTHONPROFILEIMPORTTIME="1")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert imported & {"pandas", "dask", "distributed", "xarray", "requests", "numba"} == {"pandas"}
    assert not imported & {"tenacity", "tomlkit"} or sys.platform == "win32"
    if verb == "run":
        alone, on_cluster = mapcube.open_run(country.folder / "out"), country.run(output=country.folder / "other")
        pd.testing.assert_frame_equal(alone.table("district"), on_cluster.table("district"))
