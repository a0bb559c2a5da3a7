"""WHO's methods on synthetic inputs, against hand arithmetic and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy import stats

from mapcube import InputError
from mapcube.who import (
    DisruptedTesting,
    Imputation,
    Method,
    Mixture,
    Scope,
    WhoSettings,
    estimate_incidence,
    inputs_from_reports,
)

COMPLETE = {"completeness": 1.0, "public": 1.0, "private": 0.0}
SECTORS = ["cases_public", "cases_private", "cases_not_seeking"]


def frame(unit="A", year=2020, **columns):
    return pd.DataFrame({"unit_id": unit, "year": np.atleast_1d(year), **columns})


def estimate(inputs, method=1, people=None, regions=None, modelled=None, earlier=None, notes=None, **settings):
    if people is None:
        people = inputs[["unit_id"]].drop_duplicates().merge(inputs[["year"]].drop_duplicates(), "cross")
        people = people.assign(population_at_risk=1e6)
    settings = WhoSettings(**{"methods": [Method(method)], "uncertainty": False} | settings)
    more = {"regions": regions, "modelled": modelled, "earlier": earlier, "notes": [] if notes is None else notes}
    return estimate_incidence(people, inputs, settings, **more)


def of(result, column="cases", unit="A"):
    table = result.table if column in result.table else result.working
    return table.loc[table["unit_id"] == unit, column].tolist()


def members(cases, unit="A", years=(2020,), **more):
    return pd.concat(frame(unit, [year] * len(cases), draw=range(len(cases)), cases=cases, **more) for year in years)


@examples(max_examples=15)
@given(*[st.integers(1, 10**6)] * 3, *[st.floats(0.05, 1)] * 2, st.floats(0, 1))
def test_without_uncertainty_method_1_is_the_formula(a, negative, c, d, g, share):
    f, e = (1 - g) * share, a / (a + negative)
    result = estimate(frame(confirmed=a, tested=a + negative, presumed=c, completeness=d, public=g, private=f))
    public = (a + c * e) / d
    expected = public * (1 + f / g + (1 - g - f) / 2 / g)
    for column in ("cases", "cases_lower", "cases_upper"):
        assert of(result, column) == pytest.approx([expected], rel=1e-13)
    assert of(result, "incidence") == pytest.approx([expected / 1000])
    assert of(result, "cases_public") + of(result, "cases_private") == pytest.approx([public, public * f / g])


def test_draws_and_sources_of_uncertainty_match_closed_forms():
    inputs = frame(confirmed=1000, completeness_lower=0.5, completeness_upper=0.8, public=0.5, any=0.6)
    result = estimate(inputs, uncertainty=True, draws=100_000)
    inverse, inverse_squared = np.log(0.8 / 0.5) / 0.3, 1 / (0.5 * 0.8)  # of U(0.5, 0.8)
    reach, reach_variance = 1.6, 0.8**2 / 12  # 1.2 + U(0, 0.8)
    draws = result.draws["A", 2020]
    assert draws.mean() == pytest.approx(1000 * inverse * reach, rel=0.003)
    assert (draws**2).mean() == pytest.approx(1e6 * inverse_squared * (reach**2 + reach_variance), rel=0.005)
    first, second = inverse_squared / inverse**2 - 1, reach_variance / reach**2
    assert of(result, "uncertainty_completeness") == pytest.approx([first / (first + second)], abs=0.01)
    assert of(result, "uncertainty_not_seeking") == pytest.approx([second / (first + second)], abs=0.01)
    assert (draws < of(result, "cases_lower")[0]).mean() == pytest.approx(0.025, abs=1e-4)


def test_care_seeking_is_interpolated_held_and_borrowed():
    years, gap = range(2010, 2015), np.nan
    rows = [
        frame("A", years, public=[gap, 0.4, gap, 0.8, gap], private=[gap, 0.2, gap, 0.0, gap]),
        frame("B", years, public=0.2, private=0.1),
        frame("C", years),
        frame("D", years),
    ]
    inputs, notes = pd.concat(rows).assign(confirmed=100, completeness=1), []
    result = estimate(inputs, regions={"A": "R", "B": "R", "C": "R", "D": "S"}, notes=notes)
    assert of(result, "public") == pytest.approx([0.4, 0.4, 0.6, 0.8, 0.8])
    assert of(result, "care_seeking_from") == ["held", "survey", "interpolated", "survey", "held"]
    assert of(result, "public", "C") == pytest.approx([0.3, 0.3, 0.4, 0.5, 0.5])
    assert set(of(result, "method", "D") + of(result, "method", "total")) == {"not estimated"}
    assert "no care seeking" in of(result, "note", "D")[0]
    assert any("5 unit-years of C: care seeking taken from the region" in note for note in notes)


def test_a_missing_rate_is_a_mixture_of_other_years_or_else_of_the_region():
    inputs = pd.concat([frame("A", range(2018, 2021), completeness=[0.6, 0.9, None]), frame("B", range(2018, 2021))])
    inputs = inputs.assign(confirmed=100, public=1, private=0)
    result = estimate(inputs, regions={"A": "R", "B": "R"}, uncertainty=True)
    assert of(result, "completeness_from")[2:] + of(result, "completeness_from", "B")[2:] == ["other years", "region"]
    for unit in "AB":
        completeness = 100 / result.draws[unit, 2020]
        assert (completeness < 0.8).mean() == pytest.approx(0.5, abs=0.02)
        assert completeness.mean() == pytest.approx((0.65 + 0.9) / 2, abs=0.005)


def test_reports_that_include_the_private_sector_get_no_term_for_it():
    inputs = frame(year=[2019, 2020], confirmed=800, completeness=1, public=0.5, private=0.3)
    assert of(estimate(inputs, private_included=[Scope(years=[2020])])) == pytest.approx([1440, 900])


def states(**columns):
    rows = [frame(unit, [2019, 2020], country="A", population=[1000, 1100], **columns) for unit in ("north", "south")]
    return pd.concat(rows, ignore_index=True), frame(year=[2019, 2020], population_at_risk=1e6)


def test_states_add_up_with_the_active_detection_factor():
    inputs, people = states(confirmed=100, completeness=1, public=0.5, private=0.5)
    inputs = inputs.assign(active_positivity=[0.04, None, 0.06, None], passive_positivity=0.1)
    assert of(estimate(inputs, people=people)) == pytest.approx([300, 300])
    result = estimate(inputs, people=people, uncertainty=True)
    assert np.allclose(result.draws["north", 2020] + result.draws["south", 2020], result.draws["A", 2020])
    assert of(result, "uncertainty_active_detection")[0] > 0.9


def test_a_country_is_never_the_sum_of_only_some_states():
    inputs, people = states(confirmed=100, **COMPLETE)
    assert of(estimate(inputs[:3], people=people), "method") == ["1", "not estimated"]
    result = estimate(pd.concat([inputs[:3], frame(confirmed=250, **COMPLETE)]), people=people)
    assert of(result) == [200, 250]
    assert "south" in of(result, "note")[1]


@pytest.mark.parametrize(("positivity", "missed"), [("reference", 350 * 0.2), ("own", 350 * 0.1)])
def test_disrupted_testing_adds_the_cases_of_the_missed_tests(positivity, missed):
    inputs, people = states(confirmed=[100, 20], tested=[500, 200], **COMPLETE)
    rule = DisruptedTesting(positivity=positivity, units=["north"], years=[2020])
    assert of(estimate(inputs, people=people, disrupted_testing=[rule])) == pytest.approx([200, 40 + missed])


def test_method_3_counts_indigenous_and_introduced_cases():
    inputs = frame(year=[2019, 2020], confirmed=50, imported=30, indigenous=[12, None], introduced=3, completeness=0.5)
    result = estimate(inputs, 3, uncertainty=True)
    assert of(result) == of(result, "cases_lower") == of(result, "cases_upper") == [15, 20]


def test_years_are_imputed_and_interpolated_with_population_growth():
    years = range(2000, 2006)
    people = frame(year=years, population_at_risk=[500, 1000, 2000, 3000, 4000, 5000])
    inputs = frame(year=years, confirmed=[999, 10, None, None, 160, None])
    result = estimate(inputs, 3, people, imputations=[Imputation([2001, 2004], years=[2000])])
    assert of(result, "incidence") == pytest.approx([25, 10, 20, 30, 40, np.nan], nan_ok=True)
    assert of(result, "method") == ["imputed", "3", "interpolated", "interpolated", "3", "not estimated"]


def test_a_sliding_mixture_takes_each_method_in_its_share_of_draws():
    years = range(2000, 2003)
    rule = Mixture((0.9, 0.1), years=years)
    more = {"modelled": members([5000], years=years), "mixtures": [rule]}
    inputs = frame(year=years, confirmed=100, **COMPLETE)
    assert of(estimate(inputs, **more)) == pytest.approx([4510, 2550, 590])
    result = estimate(inputs, uncertainty=True, **more)
    assert [(result.draws["A", year] == 5000).mean() for year in years] == [0.9, 0.5, 0.1]
    assert of(result, "uncertainty_mixture")[1] > 0.99


def test_regions_add_draws_and_keep_the_models_correlation():
    rising = np.arange(100.0)
    modelled = pd.concat([members(rising), members(99 - rising, "B")]).sample(frac=1, random_state=0)
    inputs = pd.concat([frame(), frame("B")])
    result = estimate(inputs, 2, regions={"A": "R", "B": "R"}, modelled=modelled, uncertainty=True)
    assert of(result) + of(result, "cases_lower") + of(result, "cases_upper") == [49.5, 2, 97]
    assert of(result, "cases_lower", "R") == of(result, "cases_upper", "total") == [99]
    assert of(result, "population_at_risk", "R") == [2e6]


def test_disruption_is_triangular_capped_and_read_off_the_scenarios():
    inputs = frame(disruption_lower=0.1, disruption=0.3, disruption_upper=0.9)
    modelled = pd.concat([members([1000]), members([1200], treatment_reduction=0.5)])
    assert of(estimate(inputs, 2, modelled=modelled)) == pytest.approx([1120])
    cut = (estimate(inputs, 2, modelled=modelled, uncertainty=True).draws["A", 2020] - 1000) / 400
    law = stats.triang(0.5, 0.1, 0.4)
    assert (cut.mean(), cut.std()) == pytest.approx((law.mean(), law.std()), abs=0.003)
    assert cut.max() <= 0.5


def test_disruption_without_scenarios_needs_the_effect_of_treatment():
    inputs = frame(disruption=0.5, effective_treatment=0.4)
    assert of(estimate(inputs, 2, modelled=members([800]), treatment_effect=0.5)) == pytest.approx([900])
    with pytest.raises(InputError, match="A 2020: its effect on cases is unknown"):
        estimate(inputs, 2, modelled=members([800]))


def test_a_model_is_spliced_onto_an_earlier_series():
    earlier = frame(year=2021, cases=500, cases_lower=400, cases_upper=700, population_at_risk=5e5)
    modelled = pd.concat([members([100], years=[2021]), members([110], years=[2022])])
    result = estimate(frame(year=[2021, 2022]), 2, modelled=modelled, earlier=earlier, uncertainty=True)
    assert of(result) + of(result, "cases_upper") == pytest.approx([1000, 1100, 1400, 1540], rel=1e-3)
    assert of(result, "method") == ["earlier series", "2 spliced"]


def test_people_at_risk_are_one_share_of_the_population():
    inputs = frame(year=[2019, 2020], confirmed=1)
    people, notes = frame(year=[2019, 2020], population=[100, 200], population_at_risk=[90, 50]), []
    assert of(estimate(inputs, 3, people, notes=notes), "population_at_risk") == [25, 50]
    assert "fixed share: A 2019" in notes[0]
    assert of(estimate(inputs, 3, people, share_at_risk={"A": 0.1}), "population_at_risk") == [10, 20]


@examples(max_examples=6)
@given(st.permutations(range(6)), st.integers(0, 99))
def test_row_order_changes_nothing_and_parts_add_up(order, seed):
    rows = [frame(unit, range(2018, 2021), confirmed=[10, None, 300], completeness=[0.4, 0.9, None]) for unit in "AB"]
    inputs = pd.concat(rows).assign(public=0.5, public_lower=0.4, public_upper=0.6, any=0.7)
    first, second = (estimate(rows, uncertainty=True, draws=200, seed=seed) for rows in (inputs, inputs.iloc[order]))
    pd.testing.assert_frame_equal(first.working, second.working)
    assert np.allclose(first.working[SECTORS].sum(axis=1), first.working["cases"])
    assert np.allclose(first.working.filter(like="uncertainty_").sum(axis=1), 1)
    assert np.allclose(np.add(of(first), of(first, unit="B")), of(first, unit="total"))


def test_the_latest_report_stands_and_any_lends_its_completeness():
    reports = frame(year=[2020] * 2, source=["new", "old"], published=[2022, 2021], confirmed=[70, 50], total=[90, 50])
    (row,) = inputs_from_reports(reports.assign(reporting_completeness=[None, 0.9]), []).itertuples()
    assert (row.confirmed, row.presumed, row.completeness) == (70, 20, 0.9)


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"completeness": 85}, {}, "A 2020: completeness is above 1"),
        ({"confirmed": -1}, {}, "confirmed is negative"),
        ({"confirmed": "many"}, {}, "not a finite number"),
        ({"confirmd": 1}, {}, "has the column confirmd"),
        ({"completeness_lower": 0.6, "completeness_upper": 0.9}, {}, "must be 0 and 0.5"),
        ({"public": 0.5}, {}, "needs `public` with"),
        ({"public": 0.7, "private": 0.4}, {}, "at most 1 with"),
        ({"public": 0.05, "public_lower": 0, "public_upper": 0.5, "any": 0.5}, {}, "too wide"),
        ({"country": "Z"}, {}, "has a country's id"),
        ({}, {"methods": [Method(1, units=["Z"])]}, "methods: Z is no unit"),
        ({}, {"assumed_care_seeking": {"A": {"any": 0.5}}}, "has no `public`"),
        ({"confirmed": 1, **COMPLETE}, {"disrupted_testing": [DisruptedTesting()]}, "A 2019: needs"),
    ],
)
def test_bad_input_is_named(columns, settings, message):
    with pytest.raises(InputError, match=message):
        estimate(frame(**columns), **settings)


SURVEY = {"public": 0.3, "public_lower": 0.22, "public_upper": 0.38, "any": 0.7}


@pytest.mark.parametrize("of_states", [{}, {"completeness": 0.9}])
def test_one_survey_gives_one_interval_however_many_states_borrow_it(of_states):
    whole, people = frame(confirmed=36_000, completeness=0.9, **SURVEY), frame(population_at_risk=1e8)
    states = pd.DataFrame(
        {"unit_id": [f"s{k}" for k in range(36)], "country": "A", "year": 2020, "confirmed": 1000, **of_states}
    )
    one, many = (estimate(rows, people=people, uncertainty=True) for rows in (whole, pd.concat([whole, states])))
    np.testing.assert_allclose(many.draws["A", 2020], one.draws["A", 2020])


def test_a_change_between_years_that_share_a_survey_is_well_known():
    inputs = pd.concat([frame(confirmed=1e5, completeness=0.9, **SURVEY), frame(year=2021, confirmed=8e4)])
    draws = estimate(inputs, uncertainty=True).draws
    np.testing.assert_allclose(draws["A", 2021] / draws["A", 2020], 0.8)


def test_a_splice_follows_each_members_own_change():
    rng, people = np.random.default_rng(0), frame(year=[2020, 2021], population_at_risk=1e6)
    level, change = rng.lognormal(10, 1, 200), rng.lognormal(0, 0.1, 200)
    years = ((2020, level), (2021, level * change))
    modelled = pd.concat(frame(year=[year] * 200, draw=range(200), cases=cases) for year, cases in years)
    earlier = frame(cases=1000, population_at_risk=1e6)
    spliced = estimate(None, 2, people, modelled=modelled, earlier=earlier, uncertainty=True).draws["A", 2021]
    assert np.log(spliced).std() == pytest.approx(np.log(change).std())
    assert spliced.mean() == pytest.approx(1000 * (level * change).mean() / level.mean())


def test_completeness_may_be_assumed_and_its_ranges_are_warned_of():
    inputs, notes = frame(confirmed=800, public=1.0, private=0.0), []
    result = estimate(inputs, assumed_completeness=0.8, uncertainty=True, notes=notes)
    assert (result.table["cases"][0], result.working["completeness_from"][0]) == (pytest.approx(1000), "assumed")
    assert not any("jump" in note for note in notes)
    estimate(inputs.assign(completeness=0.5), uncertainty=True, notes=notes)
    assert any("jump" in note and "A 2020" in note for note in notes)
