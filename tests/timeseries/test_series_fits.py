import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mapcube.messages import InputError
from mapcube.timeseries import (
    NATIONAL_PRESETS,
    SUBNATIONAL_PRESETS,
    AddingUp,
    Settings,
    fit_subnational,
    fit_time_series,
    split_urban_rural,
)
from validation import shared_errors

STUDIES = runpy.run_path(str(Path(__file__).parents[2] / "validation/timeseries.py"))
GAP = np.nan
pytestmark = pytest.mark.filterwarnings("ignore:Time series")  # tests that are about notes collect them


def frame(**units):
    rows = [(unit, 2000 + i, float(n)) for unit, counts in units.items() for i, n in enumerate(counts)]
    return pd.DataFrame(rows, columns=["unit_id", "year", "cases"]).assign(population_at_risk=1e6)


def fit(rows, **model):
    return fit_time_series(rows, rows, **model)


def bounded(rows, factor=1.2):
    return rows.assign(cases_lower=rows["cases"] / factor, cases_upper=rows["cases"] * factor)


def states(rows, national, **model):
    nation = fit(national, draws=200)
    return fit_subnational(rows, rows, nation, "N", **model), nation.draws[0]


def said(series, words):
    return any(words in note for note in series.notes)


def test_intervals_hold_synthetic_truth():
    assert 0.9 <= STUDIES["coverage"](units=12, seed=5).loc["all", "held"] <= 0.98


def test_real_gaps_are_filled_better_than_by_the_last_value(data):
    errors = STUDIES["compare"](STUDIES["national_series"](data, "gho"), range(1)).loc["all"]
    assert errors["model"] < errors["carried"]


def test_amazon_states_gain_from_their_sum(data):
    results = STUDIES["against_their_sum"](STUDIES["amazon_states"](data), range(1))
    assert results.loc["adding up", "apart"] < 1e-12
    assert results.loc["adding up", "error"] < results.loc["alone", "error"]


def test_fixed_data_stay_and_a_steady_fall_is_followed():
    table = fit(frame(a=[64000, 32000, 16000, GAP, 4000, 2000, 1000])).table
    assert table.loc[0, ["cases", "cases_lower", "cases_upper", "incidence"]].tolist() == [64000] * 3 + [64]
    assert table.loc[3, "cases"] == pytest.approx(8000, rel=0.03)


def test_a_lone_count_keeps_its_bounds():
    row = fit(bounded(frame(a=[1000]), 1.5), draws=4000).table.loc[0]
    assert row[["cases_lower", "cases", "cases_upper"]].tolist() == pytest.approx([667, 1000, 1500], rel=0.03)


def test_tobit_predicts_zeros_and_the_printed_threshold_is_the_least_count():
    rows = frame(a=[900, 300, 80, 20, 0, 0, GAP, 0, 0])
    assert fit(rows).cases[0, 6] == 0
    assert 0 < fit(rows, settings=Settings(tobit=False)).cases[0, 6] < 0.5
    draws = fit(rows, settings=Settings(threshold="smallest")).draws
    assert draws[draws > 0].min() == pytest.approx(20)


def test_a_shared_trend_carries_a_neighbours_fall_into_a_gap():
    fall = np.exp([10, 10, 10, 10, 9.8, 9.3, 8.6, 7.9, 7.4, 7.2])
    rows = frame(a=fall, b=fall * 2, c=fall / 2, d=[*fall[:5], *[GAP] * 5])
    shared = fit(rows, groups=dict.fromkeys("abcd", "region"))
    assert shared.cases[3, -1] == pytest.approx(fall[-1], rel=0.25)
    assert fit(rows).cases[3, -1] > 5 * fall[-1]


def test_only_significant_negative_covariates_and_periods_are_kept():
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(60, 3)), columns=["good", "harmful", "idle"])
    late = np.tile(np.arange(20) > 12, 3)
    logs = 9 - 0.5 * x["good"] + 0.1 * x["harmful"] - late + rng.normal(0, 0.05, 60)
    rows = frame(**dict(zip("abc", np.exp(logs.to_numpy()).reshape(3, 20), strict=True)))
    model = {
        "covariates": rows[["unit_id", "year"]].join(x).assign(flat=1),
        "groups": dict.fromkeys("abc", "g"),
    }
    series = fit(rows, settings=Settings(after=(2012,)), **model)
    kept = {term.split()[0]: float(term.split()[1]) for term in series.fits["covariates"][0].split("; ")}
    assert kept == pytest.approx({"good": -0.5 * x["good"].std(), "after_2012": -1}, rel=0.15)
    assert said(series, "left out flat")
    assert "harmful" in fit(rows, settings=Settings(select=False), **model).fits["covariates"][0]


