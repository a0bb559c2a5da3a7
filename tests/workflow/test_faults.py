"""Faults on a cluster of real processes. The last run must stay readable, and the next must be undisturbed."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import psutil
import pytest
import xarray as xr

import mapcube
from mapcube.io.folders import file_sizes
from mapcube.report.page import write_report
from mapcube.runtime.cluster import Cluster, connect
from mapcube.workflow.runner import execute

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and limits")


@pytest.fixture(scope="module")
def cluster():
    with connect(workers=2) as client:
        yield client


@dataclass
class Night:
    """An output with last night's run, and a config from which every stage has to be done again."""

    country: object
    last: mapcube.Run
    expected: mapcube.Run

    @property
    def output(self):
        return self.country.folder / "out"

    @property
    def status(self):
        return json.loads((self.output / "status.json").read_text())

    def assert_last_run_stands(self):
        run = mapcube.open_run(self.output)
        assert run.path == self.last.path
        assert run.cube.cases.sum() == pytest.approx(run.table("district")["cases"].sum(), rel=1e-4)

    def assert_undisturbed(self):
        run = mapcube.open_run(self.output)
        assert run.path != self.last.path
        xr.testing.assert_identical(run.cube, self.expected.cube)
        for name in self.expected.tables:
            pd.testing.assert_frame_equal(run.table(name), self.expected.table(name), check_exact=True)
        assert len(file_sizes(run.path)) == len(file_sizes(self.expected.path))
        assert run.manifest["warnings"] == self.expected.manifest["warnings"]
        assert not list(self.output.glob("runs/*.partial"))
        assert self.status["state"] == "published"


@pytest.fixture(scope="module")
def nights(tmp_path_factory, cluster, make_country):
    country = make_country(tmp_path_factory.mktemp("nights"), cluster).add("rake", level="province")
    country.run(output=country.folder / "last")
    return country, country.add("top", chunk_size=20, seed=2).run(output=country.folder / "undisturbed")


@pytest.fixture
def night(nights):
    country, expected = nights
    subprocess.run(["rm", "-rf", country.folder / "out"], check=True)
    subprocess.run(["cp", "-a", country.folder / "last", country.folder / "out"], check=True)
    return Night(country, mapcube.open_run(country.folder / "out"), expected)


def test_a_worker_killed_during_a_fit_and_another_while_it_writes_the_cube(night, cluster, tmp_path):
    def sabotage():
        from mapcube.stages.maps import summarising
        from mapcube.stats.batched.members import Members

        def die_once(owner, name, mark):
            original = getattr(owner, name)

            def fatal(*arguments, **keys):
                try:
                    mark.touch(exist_ok=False)
                except FileExistsError:
                    return original(*arguments, **keys)
                if name == "write_tile":
                    original(*arguments)
                    (arguments[0] / arguments[1] / "c/0/0.f00d.partial").write_bytes(b"half a chunk")
                os.kill(os.getpid(), signal.SIGKILL)

            setattr(owner, name, fatal)

        die_once(Members, "draw", tmp_path / "fit")
        die_once(summarising, "write_tile", tmp_path / "cube")

    def watch(label, done, total):
        if (label, done) == ("Raking", 0):
            night.assert_last_run_stands()
            cluster.wait_for_workers(2)
            cluster.run(sabotage)

    cluster.run(sabotage)
    execute(night.country.config, Cluster(cluster), None, "cpu", watch, write_report)
    assert {path.name for path in tmp_path.iterdir()} == {"fit", "cube"}
    night.assert_undisturbed()
    cluster.wait_for_workers(2)


def test_the_command_killed_in_each_stage_and_run_again(night, cluster):
    arguments = ["run", str(night.country.config), "--scheduler", cluster.scheduler.address]
    steps = ["inputs", "cluster", "Zones", "Reading population", "Counting people", "Meshes", "Raking", "Cube"]
    steps += ["Writing", "Checks", "storing", "publishing"]
    script = [sys.executable, Path(__file__).with_name("mortal.py")]
    with subprocess.Popen(script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as mortal:

        def attempt(step):
            print(json.dumps([step, arguments]), file=mortal.stdin, flush=True)
            return int(mortal.stdout.readline())

        for step in steps:
            assert attempt(step) == -signal.SIGKILL, step
            night.assert_last_run_stands()
        assert attempt("never") == 0
    night.assert_undisturbed()
    assert night.status["computed"] == []
    states = [json.loads(path.read_text())["state"] for path in sorted(night.output.glob("logs/*.json"))]
    assert states == ["published", *["died"] * len(steps), "published"]


def test_ctrl_c_ends_the_command_and_its_workers(night):
    line = [sys.executable, "-m", "mapcube", "run", night.country.config, "--workers", "1"]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # tests in a shell's background inherit SIG_IGN
    with psutil.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=heed) as command:
        while night.status["stage"] != "fits and members" and command.poll() is None:
            time.sleep(0.01)
        children = command.children(recursive=True)
        os.killpg(command.pid, signal.SIGINT)  # as a terminal does, to the command and all that it started
        errors = command.stderr.read()
    assert command.returncode == 1
    assert "Interrupted" in errors
    assert "Traceback" not in errors
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=1)[1])
    assert night.status["state"] == "interrupted"
    night.assert_last_run_stands()
    night.country.run()
    night.assert_undisturbed()


