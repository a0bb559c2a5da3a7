import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, logit

from mapcube.messages import InputError
from mapcube.surveillance import SeekingSettings, fill_indicators, fit_treatment_seeking, survey_rates
from mapcube.surveillance.indicators import draw_indicator, read_places

KEYS, YEARS = ["unit_id", "year"], range(2000, 2020)
CHILDREN = pd.DataFrame(
    {
        "unit_id": "a",
        "year": 2010,
        "stratum": list("nnnnssss"),
        "cluster": [1, 1, 2, 2, 1, 1, 2, 2],
        "weight": [1, 1, 1, 1, 2, 2, 1, 1],
        "public": [1, 1, 0, 0, 1, 0, 0, 0],
        "any": 1,
    }
)


def test_a_stratified_rate_worked_by_hand():
    # Weighted residuals by cluster: 0.12, -0.08 and 0.04, -0.08. The variance is 0.2^2 + 0.12^2, on 2 df.
    row, half = survey_rates(CHILDREN, []).iloc[0], 4.302653 * np.sqrt(0.0544) / 0.24
    assert row[["public_lower", "public", "public_upper"]].tolist() == pytest.approx(
        expit(logit(0.4) + np.array([-half, 0, half]))
    )
    assert row[["any_lower", "any", "any_upper"]].tolist() == pytest.approx([0.025**0.14, 1, 1])


def test_children_without_fever_or_answer_do_not_count():
    notes = []
    children = CHILDREN.assign(fever=[0, 1, 1, 1, 1, 1, 1, 1], public=[1, 1, None, 0, 1, 0, 0, 0])
    assert survey_rates(children, notes)["public"][0] == pytest.approx(3 / 8)
    assert "left out 1 record" in notes[0]
    survey_rates(CHILDREN[:6], notes)
    assert "strata with one cluster (1)" in notes[-1]


def test_survey_intervals_hold_the_truth_despite_clustering():
    rng, cluster = np.random.default_rng(1), np.arange(150 * 30).repeat(10)
    public = rng.random(len(cluster)) < rng.beta(2, 3, 150 * 30)[cluster]
    design = {"unit_id": cluster // 30, "stratum": cluster % 3, "weight": 1 + cluster % 3, "cluster": cluster}
    rates = survey_rates(pd.DataFrame(design).assign(year=2010, public=public, any=public), [])
    assert 0.9 <= rates.eval("public_lower < 0.4 < public_upper").mean() <= 0.99


def synthetic_world(seed=1, units=40):
    """True rates that follow an indicator, a wave in time, a region and a unit; and a few noisy surveys."""
    rng = np.random.default_rng(seed)
    truth = pd.MultiIndex.from_product([range(units), YEARS], names=KEYS).to_frame(index=False)
    unit, time = truth["unit_id"].to_numpy(), truth["year"].to_numpy() - 2010
    truth["unit_id"] = unit.astype(str)
    truth["x"] = rng.uniform(25, 75, units)[unit] + time + 4 * np.sin(time / 3 + unit) + rng.normal(0, 1, len(unit))
    logits = (truth["x"] - 50) / 25 + 0.3 * np.sin(time / 4) + rng.normal(0, 0.3, 4)[unit % 4]
    logits += rng.normal(0, 0.3, units)[unit] + rng.normal(0, 0.01, units)[unit] * time
    surveys = truth.loc[rng.random(len(truth)) < 0.1, KEYS]
    for sector, shift in (("public", -0.7), ("any", 0.7)):
        truth[f"true_{sector}"] = expit(logits + shift)
        seen = logits[surveys.index] + shift + rng.normal(0, 0.1, len(surveys))
        for end, reach in (("", 0), ("_lower", -0.196), ("_upper", 0.196)):
            surveys[sector + end] = expit(seen + reach)
    return truth, surveys, {str(i): f"region {i % 4}" for i in range(units)}


def test_gaps_in_indicators_are_filled_with_honest_draws():
    truth, _, regions = synthetic_world()
    hidden = np.random.default_rng(2).random(len(truth)) < 0.4
    shown, places = truth[[*KEYS, "x"]][~hidden], read_places(regions, YEARS)
    rows = truth.assign(hidden=hidden).merge(fill_indicators(shown, regions, YEARS, []), on=KEYS).sort_values(KEYS)
    lower, upper = np.quantile(draw_indicator(shown, "x", places, 1000, 0, []), [0.025, 0.975], axis=2)
    assert rows.query("not hidden").eval("x_x == x_y").all()
    assert rows.query("hidden").eval("abs(x_x - x_y)").mean() < 1.5
    assert 0.9 <= rows["x_x"].between(lower.ravel(), upper.ravel())[rows["hidden"]].mean() <= 0.99


def test_a_sparse_unit_borrows_the_course_of_its_region():
    rows = [(unit, year, 50 + slope * (year - 2010)) for unit, slope in (("a", 2), ("b", -2)) for year in YEARS]
    shown, notes = pd.DataFrame([*rows, ("c", 2010, 55)], columns=[*KEYS, "x"]), []
    regions = {"a": "up", "b": "down", "c": "up", "d": "down", "e": "apart"}
    filled = fill_indicators(shown, regions, YEARS, notes).set_index(KEYS)["x"]
    assert filled["c", 2019] == pytest.approx(68 + 5 * np.exp(-9 / 20))
    assert filled["d"].tolist() == filled["b"].tolist()
    assert "their region (c, d)" in notes[1]
    assert "other regions (e)" in notes[2]


def test_intervals_hold_synthetic_rates():
    held = []
    for seed in range(4):
        truth, surveys, regions = synthetic_world(seed)
        model = {"indicators": truth[::2], "settings": SeekingSettings(("x",), ("x",), runs=400)}
        rows = fit_treatment_seeking(surveys, regions, YEARS, [], **model).merge(truth, on=KEYS)
        held += [rows.eval(f"{s}_lower < true_{s} < {s}_upper").mean() for s in ("public", "any")]
        assert (rows["public"] - rows["true_public"]).abs().mean() < 0.04
    assert 0.9 <= np.mean(held) <= 0.99


def test_a_region_without_surveys_is_flagged_and_wider():
    _, surveys, regions = synthetic_world(units=16)
    regions, notes = regions | {"near": "region 0", "far": "unvisited"}, []
    rows = fit_treatment_seeking(surveys, regions, YEARS, notes)
    width = rows.eval("any_upper - any_lower").groupby(rows["any_source"]).mean()
    assert width.sort_values().index.tolist() == ["survey", "other years", "region", "other regions"]
    assert any("no survey in unvisited" in note for note in notes)
    assert rows.equals(fit_treatment_seeking(surveys[::-1], dict(reversed(regions.items())), YEARS, []))


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=3, max_size=5))
def test_public_is_never_above_any(pairs):
    rates = pd.DataFrame(map(sorted, pairs), columns=["public", "any"]).assign(unit_id="a")
    rates["year"] = 1998 + 3 * rates.index
    rows = fit_treatment_seeking(rates, {"a": "r", "b": "s"}, YEARS, [], settings=SeekingSettings(runs=50))
    for end in ("", "_lower", "_upper"):
        assert rows.eval(f"0 <= public{end} <= any{end} <= 1").all()