def test_results_depend_on_neither_row_order_nor_workers_nor_other_groups():
    def elsewhere(task, jobs):
        return [pickle.loads(pickle.dumps(task))(pickle.loads(pickle.dumps(job))) for job in jobs[::-1]][::-1]

    rows, groups = (
        bounded(frame(a=[90, GAP, 40, 0], b=[9, 8, GAP, 5], c=[7, GAP, 1, 3])),
        {"a": "g", "b": "g"},
    )
    draws = fit(rows, groups=groups).draws
    assert np.array_equal(draws, fit(rows[::-1], groups=groups, mapper=elsewhere).draws)
    assert np.array_equal(draws[2:], fit(rows[8:]).draws)
    assert not np.array_equal(draws, fit(rows, groups=groups, seed=1).draws)


def test_units_without_data_are_empty_or_zero_and_say_so():
    rows = frame(a=[5, 6], b=[GAP, GAP], c=[0, GAP])
    series = fit(rows)
    assert series.table.query("unit_id == 'b'")["cases"].isna().all()
    assert said(series, "without data, left empty (b)")
    series = fit(rows, settings=Settings(zero_units=True))
    assert not series.draws[1:].any()
    assert said(series, "2 units set to zero")


def test_years_of_zeros_do_not_imply_an_epidemic_before_them():
    early = [GAP] * 10
    rows = frame(a=[*early, 110, 60, 15, 4, 2, *[0] * 5], **{unit: early + [0] * 10 for unit in "bcdefg"})
    assert not fit(rows, groups=dict.fromkeys("abcdefg", "region")).cases[1:].any()


def test_draws_far_from_the_data_are_capped_and_flagged():
    series = fit(frame(a=[*[GAP] * 15, 900, 100, 600, 20]), settings=Settings(ceiling=50))
    assert series.draws.max() == pytest.approx(45_000)
    assert series.fits["capped"][0] == np.isclose(series.draws, 45_000).sum()
    assert said(series, "to the ceiling (a)")
    assert said(series, "over 2 times their median (a)")


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("mapcube.timeseries.observations._MOST_STEPS", 1)
    series = fit(frame(a=[9, 0, 0]))
    assert not series.fits["converged"][0]
    assert said(series, "did not converge")


def test_the_printed_form_owns_up_to_counts_it_cannot_reach():
    assert said(fit(frame(a=[1000, 3000, 2000]), settings=Settings(form="printed")), "passes far from")


@pytest.mark.parametrize("form", ["accumulated", "printed"])
@pytest.mark.parametrize("preset", dict.fromkeys([*NATIONAL_PRESETS.values(), *SUBNATIONAL_PRESETS.values()]))
def test_every_preset_adds_up(preset, form):
    rows = bounded(frame(a=[90, 80, GAP, 40], b=[9, 8, 7, GAP]))
    series, national = states(rows, frame(N=[100, 90, 70, 45]), settings=replace(preset, form=form))
    assert series.draws.sum(axis=0) == pytest.approx(national)
    assert series.fits["converged"].all()


def test_a_lone_missing_unit_takes_the_remainder():
    series, _ = states(frame(a=[90, 80, 70], b=[10, GAP, 30]), frame(N=[100, 105, 100]))
    assert series.draws[:, 1] == pytest.approx(np.tile([[80], [25]], 200))
    assert not said(series, "could not add up")


def test_the_years_tied_to_the_nation_follow_the_setting():
    rows, nation = frame(a=[90, 80, 70], b=[10, 20, 30]), frame(N=[200, GAP, 100])
    series, _ = states(rows, nation)
    assert series.cases == pytest.approx(np.array([[180, 80, 70], [20, 20, 30]]))
    assert said(series, "in 2000 the units' fixed counts could not add up")
    series, national = states(rows, nation, adding_up=AddingUp("modelled"))
    assert series.draws[0, 1] == pytest.approx(0.8 * national[1])
    series, _ = states(rows, nation, adding_up=AddingUp("aggregate"))
    assert series.total("N").table["cases"].tolist() == [100, 100, 100]


def test_proportional_adjustment_needs_every_unit_that_is_not_zero():
    rows, model = frame(a=[90, 80], b=[10, GAP], c=[GAP, GAP]), Settings(zero_units=True)
    series, _ = states(rows, frame(N=[200, 300]), settings=model, adding_up=AddingUp(proportional=True))
    np.testing.assert_allclose(series.reported[:2], [[180, 80], [20, GAP]])
    assert not series.draws[2].any()


