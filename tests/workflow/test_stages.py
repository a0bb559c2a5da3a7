"""One class and one list entry make a stage."""

import runpy
from pathlib import Path

import pandas as pd
import pytest
from pydantic import PositiveFloat
from typer.testing import CliRunner

import mapcube
from mapcube.cli import app
from mapcube.runs.model import Model
from mapcube.stages.sections import Section
from mapcube.stages.stage import Context, Outputs, Reading, Stage
from mapcube.stages.units import Census
from mapcube.workflow.runner import check
from mapcube.workflow.stages import STAGES


class Bednets(Section):
    """The nets that each top-level unit needs."""

    people_per_net: PositiveFloat = 1.8
    """How many people share a net."""


class BednetsStage(Stage):
    name, section = "bednets", Bednets

    def read(self, reading: Reading, section: Bednets) -> None:
        if section.people_per_net > 4:
            reading.notes.append("bednets: more than four people share a net. Check `people_per_net`.")

    def run(self, context: Context, section: Bednets, census: Census) -> Outputs:
        top = census.hierarchy.levels[0]
        nets = top.total(census.at_risk)[:, -1] / section.people_per_net
        return Outputs({"bednets": pd.DataFrame({"unit_id": top.ids, "year": context.years[-1], "nets": nets})})


@pytest.fixture
def listed():
    before = STAGES.copy()
    yield STAGES
    STAGES[:] = before


def test_a_listed_stage_shows_in_the_check_the_dry_run_the_timings_and_the_tables(country, listed):
    listed.append(BednetsStage())
    config = str(country.add("model", field=False).add("bednets", people_per_net=5).config)
    checked = CliRunner().invoke(app, ["check", config])
    assert "cube, bednets" in checked.stdout
    assert "more than four people share a net" in checked.stderr
    assert "bednets" in CliRunner().invoke(app, ["run", config, "--dry-run"]).stdout
    run = country.run()
    assert "bednets" in run.manifest["timings"]
    people = run.table("province").query("year == 2020")["population_at_risk"]
    assert run.table("bednets")["nets"].tolist() == pytest.approx((people / 5).tolist())


def test_its_section_is_checked_like_any_other(country, listed):
    listed.append(BednetsStage())
    with pytest.raises(mapcube.InputError, match="Use `people_per_net`"):
        check(country.add("bednets", people_per_nets=2).config)


def test_its_keys_join_the_reference(listed):
    listed.append(BednetsStage())
    generator = runpy.run_path(str(Path(__file__).parents[2] / "docs/generate_config.py"))
    assert generator["undescribed"]() == []
    assert "How many people share a net." in generator["reference"]()


def test_a_stage_that_is_listed_before_what_it_needs_is_named(country, listed):
    class Early(Stage):
        name, when = "early", "has_map"

        def run(self, model: Model) -> None: ...

    listed.insert(0, Early())
    with pytest.raises(TypeError, match="'early' needs Model"):
        country.run()


def test_no_folder_of_the_package_is_crowded():
    folders = {path.parent for path in Path(mapcube.__file__).parent.rglob("*.py")}
    assert [own.name for own in folders if len(list(own.glob("*.py"))) > 17] == []
