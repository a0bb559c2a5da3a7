"""What a site stands for in whole runs: a point, a polygon's people, its parent unit, or nowhere."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from mapcube.runs.format import notes_of
from mapcube.stages.seasonality import sampling
from validation.seasonal_counts import bell, four_months


def monthly(country, sites, grid=True, **keys):
    """`sites` has each one's `peak` and `yearly` cases, and the table's other columns."""
    sites = pd.DataFrame(sites)
    mean = sites.pop("yearly").to_numpy() * bell(sites.pop("peak").to_numpy(), 2)
    cases = np.random.default_rng(0).poisson(mean, (2, *mean.shape))
    year, month, site = (axis.ravel() for axis in np.indices(cases.shape))
    country.monthly = sites.iloc[site].assign(year=2019 + year, month=month + 1, cases=cases.ravel())
    country.table("monthly", country.monthly)
    for name in ("covariates", "cases", "model", *(() if grid else ("population", "levels"))):
        del country.sections[name]
    return country.add("seasonality", mesh_nodes=50, lags=0).add("seasonality.cases", path="monthly.csv", **keys)


def seasons(run, level="site"):
    return run.table("seasonality").query("level == @level").set_index("unit_id")


def town_and_hamlets(country):
    centre, offsets = country.districts["d00"].centroid, np.random.default_rng(0).uniform(-0.1, 0.1, (2, 8))
    offsets[:, :3] = 0  # no field can tell the town from two of the hamlets
    places = {"longitude": centre.x + offsets[0], "latitude": centre.y + offsets[1]}
    return {"unit_id": ["town", *"abcdefg"], "peak": [7] + [1] * 7, "yearly": [12_000] + [60] * 7, **places}


def test_a_town_among_contrary_hamlets_sets_its_own_season_and_its_districts(country):
    run = monthly(country, town_and_hamlets(country)).run()
    assert seasons(run).loc["town", "months"] == seasons(run, "district").loc["d00", "months"] == "May to Sep"
    assert seasons(run).loc["a", "peak_month"] == pytest.approx(1, abs=0.4)
    assert not run.table("seasonality_sites")["contradicted"].any()


def test_the_papers_preset_overrules_the_town_and_says_so(country):
    run = monthly(country, town_and_hamlets(country), grid=False).add("seasonality", preset="paper").run()
    assert "noise_variance" in set(run.table("seasonality_model")["term"])
    assert run.table("seasonality_sites").set_index("unit_id").loc["town", "contradicted"]
    assert any("contradicts the counts" in warning and "(town" in warning for warning in run.manifest["warnings"])


def test_one_place_without_coordinates_has_a_season(country):
    run = monthly(country, {"unit_id": ["a"], "peak": 7, "yearly": 1200}, grid=False).run()
    assert seasons(run).loc["a", "peak_month"] == pytest.approx(7, abs=0.15)


def test_why_a_site_is_left_out_is_english_in_its_table_and_a_message_in_its_note(country):
    run = monthly(country, {"unit_id": ["a", "b"], "peak": 7, "yearly": [1200, 0]}, grid=False).run()
    assert run.table("seasonality_sites")["left_out"].tolist() == ["", "no case and no position"]
    [note] = [note for note in notes_of(run.manifest) if "left out of the seasonal fit" in note]
    assert note == "monthly.csv: left out of the seasonal fit 1 site with no case and no position (b)."
    cause = note.arguments["message"].arguments["sites"].arguments["cause"]
    assert (cause.id, cause.arguments["cause"].id) == ("{cause} and no position", "no case")


def test_sites_without_coordinates_are_pooled_toward_their_parents_and_shape_them(country):
    sites = {"unit_id": list("abcdefgh"), "within": ["d00"] * 4 + ["D31"] * 4, "peak": [3] * 4 + [9] * 4}
    run = monthly(country, sites | {"yearly": [2, 900, 900, 900] * 2}, parent="within").run()
    np.testing.assert_allclose(seasons(run)["peak_month"], sites["peak"], atol=0.3)
    np.testing.assert_allclose(seasons(run, "district")["peak_month"][["d00", "d31"]], [3, 9], atol=0.2)


def test_a_site_without_coordinates_joins_its_located_siblings(country):
    longitude = [30, 30.1, 30.2, np.nan, 32, 32.1, 32.2, np.nan]
    sites = {"unit_id": list("abcdefgh"), "within": list("xxxxyyyy"), "peak": [3] * 4 + [9] * 4, "latitude": -1}
    sites |= {"yearly": [900, 900, 900, 3] * 2, "longitude": longitude}
    run = monthly(country, sites, grid=False, parent="within").run()
    np.testing.assert_allclose(seasons(run)["peak_month"], sites["peak"], atol=0.6)


@pytest.mark.parametrize("by_level", [True, False])
def test_a_polygon_stands_for_its_people_and_keeps_its_own_season(country, monkeypatch, by_level):
    units, designs, build = list(country.districts), [], sampling.build_design
    people = np.full((20, 24), 1e-3)
    people[::3, 1::6] = 1e4
    country.raster("population", people)
    peaks = np.resize([3, 9, 6], len(units))
    monthly(country, {"unit_id": units, "peak": peaks, "yearly": 5000}, **({"level": "district"} if by_level else {}))
    if not by_level:
        shapes = gpd.GeoDataFrame({"unit_id": units}, geometry=list(country.districts.values()), crs=4326)
        shapes.to_file(country.folder / "catchments.gpkg")
        country.add("seasonality.sites", path="catchments.gpkg")
    monkeypatch.setattr(sampling, "build_design", lambda *arguments: designs.append(build(*arguments)) or designs[-1])
    found = seasons(country.run(), "district").loc[units]
    np.testing.assert_allclose(found["peak_month"], peaks, atol=0.15)
    np.testing.assert_allclose(found["window_share"], four_months(bell(peaks, 2)), atol=0.02)
    x, y, _ = designs[0].arrays["points"].T
    np.testing.assert_allclose((np.degrees(np.arctan2(y, x)) - 30) % 0.6, 0.15, atol=0.01)


def test_pixels_take_a_tables_covariates_from_the_nearest_sites(country):
    longitude = np.linspace(30.3, 32.1, 6)
    sites = {"unit_id": list("abcdef"), "peak": 3 * longitude - 87, "yearly": 3000, "longitude": longitude}
    rows = monthly(country, sites | {"latitude": -1.05}, covariates=["rain"]).monthly
    country.table("monthly", rows.assign(rain=np.cos((rows["month"] - 3 * rows["longitude"] + 87) * np.pi / 6)))
    run = country.run()
    assert run.table("seasonality_model").set_index("term")["lower"]["rain"] > 0.3
    peaks = run.seasonality["peak_month"].sel(y=-1.05, x=longitude, method="nearest")
    np.testing.assert_allclose(peaks, sites["peak"], atol=0.5)
    assert any("rain from their nearest sites" in warning for warning in run.manifest["warnings"])
