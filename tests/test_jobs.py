"""What a scheduler starts."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import mapcube

JOBS = Path(__file__).parents[1] / "jobs"
pytestmark = [pytest.mark.long, pytest.mark.skipif(sys.platform != "linux", reason="the jobs are for Linux")]


def job(*line, **environment):
    return subprocess.run(line, capture_output=True, text=True, timeout=200, env=os.environ | environment)


def test_the_nightly_job_is_silent_until_it_fails(country):
    first, command = country.add("model", field=False).run(), str(Path(sys.executable).with_name("mapcube"))
    line = (JOBS / "nightly.sh", country.config, country.folder / "out")
    done = job(*line, MAPCUBE=command)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
    (country.folder / "cases.csv").unlink()
    done = job(*line, MAPCUBE=command)
    assert done.returncode == 2
    assert "cases.csv: no such file" in done.stderr
    assert f"{first.path.name}  published" in done.stderr


def test_submission_to_a_scheduler_and_through_a_stand_in_for_slurm(country):
    """The stand-in for sbatch runs the job's script on this machine, and that for scancel ends it."""
    config, tools = country.add("model", field=False).config, country.folder / "tools"
    tools.mkdir()
    (tools / "sbatch").write_text(
        '#!/bin/sh\ncp "$1" "$0.job"\nsetsid bash "$0.job" >"$0.log" 2>&1 &\necho "Submitted batch job $!"\n'
    )
    (tools / "scancel").write_text('#!/bin/bash\nkill -- "-$1"\n')
    (tools / "squeue").write_text('#!/bin/sh\necho "$3 RUNNING"\n')
    for tool in tools.iterdir():
        tool.chmod(0o755)
    options = ["--interface", "lo", "--jobs", "1", "--cores", "1", "--memory", "2GiB", "--queue", "night"]
    done = job(sys.executable, JOBS / "slurm.py", config, *options, PATH=f"{tools}:{os.environ['PATH']}")
    assert done.returncode == 0, done.stderr
    assert "#SBATCH -p night" in (tools / "sbatch.job").read_text()
    assert done.stdout.strip() == str(mapcube.open_run(country.folder / "out").path)

    (contact := country.folder / "scheduler.json").write_text(json.dumps({"address": country.client.scheduler.address}))
    assert job(sys.executable, JOBS / "submit.py", config, contact).stdout == done.stdout
