import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from typer.testing import CliRunner

import mapcube
from mapcube import InputError
from mapcube.cli import app
from mapcube.stages.maps import jobs
from mapcube.workflow import runner

OF_PROVINCES = '[[cases]]\nlevel = "province"\npath = "provinces.csv"\nid = "province"\nyear = "year"\ncount = "cases"'
PREDICTED = ["predicted", "median", "lower", "upper"]


def with_counts(country, cases):
    """With the provinces' totals as data too, and raked to them: every way for a held-out count to leak."""
    country.table("cases", cases)
    province = np.where(cases["district"] < "d2", "NA", "012")
    country.table(
        "provinces", cases.assign(province=province).groupby(["province", "year"])["cases"].sum().reset_index()
    )
    country.sections |= {"provinces": OF_PROVINCES, "model": "[model]\nfield = false"}
    return country.add("rake", level="province").add("validation", folds=2, schemes=["spatial"], years="2020")


@pytest.fixture(scope="module")
def validated(make_country, tmp_path_factory, client):
    country = make_country(tmp_path_factory.mktemp("country"), client)
    return country, with_counts(country, country.cases).run()


def test_each_count_is_scored_once_beside_the_baselines(validated):
    country, run = validated
    points, scores = run.table("validation_points"), run.table("validation").set_index("model")
    people = run.table("district").query("year == 2020")["population_at_risk"].to_numpy()
    counts = country.cases.query("year == 2020")["cases"].to_numpy()
    assert points["unit_id"].tolist() == list(country.districts)
    np.testing.assert_allclose(points["observed"], 1000 * counts / people)
    west = (points["fold"] == points["fold"][0]).to_numpy()
    assert west.tolist() == [True] * 4 + [False] * 4
    np.testing.assert_allclose(points["overall_mean"][west], 1000 * counts[~west].sum() / people[~west].sum())
    for model, column in (("mapcube", "predicted"), ("nearest neighbours", "nearest_neighbours")):
        assert scores["rmse"][model] == pytest.approx(np.sqrt(np.mean((points[column] - points["observed"]) ** 2)))
    assert scores["coverage"]["mapcube"] == points["observed"].between(points["lower"], points["upper"]).mean()
    assert "can be expected to hold only 85%" in "\n".join(run.manifest["warnings"])


def test_a_held_out_count_reaches_its_prediction_by_no_path(validated, country):
    """Not through its parent, raking, its other years, or Imax, which this count sets."""
    before = validated[1].table("validation_points")
    changed = country.cases.assign(cases=country.cases["cases"] * np.where(country.cases["district"] == "d11", 5, 1))
    after = with_counts(country, changed).run().table("validation_points")
    held = before["fold"] == before["fold"][before["unit_id"] == "d11"].item()
    columns = [*PREDICTED, "overall_mean", "nearest_neighbours"]
    pd.testing.assert_frame_equal(after[held][columns], before[held][columns], check_exact=True)
    assert (after[~held]["predicted"] > before[~held]["predicted"]).all()


def test_the_command_keeps_the_configs_keys_and_a_rerun_fits_nothing(validated, client, monkeypatch):
    country, run = validated
    (country.folder / "out/latest.json").unlink()
    monkeypatch.setattr(jobs.laplace, "fit", lambda model: pytest.fail("fitted again"))
    result = CliRunner().invoke(app, ["validate", str(country.config), "--scheduler", client.scheduler.address])
    assert result.exit_code == 0, result.output
    assert "Spatial folds: 8 counts" in result.output
    assert f"{run.table('validation')['log_rmse'][0]:.3f}" in result.output
    pd.testing.assert_frame_equal(mapcube.open_run(country.folder / "out").table("validation"), run.table("validation"))


def test_surveys_and_counts_are_validated_together_and_a_held_out_survey_is_unseen(country):
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(31.2, 32.24, 80), rng.uniform(-1.84, -0.11, 80)
    truth = expit(-1.5 - (country.height - 500) / 250)[(-lat * 10).astype(int), ((lon - 30) * 10).astype(int)]
    surveys = pd.DataFrame(
        {"lon": lon, "lat": lat, "year": 2019, "examined": 200, "positive": rng.binomial(200, truth)}
    )
    country.table("cases", country.cases.assign(lower=country.cases["cases"] * 0.8, upper=country.cases["cases"] * 1.3))
    country.sections |= {
        "top": 'output = "out"\nyears = "2019"\nmembers = 12',
        "model": "[model]\nfield = false",
        "surveys": '[[surveys]]\npath = "surveys.csv"\nspecies = "falciparum"',
        "regions": '[[regions]]\nname = "west"\nunits = ["NA"]\n'
        '[[regions]]\nname = "east"\nunits = ["012"]\nroute = "cartographic"',
    }
    country.add("cases", lower="lower", upper="upper").add("prevalence", species="falciparum", mesh_nodes=50)
    country.add("validation", folds=2, schemes=["random"]).table("surveys", surveys)
    run = country.run()
    scores, before = run.table("validation").set_index(["data", "model"]), run.table("validation_points")
    assert scores["points"].xs("mapcube", level="model").to_dict() == {"counts": 4, "surveys": 80}
    model = scores.loc["surveys", "mapcube"]
    assert model["rmse"] == pytest.approx(np.sqrt(np.mean(truth * (1 - truth)) / 200), rel=0.3)  # sampling alone
    assert model["rmse"] < scores["rmse"]["surveys", "nearest neighbours"] / 3
    assert model["coverage"] > 0.8

    country.table("surveys", surveys.assign(positive=np.r_[199, surveys["positive"][1:]]))
    after = country.run().table("validation_points")
    held = (after["fold"] == after["fold"][after["observed"] == 0.995].item()) | (after["data"] == "counts")
    pd.testing.assert_frame_equal(after[held][PREDICTED], before[held][PREDICTED], check_exact=True)
    assert not np.allclose(after[~held]["predicted"], before[~held]["predicted"], rtol=1e-2)


def test_a_region_with_too_few_counts_is_left_out_with_a_note(country):
    country.table("cases", country.cases[country.cases["district"] < "d21"])
    country.sections["model"] = '[model]\nfield = false\niid = "none"\nlikelihood = "negative_binomial"'
    country.sections["regions"] = "\n".join(f'[[regions]]\nname = "{n}"\nunits = ["{n}"]' for n in ("012", "NA"))
    run = country.add("model", anchor_years="2019").add("validation", folds=2, schemes=["interleaved"]).run()
    assert "too few data for 2 folds: region '012' has 1 unit" in "\n".join(run.manifest["warnings"])
    points = run.table("validation_points")
    assert points[["unit_id", "fold"]].to_numpy().tolist() == [["d00", 1], ["d01", 2], ["d10", 1], ["d11", 2]]
    assert (points["upper"] > 1.5 * points["lower"]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"folds": 9}, "9 folds need as many units with counts, and there are 8"),
        ({"blocks": 3}, "cannot fill 5 `folds`"),
        ({"years": "2018"}, "not fitted in 2018"),
        ({"schemes": ["random", "random"]}, "twice"),
    ],
)
def test_what_cannot_be_validated_is_refused_before_any_fit(country, keys, message):
    with pytest.raises(InputError, match=message):
        runner.execute(country.add("validation", **keys).config, runner.Cluster(country.client), None, "cpu")
