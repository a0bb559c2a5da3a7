import fsspec
import pytest

from mapcube.messages import InputError
from mapcube.workflow.config_file import load_config

CONFIG = """years = "2016"
members = 100
[population]
path = "people.tif"
[covariates]
rain = "../rain.tif"
[[levels]]
name = "district"
path = "districts.shp"
id = "code"
where = { code = ["1.1"] }
[[cases]]
level = "district"
path = "cases.csv"
id = "code"
year = 2016
[model]
mesh_nodes = 500
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 100", "= 20000", "members: .* The limit is 10,000, so lower it"),
        ("= 500", "= 100000", "model.mesh_nodes: .* The limit is 50,000, so lower it"),
        ('"2016"', '"1016-2016"', "years: these are 1,001 years, and the limit is 300. Narrow"),
        ("= 100", "= 1.000", "members: 1.000 may be 1 or 1000"),
        ("= 100", "= 1,000", "line 2.* no thousands mark"),
        ("= 100", "= true", "members: this should be a number, not true"),
        ('["1.1"]', "[1.10]", r"levels\[1\].where.code\[1\]: 1.10 would be read as the text 1.1"),
        ('"cases.csv"', r'"data\table.csv"', r"cases\[1\].path: a backslash made an escape"),
        ('"cases.csv"', r'"data\cases.csv"', "line 14.* write / for each backslash"),
        ("year = 2016", "year = [2016]", r"cases\[1\].year: this should be"),
        ("year = 2016", "sheet = 2016", r"cases\[1\].sheet: .* in quotes"),
        ("[covariates]", "[covariates]\nseed = 2", "covariates.seed: this key belongs at the top"),
    ],
)
def test_one_message_names_the_cause_and_the_remedy(tmp_path, old, new, message):
    (tmp_path / "config.toml").write_text(CONFIG.replace(old, new))
    with pytest.raises(InputError, match=message) as raised:
        load_config(tmp_path / "config.toml")
    assert len(raised.value.problems) == 1


def test_paths_are_relative_to_a_config_behind_a_url():
    fsspec.filesystem("memory").pipe_file("/bucket/study/config.toml", CONFIG.encode())
    config = load_config("memory://bucket/study/config.toml")
    assert config.population.path == "memory://bucket/study/people.tif"
    assert config.covariates["rain"].path == "memory://bucket/rain.tif"
