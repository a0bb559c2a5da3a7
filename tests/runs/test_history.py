"""The checks before publishing, and looking after an output's runs."""

import errno
import json
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import mapcube
from mapcube.cli.commands import app
from mapcube.io.store import write_json
from mapcube.messages.redaction import redact
from mapcube.runs import changes, history
from mapcube.runtime.journal import Journal
from mapcube.stages.maps import stage as mapping
from mapcube.stages.maps import summarising
from mapcube.workflow import checks
from mapcube.workflow.config import Publish


def command(*arguments, status=0):
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert done.exit_code == status, done.output
    return done.output


@pytest.fixture(scope="module")
def three_nights(tmp_path_factory, client, make_country):
    """Two published runs, and a third that moved too much."""
    country = make_country(tmp_path_factory.mktemp("nights"), client).add("rake", level="district")
    country.add("model", field=False).add("publish", max_change=0.5).run()
    country.table("cases", country.cases.replace({"cases": {400: 500}}))
    country.run()
    country.table("cases", country.cases.replace({"cases": {400: 500, 150: 1500}}))
    for _ in range(2):
        with pytest.raises(mapcube.RunFailed, match=r"more than 50% .* 012 in 2019 \(245 to 1,595\)"):
            country.run()
    return country


@pytest.fixture
def output(three_nights, tmp_path):
    shutil.copytree(three_nights.folder / "out", tmp_path / "out")
    return tmp_path / "out"


def names(output):
    return [run.name for run in history.stored_runs(output)]


def test_a_rejected_run_is_kept_once_and_can_be_published_by_hand(output):
    _, second, rejected = names(output)
    assert mapcube.open_run(output).path.name == second
    assert mapcube.open_run(output / "runs" / rejected).manifest["failed_checks"]
    status = json.loads((output / "status.json").read_text())
    assert (status["state"], status["run"], status["exit_status"]) == ("rejected", f"runs/{rejected}", 1)
    assert "error: Change:" in (output / f"logs/{rejected}.log").read_text()
    assert [line.split()[1] for line in command("runs", output).splitlines()[1:4]] == ["kept", "published", "rejected"]
    command("runs", output, "--publish", rejected)
    assert mapcube.open_run(output).path.name == rejected


def test_diff_names_the_input_and_the_unit(output):
    shown = command("diff", output)
    assert "input changed: " in shown
    assert "cases.csv" in shown
    assert "district: cases moved in 1 of 8 units" in shown
    assert shown.index("province: cases moved") < shown.index("district: cases moved")
    assert shown.splitlines()[-1].split() == ["d10", "2019", "400", "->", "500", "+100", "+25.0%"]
    assert "is not the name of one run" in command("diff", output, "1999", status=2)


@pytest.mark.parametrize("rounding", [-1e-7, 0, 1e-7])
def test_diff_goes_by_level_then_by_change_and_then_by_id(rounding):
    def run(**levels):
        tables = {
            name: pd.DataFrame(
                {"unit_id": list(cases), "name": list(cases), "year": 2020, "cases": list(cases.values())}
            )
            for name, cases in levels.items()
        }
        return SimpleNamespace(has_unit_tables=True, levels=list(levels), table=tables.get)

    old = run(province={"p": 9e5}, district={"gone": 1, "b": 5e5, "a": 400, "c": 10})
    new = run(province={"p": 9e5 + 1}, district={"b": 500_100 * (1 + rounding), "a": 300, "c": 211})
    assert list(changes.moved_units(old, new)["unit_id"]) == ["p", "c", "a", "b", "gone"]


def test_a_run_that_was_rolled_back_is_not_published_again(output, three_nights):
    first, second, _ = names(output)
    command("runs", output, "--rollback")
    three_nights.table("cases", three_nights.cases.replace({"cases": {400: 500}}))
    assert three_nights.run(output=output).path.name == first
    assert json.loads((output / "status.json").read_text())["state"] == "withdrawn"
    assert "no good run from before" in command("runs", output, "--rollback", status=2)
    (output / "runs" / second / "tables/district.csv").write_text("cut")
    assert "missing or cut short" in command("runs", output, "--publish", second, status=2)