def test_real_surveys_are_followed(data):
    study = runpy.run_path(str(Path(__file__).parents[2] / "validation/treatment_seeking.py"))
    rates, regions, indicators = study["real_inputs"](data)
    rows = fit_treatment_seeking(rates, regions, range(2000, 2024), [], indicators=indicators, settings=study["PAPER"])
    assert rows.notna().all().all()
    assert rates.merge(rows, on=KEYS).eval("abs(public_x - public_y)").mean() < 0.02


RATES = pd.DataFrame({"unit_id": "a", "year": [2001, 2005, 2009], "public": 0.3, "any": 0.5})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": RATES.assign(any=50)}, "must lie from 0 to 1"),
        ({"rates": RATES.assign(public=[0.3, 0.6, 0.3])}, "a 2005: public is above any"),
        ({"rates": RATES[:2]}, "public has 2 surveys"),
        ({"rates": RATES.assign(year=2001)}, "given twice"),
        ({"regions": {"b": "r"}}, "has no region"),
        ({"years": "2000-2010"}, "give calendar years"),
        ({"settings": SeekingSettings(("x",))}, "none were given"),
        ({"settings": SeekingSettings(("x",)), "indicators": RATES}, "no column x"),
        ({"settings": SeekingSettings(("any",)), "indicators": RATES[:1]}, "missing in every unit"),
    ],
)
def test_bad_rates_are_named(change, message):
    with pytest.raises(InputError, match=message):
        fit_treatment_seeking(**{"rates": RATES, "regions": {"a": "r"}, "years": YEARS, "notes": []} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weight": -1}, "weight is missing or negative"),
        ({"public": 8}, "must be 0, 1 or empty"),
        ({"any": 0}, "public care but not any"),
        ({"cluster": None}, "has no cluster"),
        ({"cluster": 1, "stratum": 1}, "one cluster gives no interval"),
    ],
)
def test_bad_child_records_are_named(change, message):
    with pytest.raises(InputError, match=f"a 2010.*{message}"):
        survey_rates(CHILDREN.assign(**change), [])
