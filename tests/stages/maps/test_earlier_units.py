"""Until 2017, d00 and d01 were one district, d10 was two, and the outlines were drawn a little differently."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box

import mapcube
from tests.country import COUNTS, DISTRICTS, XS, YS

OLD_COUNTS = {"west": 2400, "low": 300, "high": 100} | {unit: COUNTS[unit] for unit in list(COUNTS)[3:]}


def redrawn(country, old_counts=OLD_COUNTS):
    old = {"west": box(XS[0], YS[0], XS[1], YS[2]), "low": box(XS[1], YS[0], XS[2], -1.4)}
    old |= {"high": box(XS[1], -1.4, XS[2], YS[1])} | {unit: DISTRICTS[unit] for unit in list(COUNTS)[3:]}
    outlines = gpd.GeoDataFrame({"code": list(old)}, geometry=list(old.values()), crs=4326)
    outlines.set_geometry(outlines.translate(0.01, -0.01)).to_file(country.folder / "old.gpkg")
    rows = [
        (unit, year, n) for year in range(2016, 2021) for unit, n in (COUNTS if year > 2017 else old_counts).items()
    ]
    country.table("cases", pd.DataFrame(rows, columns=["district", "year", "cases"]))
    country.sections |= {"top": 'output = "out"\nyears = "2016-2020"\nmembers = 20', "covariates": ""}
    country.sections["levels"] += '\n[[levels.earlier]]\nuntil = 2017\npath = "old.gpkg"\nid = "code"'
    return country


def test_every_year_is_tabulated_on_the_latest_units(country):
    run = redrawn(country).add("rake", level="province").add("validation", folds=2, schemes=["spatial"]).run()
    cases = run.table("district").pivot(index="unit_id", columns="year")["cases"]
    assert cases.index.tolist() == list(COUNTS)
    np.testing.assert_allclose(cases[2016], list(COUNTS.values()), rtol=0.12, atol=8)
    np.testing.assert_allclose(cases.sum(), sum(COUNTS.values()), rtol=1e-4)
    given = pd.read_parquet(run.path / "observed.parquet").query("year == 2016").set_index("unit_id")["count"]
    assert given.to_dict() == {"NA": 5400} | {unit: COUNTS[unit] for unit in list(COUNTS)[2:]}
    halves = gpd.GeoDataFrame(geometry=[box(XS[1], YS[0], XS[2], -1.41)], crs=4326)
    assert run.aggregate(halves)["cases"].iloc[-1] == pytest.approx(300, rel=0.25)  # it remembers the two old counts
    people = run.table("district").query("year == 2016")["population"]
    np.testing.assert_allclose(people, [country.people_in(district) for district in DISTRICTS.values()], rtol=1e-5)
    assert "3 units changed: west (west), low (low), high (high)" in " ".join(run.manifest["warnings"])
    assert run.table("fits")["converged"].all()


def test_a_count_of_a_unit_that_did_not_yet_exist_is_refused(country):
    with pytest.raises(mapcube.InputError, match="d00"):
        redrawn(country, OLD_COUNTS | {"d00": 5}).run()
