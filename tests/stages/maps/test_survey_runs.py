"""Runs from parasite-rate surveys: the cartographic route, prevalence, and learners."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mapcube import InputError
from mapcube.geo.grid import Grid
from mapcube.io.tables import TableSource
from mapcube.io.tables.kinds.matched_records import read_matched_records
from mapcube.workflow.runner import check

WEST, EAST = "NA", "012"  # the provinces
PIXEL = {"y": 5, "x": 17}  # wholly in the east
REGIONS = f"""
[[regions]]
name = "west"
units = ["{WEST}"]
[[regions]]
name = "east"
units = ["{EAST}"]
route = "cartographic"
"""


def true_prevalence(country):
    return expit(-1.5 - (country.height - 500) / 250)


def surveyed(country, count=120, species="falciparum", **keys):
    """Prevalence falls with height, which is noise from pixel to pixel: only the right pixel explains a survey."""
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(30.06, 32.24, count), rng.uniform(-1.84, -0.11, count)
    prevalence = true_prevalence(country)[(-lat * 10).astype(int), ((lon - 30) * 10).astype(int)]
    country.surveys = pd.DataFrame({"lon": lon, "lat": lat, "year": rng.integers(2019, 2021, count), "examined": 200})
    country.surveys["positive"] = rng.binomial(200, prevalence)
    country.table("surveys", country.surveys)
    country.sections["surveys"] = f'[[surveys]]\npath = "surveys.csv"\nspecies = "{species}"'
    return country.add("prevalence", mesh_nodes=50, **{"species": "falciparum"} | keys)


def both_routes(country, shares=(0.2, 0.5), **keys):
    surveyed(country, species="falciparum").sections.pop("prevalence")
    country.table("shares", {"unit_id": EAST, "year": [2019, 2020], "vivax_share": shares})
    country.sections["regions"] = REGIONS
    return country.add("prevalence", species="vivax", mesh_nodes=50, **keys).add(
        "prevalence.vivax_shares", path="shares.csv"
    )


def pf_incidence(p, a=2.616, b=-3.596, c=1.594):
    return 1000 * (a * p + b * p**2 + c * p**3)


def pv_prevalence(incidence, slope):
    return expit(-9.9816 + slope * (np.log10(incidence / 1000 + 2.19457e-7) + 6.658651))


def test_surveys_alone_give_a_map_that_no_tiling_or_row_order_changes(country):
    del surveyed(country).sections["cases"]
    strays = pd.DataFrame({"lon": [10, 30.01, 31], "lat": [-1, -1.99, -1], "year": [2019, 2019, 2001]})
    rows = pd.concat([country.surveys, strays.assign(examined=50, positive=50)])
    country.table("surveys", rows)
    run = country.run()
    warnings = "\n".join(run.manifest["warnings"])
    assert "left out 1 survey of 2001" in warnings
    assert "Left out 2 of 122 surveys" in warnings
    assert run.table("fits")[["route", "observations"]].to_numpy().tolist() == [["cartographic", 120]]
    used = run.table("surveys")
    assert ((used["longitude"] < 31.17) == (used["unit_id"] == WEST)).all()

    cube = run.cube.load()
    assert np.nanmean(np.abs(cube.prevalence - true_prevalence(country))) < 0.015
    prevalence, incidence = (run.members(name).isel(PIXEL).to_numpy() for name in ("prevalence", "incidence"))
    np.testing.assert_allclose(incidence, pf_incidence(prevalence), rtol=1e-4)
    np.testing.assert_allclose(cube.prevalence_sd.isel(PIXEL), prevalence.std(axis=0, ddof=1), rtol=1e-2)
    np.testing.assert_allclose(cube.prevalence_median.isel(PIXEL), np.median(prevalence, axis=0), rtol=1e-5)
    table = run.table("province")
    infected = (table["prevalence"] * table["population_at_risk"]).groupby(table["year"]).sum()
    np.testing.assert_allclose(infected, (cube.prevalence * cube.population_at_risk).sum(["y", "x"]), rtol=1e-5)

    country.table("surveys", rows[::-1])
    again = country.add("top", chunk_size=8).run().cube
    for name in ("prevalence", "prevalence_lower", "incidence_upper"):
        np.testing.assert_allclose(again[name], cube[name], rtol=1e-4)


def test_both_routes_share_a_cube_and_each_converts_by_its_zone(country):
    both_routes(country, curve_sd=0).add("prevalence.relapse_zones", **{"10": [EAST], "12": ["d00"]})
    run = country.run()
    assert run.table("fits")["route"].tolist() == ["surveillance", "surveillance", "cartographic"]
    assert any(f"leaves out {(country.surveys['lon'] < 31.17).sum()} surveys" in n for n in run.manifest["warnings"])
    assert any("pooled slope" in note and WEST in note for note in run.manifest["warnings"])
    prevalence, incidence = (run.members(name).load() for name in ("prevalence", "incidence"))
    for pixel, slope in ((PIXEL, 1.265105), ({"y": 14, "x": 2}, 1.205450), ({"y": 4, "x": 2}, 1.116050)):
        np.testing.assert_allclose(prevalence.isel(pixel), pv_prevalence(incidence.isel(pixel), slope), rtol=1e-3)
    truth = pf_incidence(np.minimum(true_prevalence(country), 0.6162))[1:18, 12:22].mean()
    np.testing.assert_allclose(run.cube.incidence[:, 1:18, 12:22].mean(["y", "x"]), truth * np.r_[0.25, 1], rtol=0.08)

    polygons = gpd.GeoDataFrame(
        {"unit_id": list(country.districts)}, geometry=list(country.districts.values()), crs=4326
    )
    columns = ["cases", "prevalence", "prevalence_lower", "prevalence_upper"]
    np.testing.assert_allclose(run.aggregate(polygons)[columns], run.table("district")[columns], rtol=1e-3)

    raked = country.add("rake", level="district").run()
    table = raked.table("district").merge(country.cases, left_on=["unit_id", "year"], right_on=["district", "year"])
    np.testing.assert_allclose(table["cases_x"], table["cases_y"], rtol=1e-3, atol=1e-3)
    assert (table["prevalence"][table["cases_y"] == 0] == 0).all()


def test_a_cartographic_unit_is_raked_up_and_an_unmodelled_one_has_no_prevalence(country):
    surveyed(country, falciparum_curve=[0.002, 0, 0]).add("rake", level="province")
    country.sections["regions"] = f'[[regions]]\nname = "west"\nunits = ["{WEST}"]\ninformed_by = ["{EAST}"]\n'
    country.sections["regions"] += 'route = "cartographic"'
    run = country.run()
    table = run.table("province").set_index("unit_id")
    np.testing.assert_allclose(table.loc[WEST, "cases"], [5400, 10800], rtol=1e-3)
    assert table.loc[WEST, "prevalence"].between(0.15, 0.3).all()
    assert table.loc[EAST, "prevalence"].isna().all()
    assert run.cube.prevalence.isel(PIXEL).isnull().all()
    assert run.table("fits")["observations"].tolist() == [120]


def test_learners_become_covariates_of_the_disaggregation_only(country):
    surveyed(country, 60, learners=True).sections["regions"] = REGIONS
    run = country.add("top", chunk_size=16).run()
    learners, terms = run.table("learners"), run.table("coefficients").groupby("region")["term"].agg(set)
    chosen = {f"learner_{name}" for name in learners["learner"][learners["chosen"]]}
    assert len(chosen) == 5
    assert chosen <= terms["west"]
    assert not chosen & terms["east"]
    assert np.abs(run.cube.prevalence - true_prevalence(country))[:, 1:18, 12:22].mean() < 0.03
    stored = {path: path.stat().st_mtime_ns for path in country.folder.glob("out/cache/learne*/complete.json")}
    country.add("rake", level="province").run()
    assert len(stored) == 6
    assert stored == {path: path.stat().st_mtime_ns for path in stored}


def test_a_curve_is_fitted_to_the_users_records(country):
    incidence = np.geomspace(1, 500, 30)
    records = {"API": incidence, "examined": 10**5, "prevalence": pv_prevalence(incidence, 1.4), "zone": "7.0"}
    country.table("records", records)
    country.add("prevalence", species="vivax", curve_sd=0).add("prevalence.relapse_zones", **{"7": [WEST, EAST]})
    run = country.add("prevalence.records", path="records.csv").add("prevalence.records.columns", incidence="API").run()
    assert "zone_7_slope" in set(run.table("prevalence_curve")["term"])
    prevalence, incidence = (run.members(name).isel(PIXEL) for name in ("prevalence", "incidence"))
    np.testing.assert_allclose(prevalence, pv_prevalence(incidence, 1.4), rtol=0.02)


def test_the_real_matched_records_are_read(data):
    source = TableSource(str(data / "battle2015_incidence_prevalence/PfPvAllData01042015_AgeStand.csv"))
    columns = {"incidence": "INC", "examined": "N", "prevalence": "PR_Stand", "zone": "EPIZONE"}
    records = read_matched_records(source, [], columns, {"SPECIES": ["Pv"], "BATTLE": ["Yes"]})
    assert records["zone"].value_counts().to_dict() == {"8": 100, "3": 40, "10": 18, "12": 11, "11": 4, "2": 3}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: surveyed(c).sections.pop("prevalence"), "prevalence: this key is required"),
        (lambda c: surveyed(c, 20, learners=True), "surveys.csv: Machine learning needs a covariate and 30"),
        (surveyed, "nothing uses those of P. falciparum"),
        (lambda c: both_routes(c).sections.pop("prevalence.vivax_shares"), "vivax_shares: the cartographic route"),
        (lambda c: both_routes(c, learners=True), 'learners needs a ..surveys.. with species = "vivax"'),
        (lambda c: both_routes(c, (20, 50)), "shares.csv: The vivax share of 012 in 2019"),
        (lambda c: both_routes(c, (0, 0.5)).add("rake", level="province"), "the vivax share is 0 in 012 in 2019"),
        (lambda c: both_routes(c).table("surveys", c.surveys[:5]), "region 'east' has . surveys? of P. falciparum"),
        (lambda c: both_routes(c).table("surveys", c.surveys.assign(lon=5)), "not swapped"),
    ],
)
def test_check_refuses(country, spoil, message):
    spoil(country)
    with pytest.raises(InputError, match=message):
        check(country.config)


def test_places_reach_a_grid_across_the_date_line_or_in_a_projection():
    assert Grid("EPSG:4326", 170, 0, 1, 1, 5, 20).xy(np.array([-175.0, 172]), np.zeros(2))[0].tolist() == [185, 172]
    utm = Grid("EPSG:32737", 4e5, 9.9e6, 1e3, 1e3, 5, 5)
    np.testing.assert_allclose(utm.xy(*utm.lonlat(np.array([0]))), [[400_500], [9_899_500]])