def test_a_disk_that_fills_up(night, cluster):
    """The kernel itself refuses the workers' writes, beyond their first bytes."""

    def limit(size):
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    for step in ("Raking", "Cube"):  # so that the cube cannot be written, and then cannot be copied

        def fill(label, done, total, step=step):
            if (label, done) == (step, total):
                cluster.run(limit, 100)

        try:
            with pytest.raises(mapcube.RunFailed, match="no room to write"):
                execute(night.country.config, Cluster(cluster), None, "cpu", fill)
        finally:
            cluster.run(limit, -1)
        night.assert_last_run_stands()
        assert (night.status["state"], night.status["exit_status"]) == ("failed", 1)
    assert night.status["stage"] == "writing"
    night.country.run()
    night.assert_undisturbed()


def test_a_truncated_input_and_then_a_damaged_cache(night):
    raster = night.country.folder / "rain_2020.tif"
    whole = raster.read_bytes()
    try:
        raster.write_bytes(whole[: len(whole) // 2])
        with pytest.raises(mapcube.InputError, match=r"rain_2020\.tif: cannot be read"):
            night.country.run()
    finally:
        raster.write_bytes(whole)
    night.assert_last_run_stands()
    assert (night.status["exit_status"], "rain_2020.tif" in night.status["errors"][0]) == (2, True)

    night.country.run()
    (night.output / "latest.json").write_bytes((night.country.folder / "last/latest.json").read_bytes())
    next(night.output.glob("cache/cube-*/cube.zarr/cases/c/0/0/1")).unlink()
    chunk = next(night.output.glob("cache/covariate-*/cube.zarr/values/c/0/0/0"))
    chunk.write_bytes(chunk.read_bytes()[::-1])
    night.assert_last_run_stands()
    night.country.run()
    night.assert_undisturbed()
    assert len(night.status["computed"]) == 2


def test_two_runs_at_once(night):
    config = night.country.config
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(mapcube.run, config, night.country.client) for _ in range(2)]
    (refusal,) = [run.exception() for run in runs if run.exception()]
    assert "another run is writing here" in str(refusal)
    night.assert_undisturbed()


def test_workers_that_cannot_do_their_part_are_found_before_any_work(night, cluster):
    def spoil(fault):
        import tempfile

        import mapcube.runtime
        from mapcube.runtime import versions

        cache = sys.modules["mapcube.runtime.cache"]
        sound = vars(mapcube).setdefault("sound", cache and (cache, cache.code_version))
        sys.modules["mapcube.runtime.cache"] = mapcube.runtime.cache = sound[0]
        sound[0].code_version = (lambda: "other") if fault == "version" else sound[1]
        tempfile.TemporaryFile = vars(tempfile).setdefault("sound", tempfile.TemporaryFile)
        versions.installed.cache_clear()
        if fault == "numpy":
            versions.installed()["numpy"] = "1.26.4"
        dask_s = sys.modules["distributed.versions"]
        packages = vars(dask_s).setdefault("sound", dask_s.get_package_info)
        dask_s.get_package_info = lambda names: packages(names) | ({"dask": "2025.1.0"} if fault == "dask" else {})
        if fault == "missing":
            del mapcube.runtime.cache
            sys.modules["mapcube.runtime.cache"] = None
        if fault == "mount":
            tempfile.TemporaryFile = lambda dir: tempfile.sound(dir=f"{dir}-on-another-machine")

    worker = next(iter(cluster.nthreads()))
    messages = {"missing": "cannot be imported", "version": "another build", "mount": "Mount it"}
    for fault, message in (messages | {"numpy": "numpy 1.26.4", "dask": "dask 2025.1.0"}).items():
        cluster.run(spoil, fault, workers=[worker])
        try:
            with pytest.raises(mapcube.InputError, match=f"On worker {worker}: .*{message}"):
                night.country.run()
        finally:
            cluster.run(spoil, None, workers=[worker])
        assert night.status["stage"] == "cluster"
    night.assert_last_run_stands()
