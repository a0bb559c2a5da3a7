"""The step from confirmed cases to all cases, by each route. They differ in how many untreated fevers are malaria."""

import pandas as pd
import pytest

from mapcube.routine import RoutineSettings, analyse_reports
from mapcube.surveillance.cases import ESTIMATES
from mapcube.who import Method, WhoSettings, estimate_incidence
from tests.surveillance.test_adjustment import PEOPLE, SEEKING, adjust

CONFIRMED, CARE = 12_000, {"public": 0.4, "any": 0.6}
FROM_NONE_TO_ALL = [24_000, 18_000, 30_000]


@pytest.mark.parametrize(("with_malaria", "cases"), [(1, 30_000), (0.5, 24_000), (0, 18_000)])
def test_facility_reports_take_one_chance_as_exact(with_malaria, cases):
    reports = pd.DataFrame({"district": "A", "facility": "a", "year": 2023, "month": range(1, 13)})
    settings = RoutineSettings() if with_malaria == 1 else RoutineSettings(untreated_weight=with_malaria)
    tables = analyse_reports(reports.assign(confirmed=CONFIRMED / 12), "district", [], seeking=CARE, settings=settings)
    assert tables["routine"].loc[0, ESTIMATES].tolist() == pytest.approx([cases] * 3)


def test_adjusted_reports_are_bounded_by_no_chance_and_by_the_same_chance():
    seeking = SEEKING.assign(**{name + end: rate for name, rate in CARE.items() for end in ("", "_lower", "_upper")})
    people = PEOPLE.assign(population=1e6, population_at_risk=1e6)
    audit = adjust({"confirmed_vivax": CONFIRMED}, people=people, seeking=seeking)
    assert audit.loc[0, ESTIMATES].tolist() == pytest.approx(FROM_NONE_TO_ALL)


def test_whos_method_draws_the_chance_between_them():
    people = pd.DataFrame({"unit_id": ["X"], "year": 2023, "population_at_risk": 1e6})
    inputs = people[["unit_id", "year"]].assign(confirmed=CONFIRMED, **CARE)
    settings = WhoSettings([Method(1)], assumed_completeness=1)
    draws = estimate_incidence(people, inputs, settings, notes=[]).draws["X", 2023]
    assert [draws.mean(), draws.min(), draws.max()] == pytest.approx(FROM_NONE_TO_ALL, rel=0.005)
