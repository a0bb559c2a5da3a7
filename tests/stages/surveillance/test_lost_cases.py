"""Whole runs from reports: what is not published, and what the map keeps."""

import numpy as np
import pytest

import mapcube
from validation.shared_errors import mapped

LIMIT = "model.field = false\nsurveillance.outliers.incidence = 100\n"


def test_a_run_that_loses_reported_cases_is_published_only_if_allowed(tmp_path, client):
    counts = np.array([9000, 100, 100, 100])
    with pytest.raises(mapcube.RunFailed) as refused:
        mapped(tmp_path, client, counts, LIMIT)
    for words in (
        "remove 97%",
        "[surveillance.outliers] incidence",
        "confirmed in u0 in 2020",
        "allow_lost_cases = true",
    ):
        assert words in str(refused.value)
    for allowing in ("publish.allow_lost_cases = true", "surveillance.exclusions.u0 = '2020'"):
        assert mapped(tmp_path, client, counts, LIMIT + allowing).table("country")["cases"][0] < 9000


def test_equal_districts_with_few_reports_are_mapped_alike(tmp_path, client):
    table = mapped(tmp_path, client, np.random.default_rng(0).poisson(2, 100), "model.field = false").table("unit")
    assert table["cases"].max() < 2 * table["cases"].min()
    assert ((table["cases_lower"] < 3) & (table["cases_upper"] > 3)).mean() >= 0.9
