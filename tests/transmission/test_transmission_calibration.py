import numpy as np
import pandas as pd
import pytest

from mapcube import InputError
from mapcube.transmission import Intervention, calibrate, compare, simulate
from mapcube.transmission.calibration import read_burden
from mapcube.transmission.parameters import parameter_values
from validation.transmission import SCENARIO, asia_pacific, averted, observed, scored, simulated_truth, truly_averted

KNOWN = parameter_values()


@pytest.fixture(scope="module")
def known():
    """A truth, and its calibration with the true parameters."""
    setting, truth = simulated_truth(KNOWN)
    return setting, truth, calibrate(setting, observed(setting, truth), KNOWN, sets=1, ensemble=1)


def test_mosquitoes_and_health_systems_are_recovered(known):
    setting, truth, calibration = known
    (member,) = calibration.members
    np.testing.assert_allclose(member.health_system, truth.health_system, atol=0.03)
    np.testing.assert_allclose(member.mosquitoes, truth.mosquitoes, rtol=0.1)
    np.testing.assert_allclose(calibration.fit_table()["cases"], observed(setting, truth)["cases"], rtol=0.011)
    np.testing.assert_allclose(averted(calibration)["cases_averted"], truly_averted(setting, truth), rtol=0.2)


def test_the_likeliest_sets_have_the_true_effect_of_nets():
    campaigns = (Intervention(start=2002, nets=0.9, every_months=48),)
    setting, truth = simulated_truth(KNOWN | {"net_effect": 0.35}, campaigns)
    calibration = calibrate(setting, observed(setting, truth), KNOWN | {"net_effect": (0, 0.5)}, sets=20, ensemble=3)
    assert calibration.parameter_table()["net_effect"].mean() == pytest.approx(0.35, abs=0.04)


def test_with_every_parameter_unknown_the_intervals_hold_what_is_truly_averted(known):
    setting, truth, _ = known
    table = averted(calibrate(setting, observed(setting, truth), sets=20, ensemble=8))
    true = truly_averted(setting, truth)
    assert ((table["cases_averted_lower"] < true) & (true < table["cases_averted_upper"])).sum() >= 5
    assert table["cases_averted"].sum() == pytest.approx(true.sum(), rel=0.3)


def test_the_baseline_does_not_rise_after_the_data_and_may_be_held_steady(known):
    setting, truth, _ = known
    burden = observed(setting, truth)
    burden["cases"] = np.where(burden["unit_id"] == "a", 1.3, 0.8) ** (burden["year"] - 2000) * 1000
    for projection, falling in (("trend", 0.8**5), ("steady", 1)):
        calibration = calibrate(setting, burden, KNOWN, sets=1, ensemble=1, projection=projection)
        cases = compare(calibration, {}).yearly.groupby(["unit_id", "year"])["cases"].sum().unstack()
        ratio = cases[2014] / cases[2009]
        assert ratio["a"] == pytest.approx(1, abs=0.01)
        assert ratio["b"] == pytest.approx(falling, abs=0.2 if projection == "trend" else 0.01)


def test_what_is_averted_and_its_cost_follow_from_the_yearly_table(known):
    setting, _, calibration = known
    costs = {"nets": 2, "village_workers": 0.5, "treatment": 3}
    result = compare(calibration, {"both": SCENARIO, "nothing": [Intervention(nets=0)]}, costs)
    sums = result.yearly.groupby("scenario")[["cases", "deaths", "treated"]].sum()
    change, totals = sums.loc["baseline"] - sums.loc["both"], result.averted.query("unit_id == 'total'")
    row = totals.query("scenario == 'both' and species == 'both'").iloc[0]
    cost = setting.population.sum() * 5 * (0.5 * 2 + 0.3 * 0.5) - 3 * change["treated"]
    assert [row["cases_averted"], row["deaths_averted"]] == pytest.approx(change[:2].tolist())
    assert [row["cost"], row["cost_per_case_averted"]] == pytest.approx([cost, cost / change["cases"]])
    nothing = totals.query("scenario == 'nothing'")
    assert not nothing["cases_averted_upper"].any()
    assert nothing["cost_per_case_averted"].isna().all()
    months = result.monthly.groupby(["scenario", "unit_id", "species", "year"], sort=False)["cases"].sum()
    np.testing.assert_allclose(months, result.yearly["cases"])


def test_gaps_zeros_and_what_cannot_be_reached_are_reported(known):
    setting, truth, _ = known
    burden, notes = observed(setting, truth).query("species == 'vivax'").set_index(["unit_id", "year"]), []
    burden.loc[("a", 2004), "cases"], burden.loc[("b", 2009), "cases"], burden.loc["c", "cases"] = np.nan, 0, 0
    calibration = calibrate(setting, burden.reset_index(), KNOWN, sets=1, ensemble=1, notes=notes)
    assert "no burden for 1 year" in notes[0]
    assert "did not reach the burden" in notes[1]
    assert "b vivax 2009" in notes[1]
    fit = calibration.fit_table().set_index(["unit_id", "year"])
    assert fit.at[("a", 2003), "cases"] > fit.at[("a", 2004), "cases"] > fit.at[("a", 2005), "cases"]
    assert not fit.loc["c", "mosquitoes"].any()
    assert not simulate(setting, calibration.members[0]).yearly().query("species == 'falciparum'")["cases"].any()


def test_draws_of_the_burden_have_its_median_and_bounds(known):
    rows = observed(*known[:2]).assign(cases=1000, cases_lower=800, cases_upper=9000)
    draws = read_burden(known[0], rows, []).draws(known[0].ids, 2000, 1)
    np.testing.assert_allclose(np.quantile(draws[:, 3, 1, 2], [0.025, 0.5, 0.975]), [800, 1000, 9000], rtol=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(species="Pf"), "write falciparum or vivax"),
        (lambda rows: rows.assign(cases=-1), "must lie from 0"),
        (lambda rows: rows.assign(cases=0), "no case"),
        (lambda rows: rows.query("unit_id != 'b'"), "no figure for b"),
        (lambda rows: rows.replace({"b": "z"}), "is not a patch"),
        (lambda rows: rows.assign(year=rows["year"] - 5), "outside the years"),
        (lambda rows: pd.concat([rows, rows]), "more than one row"),
    ],
)
def test_a_bad_burden_is_refused(known, change, message):
    with pytest.raises(InputError, match=message):
        calibrate(known[0], change(observed(*known[:2])), sets=1, ensemble=1)


def test_the_asia_pacific_lies_within_its_published_bounds(data):
    setting, burden, parameters = asia_pacific()
    calibration = calibrate(setting, burden, parameters, sets=5, ensemble=1, notes=[])
    rows = scored(simulate(setting, calibration.members[0]).yearly(), burden)
    assert rows["unit_id"].nunique() == 22
    assert rows["inside"].mean() >= 0.75
