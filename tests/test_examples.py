import tomllib

import pytest

from validation import examples

TINY = """
years = "2020"
denominators = [{ path = "counts.csv" }]
reports = [{ path = "counts.csv" }]
sdg333 = { methods = [{ method = 3 }] }
"""


@pytest.mark.parametrize("name", examples.SHORTER)
def test_each_shorter_config_is_still_toml_and_differs(name):
    text = (examples.CONFIGS / f"{name}.toml").read_text(encoding="utf-8")
    assert tomllib.loads(examples.shortened(text, examples.SHORTER[name])) != tomllib.loads(text)


def test_without_data_the_examples_are_skipped(monkeypatch, capsys):
    monkeypatch.delenv("MAPCUBE_DATA", raising=False)
    assert examples.main() == 0
    assert "set MAPCUBE_DATA" in capsys.readouterr().out


@pytest.mark.long
def test_new_configs_are_found_and_one_failure_fails_the_whole(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MAPCUBE_DATA", str(tmp_path))
    (tmp_path / "counts.csv").write_text("unit_id,year,population_at_risk,confirmed\nPeru,2020,1000,5\n")
    (tmp_path / "bad.toml").write_text(TINY.replace("counts", "absent"))
    (tmp_path / "good.toml").write_text(TINY)
    assert examples.main(folder=tmp_path) == 1
    shown = capsys.readouterr().out
    assert "absent.csv" in shown
    assert shown.splitlines()[-2].split()[::3] == ["good.toml", "ok"]
    assert shown.splitlines()[-1] == "Failed: bad.toml"