def test_the_national_mean_is_kept_when_positive_and_clusters_have_their_own_settings():
    total = np.exp(9 + np.random.default_rng(1).normal(0, 0.5, 12))
    rows, special = (
        frame(a=0.5 * total, b=0.3 * total, c=0.2 * total),
        {"hills": Settings(short_bandwidth=1.4)},
    )
    model = {"settings": SUBNATIONAL_PRESETS["pv_onec"], "groups": {"c": "hills"}, "group_settings": special}
    fits = states(rows, frame(N=total), **model)[0].fits
    assert fits["group"].tolist() == ["N", "N", "hills"]
    assert float(fits["covariates"][0].split()[1]) == pytest.approx(1, abs=0.03)
    assert fits["covariates"][2] == ""


COUNTS = st.lists(st.sampled_from([GAP, 0, 0.2, 1, 30, 5e5]), min_size=4, max_size=4)


@settings(max_examples=20)
@given(COUNTS, COUNTS, COUNTS, st.sampled_from([1, 1.5]), st.booleans())
def test_any_counts_give_ordered_series_that_add_up(a, b, total, factor, proportional):
    rows, nation = bounded(frame(a=[7, *a], b=[GAP, *b]), factor), bounded(frame(N=[9, *total]), factor)
    series, national = states(rows, nation, adding_up=AddingUp("modelled", proportional))
    assert (series.draws >= 0).all()
    assert series.draws.sum(axis=0) == pytest.approx(national)
    assert series.cases.sum(axis=0) == pytest.approx(fit(nation, draws=200).cases[0])
    assert series.table.eval("cases_lower <= cases <= cases_upper").all()


def test_urban_and_rural_parts_share_cases_by_density():
    rows = frame(a=[1300])
    parts = rows.assign(rural_population=6e5, urban_population=4e5, rural_density=5, urban_density=100)
    split = split_urban_rural(fit(rows), parts, [(10, 1), (1000, 1 / 64)])
    assert split.units == ["a/rural", "a/urban"]
    assert split.table["cases"].tolist() == pytest.approx([1200, 100])  # 6 x 1 to 4 x 1/8
    with pytest.raises(InputError, match="a 2000: the populations must add up"):
        split_urban_rural(fit(rows), parts.assign(urban_population=1), [(1, 1)])


ROWS = frame(a=[5, 6])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cases": ROWS.assign(cases=[5, -1])}, "a 2001: cases and its bounds"),
        ({"cases": ROWS.assign(cases=[5, "many"])}, "a 2001: cases is not a finite number"),
        ({"cases": ROWS.assign(year=2000)}, "a 2000: has more than one row"),
        ({"cases": ROWS.assign(year=[2000, None])}, "row 1: needs a unit_id"),
        ({"cases": ROWS.assign(cases_lower=6, cases_upper=7)}, "a 2000: cases lies outside"),
        ({"cases": ROWS.assign(cases_lower=1)}, "has one bound"),
        ({"cases": ROWS.assign(unit_id="z")}, "z not found in population"),
        ({"cases": ROWS.drop(columns="cases")}, "no column cases"),
        ({"population": ROWS.assign(population_at_risk=[0, 9])}, "a 2000: has cases but nobody"),
        ({"population": ROWS.assign(population_at_risk=[GAP, 9])}, "a 2000: population_at_risk is missing"),
        ({"covariates": ROWS[["unit_id", "year"]].assign(x=[1, GAP])}, "a 2001: x is missing"),
        ({"settings": Settings(covariates=("x",))}, "no column x"),
        ({"settings": Settings(national_mean=True)}, "needs a national series"),
        ({"settings": "rt"}, "give a Settings"),
        ({"groups": {"z": "g"}}, "z not found"),
        ({"group_settings": {"g": Settings()}}, "no group is named g"),
        ({"draws": 0}, "draws is 0"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        fit_time_series(**{"cases": ROWS, "population": ROWS} | change)


@pytest.mark.parametrize("bad", [{"form": "other"}, {"short_bandwidth": 0}, {"covariates": "x"}, {"after": 2012}])
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Settings(**bad)


def test_a_shared_error_hides_no_outbreak_and_does_not_average_away():
    rows = bounded(frame(a=[1e5] * 6 + [1.5e5] + [1e5] * 6), 1.4)
    shared, independent = (fit(rows, settings=Settings(errors=errors)) for errors in ("shared", "independent"))
    np.testing.assert_allclose(shared.draws[0, 6] / shared.draws[0, 5], 1.5, rtol=0.03)
    ends = ["cases_lower", "cases", "cases_upper"]
    np.testing.assert_allclose(shared.table[ends], rows[ends], rtol=0.01)
    assert independent.cases[0, 6] < 1.2 * independent.cases[0, 5]


def test_intervals_hold_levels_and_changes_under_a_shared_multiplier():
    assert shared_errors.series(units=4, seed=3)["all"].between(0.9, 0.98).all()
