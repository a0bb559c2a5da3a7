from dataclasses import FrozenInstanceError
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mapcube.cases import Adjustment, Basis, Cases, LevelCases, Meaning, Periods
from mapcube.cases.bounds import members_between
from mapcube.cases.shared_errors import scores
from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.quantities.summaries import interval

NAN = np.nan
YEAR = Periods.of([2020])


def hierarchy_of(*units_by_leaf):
    levels = []
    for depth, of_leaf in enumerate(units_by_leaf):
        ids = np.array([f"{depth}.{unit}" for unit in range(max(of_leaf) + 1)])
        levels.append(Level(f"level{depth}", ids, ids, np.array(of_leaf)))
    return Hierarchy(tuple(levels))


def plain(counts, **fields):
    counts = np.array(counts, float).reshape(len(counts), -1)
    return LevelCases.of(np.array([counts, counts * NAN, counts * NAN]), **fields)


def members(cases, depth, at_risk, cover="all", count=100):
    def order(depth, cells):
        return np.random.default_rng(depth).random((cells.sum(), count))

    return cases.members(depth, count, order, cases.child_sums(at_risk, cover))


def test_cases_cannot_be_changed():
    before = Cases(hierarchy_of([0, 1]), YEAR, (plain([1, NAN]),))
    after = before.overlaid(0, plain([NAN, 5]), Meaning("all"))
    np.testing.assert_array_equal(before.levels[0].estimate, [[1], [NAN]])
    np.testing.assert_array_equal(after.levels[0].estimate, [[1], [5]])
    with pytest.raises(ValueError, match="read-only"):
        after.levels[0].estimate[0] = 0
    with pytest.raises(FrozenInstanceError):
        after.meaning = Meaning()


def test_cases_of_two_kinds_say_that_they_are_mixed():
    blank = Cases.blank(hierarchy_of([0, 1]), YEAR)
    confirmed = blank.overlaid(0, plain([1, NAN]), Meaning("confirmed", "vivax"))
    assert confirmed.meaning == Meaning("confirmed", "vivax")
    assert confirmed.overlaid(0, plain([NAN, NAN]), Meaning("all")).meaning == confirmed.meaning
    assert confirmed.overlaid(0, plain([NAN, 2]), Meaning("all")).meaning == Meaning("mixed", "vivax")