def test_pruning_spares_the_published_run_and_whatever_is_not_ours(output, tmp_path):
    first, second, rejected = names(output)
    command("runs", output, "--publish", first)
    foreign = [f"runs/{second}/tables/mine.csv", "runs/20200101T000000.000Z/notes.txt", "runs/old/x", "logs/my.log"]
    for name in foreign:
        (output / name).parent.mkdir(exist_ok=True)
        (output / name).write_text("mine")
    shutil.copytree(output / "runs" / second, tmp_path / "archive")
    (output / "runs/20210101T000000.000Z").symlink_to(tmp_path / "archive")

    assert "Removed: nothing" in command("runs", output, "--prune", "--keep", 0, "--keep-days", 1)
    assert "Removed: nothing" in command("runs", output, "--prune", "--keep", 1)
    assert f"Would remove: {second}, {rejected}" in command("runs", output, "--prune", "--keep", 0, "--dry-run")
    assert len(names(output)) == 3
    command("runs", output, "--prune", "--keep", 0)
    assert names(output) == [first]
    assert history.published(output).is_whole
    assert [(output / name).read_text() for name in foreign] == ["mine"] * 4
    assert [path.name for path in (output / "runs" / second).rglob("*")] == ["tables", "mine.csv"]
    assert mapcube.open_run(tmp_path / "archive").cube.cases.sum() > 0
    assert "--prune needs" in command("runs", output, "--prune", status=2)


def test_faults_in_the_numbers_stop_a_run_from_being_published(country, monkeypatch):
    write, tables = summarising.write_tile, mapping.burden_tables

    def spoiled_tile(path, name, tile, values):
        write(path, name, tile, values * {"cases": 2, "incidence_lower": -1}.get(name, 1))

    def spoiled_tables(*arguments):
        made = tables(*arguments)
        made["district"].loc[0, "cases"] *= -1
        return made

    monkeypatch.setattr(summarising, "write_tile", spoiled_tile)
    monkeypatch.setattr(mapping, "burden_tables", spoiled_tables)
    with pytest.raises(mapcube.RunFailed) as failure:
        country.add("model", field=False).add("rake", level="district").run()
    for fault in ("impossible `cases` for d00 in 2019", "cube has cases or", "cube's cases are not", "do not add up"):
        assert fault in str(failure.value)
    assert "raking missed the count of d00 in 2019" in str(failure.value)
    assert not (country.folder / "out/latest.json").exists()


@pytest.mark.parametrize(("setting", "failures"), [("none", 0), ("map", 1), ("all", 2)])
def test_convergence_is_required_as_the_config_says(raked, setting, failures):
    fits = raked[1].table("fits")
    tables = {"fits": fits.assign(members_not_converged=[1, 2]), "timeseries_fits": fits.assign(converged=False)}
    found = list(checks._convergence(Publish(converged=setting), tables, 12))
    assert len(found) == failures
    assert all("1 fit in table 'fits' did not converge: all in 2020" in fault for fault in found[:1])


def test_on_a_full_disk_the_status_takes_the_room_that_was_held_back(tmp_path, monkeypatch):
    def write_if_room(path, content):
        if (tmp_path / "logs/.reserve").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        write_json(path, content)

    journal = Journal(tmp_path, "config.toml")
    journal.take_over()
    monkeypatch.setattr("mapcube.runtime.journal.write_json", write_if_room)
    with pytest.raises(mapcube.RunFailed), journal.recording():
        write_if_room(tmp_path / "result", {})
    status = json.loads((tmp_path / "status.json").read_text())
    assert status["state"] == "failed"
    assert "no room to write" in status["errors"][0]


def test_a_bad_config_leaves_its_reason_in_the_output(country):
    with pytest.raises(mapcube.InputError):
        country.add("top", memberz=3).run(output=country.folder / "out")
    assert "Use `members`" in command("runs", country.folder / "out")


@given(st.text(st.sampled_from(list("abXY09/+=-_%!:")), min_size=1).filter(lambda text: not text[0].isdigit()))
def test_no_password_or_signature_survives(secret):
    text = f"cannot read 'sftp://ann:{secret}@host:22/a.csv' or https://host/b.tif?sig=x{secret}x&e=1, sorry"
    assert redact(text) == "cannot read 'sftp://host:22/a.csv' or https://host/b.tif, sorry"
    assert all(redact(plain) == plain for plain in ("http://host:80/a@b.csv", "Did you mean x? a=b"))
