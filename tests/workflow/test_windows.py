"""Windows will not replace, rename or delete an open file. Elsewhere these tests make the system behave so."""

import json
import os
import shlex
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import mapcube
from mapcube.cli import running
from mapcube.cli.commands import app
from mapcube.io import retries, store
from mapcube.messages import shell
from mapcube.runs import history


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0.001, 0.001))
    if sys.platform == "win32":
        return
    monkeypatch.setattr(retries, "OPEN_FILES_ARE_LOCKED", True)

    def refusing(action):
        def guarded(*paths, **options):
            if {file.path for file in psutil.Process().open_files()} & set(map(str, paths)):
                raise PermissionError(13, "Access is denied")
            return action(*paths, **options)

        return guarded

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))


def test_a_file_that_is_held_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0.05,) * 400)
    store.write_json(path := tmp_path / "latest.json", "old")
    threading.Timer(0.1, path.open().close).start()
    store.write_json(path, "new")
    assert store.read_json(path) == "new"


def test_open_files_are_named_and_cost_no_run(country, monkeypatch):
    first = country.add("model", field=False).add("publish", keep=1).run()
    output = country.folder / "out"
    country.add("top", seed=2)
    held = pytest.raises(mapcube.RunFailed, match=r"latest\.json: another program has it open")
    with (output / "latest.json").open(), (output / "status.json").open(), held as raised:
        country.run()
    assert mapcube.open_run(output).path == first.path
    second = history.stored_runs(output)[-1]
    assert f"--publish {second.name}" in str(raised.value)
    assert json.loads((output / f"logs/{second.name}.json").read_text())["state"] == "failed"

    monkeypatch.setattr(running.signal, "signal", lambda *arguments: None)
    with (table := first.path / "tables/district.csv").open():
        line = ["run", str(country.config), "--scheduler", country.client.scheduler.address]
        done = CliRunner().invoke(app, line)
        assert done.exit_code == 0, done.output
        assert f"warning: An old run was not removed. {table}: another program has it open" in done.stderr
        with pytest.warns(UserWarning, match="An old run was not removed"):
            country.run()
    assert [(run.name == first.path.name, run.is_whole) for run in history.stored_runs(output)] == [
        (True, True),
        (False, True),
    ]

    # As if a removal had been cut short.
    (first.path.rename(f"{first.path}.removed") / "tables/district.csv").unlink()
    assert [country.run().path] == list((output / "runs").iterdir())


@pytest.mark.parametrize(
    ("parent", "expected"),
    [
        ("cmd.exe", '"my $tudy/mapcube.toml"'),
        ("pwsh.exe", '"my `$tudy/mapcube.toml"'),
        ("bash.exe", "'my $tudy/mapcube.toml'"),
    ],
)
def test_a_command_is_quoted_for_the_shell_that_started_mapcube(monkeypatch, parent, expected):
    class Parent(str):
        name = str.__str__

    monkeypatch.setattr(shell, "sys", type("sys", (), {"platform": "win32"}))
    monkeypatch.setattr(psutil.Process, "parents", lambda self: [Parent("mapcube.exe"), Parent(parent)])
    assert shell.quoted("my $tudy/mapcube.toml") == expected


@given(st.text("ab \\/:'&é$(", min_size=1))
def test_a_quoted_path_is_one_argument(path):
    assert shlex.split(shell.quoted(path, "sh")) == [path]
    if " " in path:
        assert shell.quoted(path, "cmd") == subprocess.list2cmdline([path])


@pytest.mark.skipif(sys.platform != "win32", reason="needs cmd.exe")
def test_cmd_exe_takes_a_quoted_path(tmp_path):
    (folder := tmp_path / "R&D d'Ivoire (2)").mkdir()
    (script := folder / "echo.py").write_text("print(__file__)")
    done = subprocess.run(f"{sys.executable} {shell.quoted(script, 'cmd')}", shell=True, capture_output=True, text=True)
    assert Path(done.stdout.strip()) == script