@given(st.integers(0, 10_000))
def test_a_unit_without_a_figure_has_its_childrens_sum_if_they_hold_all_its_people(seed):
    rng = np.random.default_rng(seed)
    wards = np.arange(12)
    hierarchy = hierarchy_of(wards // 6, wards // 2, np.where(wards == 11, -1, wards))  # one leaf is in no ward
    at_risk = 10.0 * (rng.random((12, 1)) < 0.8)
    counts = [rng.integers(0, 50, len(level)) * (level.total(at_risk)[:, 0] > 0) for level in hierarchy.levels]
    counts = [
        np.where(rng.random(len(count)) < absent, NAN, count)
        for count, absent in zip(counts, (0.8, 0.6, 0.15), strict=True)
    ]

    def expected(depth, unit):
        if np.isfinite(counts[depth][unit]) or depth == 2:
            return counts[depth][unit]
        peopled = (hierarchy.levels[depth].of_leaf == unit) & (at_risk[:, 0] > 0)
        children = set(hierarchy.levels[depth + 1].of_leaf[peopled])
        return NAN if -1 in children else sum(expected(depth + 1, child) for child in children)

    cases = Cases(hierarchy, YEAR, tuple(map(plain, counts)))
    for depth, level in enumerate(hierarchy.levels):
        right = [expected(depth, unit) for unit in range(len(level))]
        np.testing.assert_array_equal(cases.summed(at_risk).levels[depth].estimate[:, 0], right)
        np.testing.assert_array_equal(members(cases, depth, at_risk)[:, 0, 7], right)


def test_a_sum_of_some_children_is_partly_filled_and_is_of_their_people():
    cases = Cases(hierarchy_of([0, 0, 1], [0, 1, 2]), YEAR, (plain([NAN, NAN]), plain([4, NAN, 6])))
    at_risk = np.array([[10.0], [20], [30]])
    top = cases.summed(at_risk, "any").levels[0]
    assert (top.estimate[:, 0].tolist(), top.basis[:, 0].tolist()) == ([4, 6], [Basis.PARTLY_FILLED, Basis.COUNTED])
    assert cases.child_sums(at_risk, "any")[0].people[:, 0].tolist() == [10, 30]


@pytest.mark.parametrize(("is_shared", "half_width"), [(True, 9 * 30), (False, 3 * 30)])
def test_a_shared_error_adds_up_and_independent_ones_partly_cancel(is_shared, half_width):
    figures = np.array([100.0, 70, 130])[:, None, None] * np.ones((9, 1))
    adjustment = Adjustment.from_bounds(figures, partial(scores, 1, "survey")) if is_shared else None
    cases = Cases(hierarchy_of([0] * 9, range(9)), YEAR, (plain([NAN]), LevelCases.of(figures, adjustment=adjustment)))
    at_risk, right = np.ones((9, 1)), [900 - half_width, 900 + half_width]
    np.testing.assert_allclose(cases.summed(at_risk).figures[0][1:, 0, 0], right)
    np.testing.assert_allclose(interval(members(cases, 0, at_risk, count=4000)[0, 0]), right, rtol=0.01)


@pytest.mark.parametrize(("grain", "in_2020"), [("month", 12), ("week", 53)])
def test_periods_add_up_to_their_years_and_a_year_that_lacks_one_has_no_figure(grain, in_2020):
    periods = Periods.of([2020, 2021], grain)
    counts, basis = np.ones((1, len(periods))), np.full((1, len(periods)), Basis.COUNTED)
    counts[0, -1], basis[0, 0] = NAN, Basis.PREDICTED
    cases = Cases(hierarchy_of([0]), periods, (plain(counts, basis=basis),))
    assert cases.table().groupby("year")[grain].max()[2020] == in_2020
    yearly = cases.by_year().table()
    assert yearly[["year", "cases", "basis"]].to_numpy().tolist() == [[2020, in_2020, "partly filled"]]


@given(st.floats(1, 1e6), st.floats(0.2, 0.9), st.floats(1.1, 5))
def test_members_about_a_median_have_it_and_the_bounds(median, below, above):
    figures = median * np.array([1, below, above])
    drawn = members_between(figures, np.arange(2001), "about a median")
    np.testing.assert_allclose([np.median(drawn), *interval(drawn)], figures, rtol=0.01)


def stored(run):
    return pd.read_parquet(run.path / "cases.parquet").set_index(["level", "unit_id", "year"])


def test_a_map_stores_its_cases_with_what_they_rest_on(raked):
    _, run = raked
    cases, table = stored(run), run.table("district").set_index(["unit_id", "year"])
    observed = pd.read_parquet(run.path / "observed.parquet").set_index(["level", "unit_id", "year"])
    figures = ["cases", "cases_lower", "cases_upper"]
    pd.testing.assert_frame_equal(cases.loc["district", figures], table[figures])
    assert cases.loc[observed.index, "counted"].tolist() == observed["count"].tolist()
    assert set(cases.loc[observed.index, "basis"]) == {"counted"}
    assert set(cases["stands_for"]) == {"unstated"}


def test_a_year_after_the_last_count_is_stored_as_a_forecast(country):
    country.sections["top"] = country.sections["top"].replace("2020", "2021")
    cases = stored(country.add("model", field=False).run()).reset_index()
    assert set(cases.query("year == 2021")["basis"]) == {"forecast"}
    assert cases.query("year == 2021")["counted"].isna().all()


def test_facility_reports_are_stored_as_all_cases_with_the_confirmed_ones_behind_them(routine_example):
    cases = stored(routine_example).loc["district"]
    steps = routine_example.table("routine").query("level == 'district'").set_index(["unit_id", "year"])
    assert set(cases["stands_for"]) == {"all"}
    np.testing.assert_allclose(cases["counted"], steps.loc[cases.index, "n0"])
    assert ((cases["basis"] == "partly filled") == (steps.loc[cases.index, "reporting_rate"] < 1)).all()
