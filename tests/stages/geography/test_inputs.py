"""Awkward inputs get the right result or a clear error."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box

import mapcube
from mapcube.workflow.config_file import load_config
from mapcube.workflow.runner import check


def warned(run):
    return " ".join(run.manifest["warnings"])


def test_a_town_smaller_than_a_pixel_keeps_its_people_and_cases(country):
    town = box(30.31, -0.49, 30.33, -0.47)
    country.boundaries(d0town=town)
    country.table(
        "cases", pd.concat([country.cases, pd.DataFrame([["d0town", 2019, 9]], columns=country.cases.columns)])
    )
    table = country.add("rake", level="district").run().table("district").query("year == 2019").set_index("unit_id")
    assert table.loc["d0town", ["population", "cases"]].tolist() == pytest.approx(
        [country.people_in(town), 9], rel=1e-5
    )
    assert table.loc["d01", "population"] == pytest.approx(country.people_in(country.districts["d01"] - town))


def test_units_off_the_raster_and_people_outside_every_unit_are_reported(country):
    country.boundaries(d31=box(31.7, -1.02, 33.1, -0.1), d4=box(33.1, -1, 34, 0))
    run = country.run()
    assert "d4 (d4) 100.0%, d31 (d31) 50.0%" in warned(run)
    outside = 1 - sum(map(country.people_in, country.districts.values())) / country.people.sum()
    assert f"({outside:.1%} of those on the grid" in warned(run)
    assert run.table("district").query("unit_id == 'd4'")["population"].tolist() == [0, 0]


@pytest.mark.parametrize(("west", "kept"), [(30.04, False), (30.0 - 1e-9, True)])
def test_a_parent_keeps_what_its_children_miss_unless_that_is_a_sliver(country, west, kept):
    country.people[:, 0] *= 3
    country.raster("population", country.people)
    shapes = [box(west, -1.85, 31.17, -0.1), box(31.17, -1.85, 32.25, -0.1)]
    gpd.GeoDataFrame({"province": ["W", "E"]}, geometry=shapes, crs=4326).to_file(country.folder / "top.gpkg")
    country.sections["levels"] = country.sections["levels"].replace("units.gpkg", "top.gpkg", 1)
    run = country.run()
    of_children = run.table("district").query("year == 2019 and unit_id < 'd2'")["population"].sum()
    assert run.table("province")["population"][0] == pytest.approx(
        country.people_in(shapes[0]) if kept else of_children
    )
    assert ("They are mapped" if kept else "They are left out") in warned(run)


def test_gaps_are_filled_counted_and_the_same_for_any_tiling(country):
    country.height[6:10, 7:9] = np.nan
    country.raster("height", country.height)
    country.people[5, 5] = -9999
    country.raster("population", country.people)
    whole, tiled = country.run(), country.add("top", chunk_size=8).run()
    assert "height.tif: no value at 8 pixels" in warned(whole)
    assert "population.tif: no value at 1 pixel" in warned(whole)
    assert whole.cube.incidence[:, 6:10, 7:9].min() > 0
    np.testing.assert_allclose(tiled.cube.incidence, whole.cube.incidence, rtol=2e-5)


def test_constant_and_identical_covariates_are_reported_and_the_fit_goes_on(country):
    country.raster("flat", np.full((20, 24), 0.1))
    country.raster("feet", 3.28 * country.height)
    run = country.add("covariates", flat="flat.tif", feet="feet.tif").run()
    assert "'flat' is constant" in warned(run)
    assert "'height' and 'feet' are the same" in warned(run)
    assert warned(run).count("are the same") == 1
    assert run.table("fits")["converged"].all()


def test_the_grid_can_be_changed_and_people_are_conserved(country):
    country.boundaries(**{name: shape.envelope for name, shape in country.districts.items()})
    run = country.add("grid", resolution=0.05, crop=True).run()
    assert run.cube.sizes == {"year": 2, "y": 35, "x": 44}
    expected = sum(map(country.people_in, country.districts.values()))
    assert float(run.cube.population[0].sum()) == pytest.approx(expected, rel=1e-5)


def test_cases_with_nobody_to_have_them_are_refused_by_name(country):
    country.people[10:, :7] = 0
    country.raster("population", country.people)
    country.table("free", {"district": ["d11"], "year": [2020]})
    country.add("mask.table", level="district", path="free.csv", id="district", year="year")
    with pytest.raises(mapcube.InputError) as raised:
        country.run()
    empty, masked = raised.value.problems
    assert "has nobody in d00 in 2019 (900 cases)" in empty
    assert "nobody at risk in d11 in 2020 (5,200 cases)" in masked
    assert not (country.folder / "out/latest.json").exists()


def test_a_target_above_imax_is_refused_by_name(country):
    with pytest.raises(mapcube.InputError, match=r"Imax.*d11 in 2020 \(5,200 cases\)\. Raise `imax`"):
        country.add("model", imax=0.07).add("rake", level="district").run()


def test_more_cases_than_people_are_mapped_with_a_warning(country):
    country.table("cases", country.cases.replace({"cases": {900: 90_000}}))
    run = country.run()
    assert "More cases than people at risk in d00 in 2019" in warned(run)
    assert run.table("district")["cases"][0] == pytest.approx(90_000, rel=0.01)


def test_two_tables_may_not_count_the_same_cases(country):
    country.sections["again"] = country.sections["cases"]
    with pytest.raises(mapcube.InputError, match=r"already has counts for d00"):
        country.run()


def test_check_finds_every_problem_at_once_and_writes_nothing(country):
    country.people[3, 3] = -5
    country.raster("population", country.people)
    country.raster("void", np.full((20, 24), np.nan))
    country.table("cases", country.cases.replace({"district": {"d11": "d1I"}}))
    with pytest.raises(mapcube.InputError) as raised:
        check(country.add("covariates", void="void.tif", lost="heigth.tif").config)
    for part, problem in zip(["height.tif", "d1I", "void.tif", "negative"], raised.value.problems, strict=True):
        assert part in problem
    assert not (country.folder / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("members", "memebers", "memebers: unknown key. Use `members`"),
        ("mesh_nodes = 120", "seed = 2", "model.seed: this key belongs at the top"),
        ("2019-2020", "2020-2019", "years: .* is not a year or a range"),
        ("members = 12", "members = 0", "members: this should be greater than or equal to 1, not 0"),
        ("[[cases]]", "[cases]", r"Write \[\[cases\]\]"),
        ('level = "district"', 'level = "ward"', 'no level "ward". Use one of province, district'),
        ("population.tif", "${NO_SUCH_FOLDER}/p.tif", "NO_SUCH_FOLDER is not set"),
        ('"out"', "\u201cout\u201d", "line 1.*curly quotes"),
        ('name = "province"', 'name = "../x"', "cannot name a table"),
        ('count = "cases"', 'lower = "cases"', r"cases\[1\]: one of `lower` and `upper` is missing"),
        ("mesh_nodes = 120", "anchor_years = [2005]", "2005 is not among `years`"),
    ],
)
def test_a_bad_config_names_the_key_and_the_remedy(country, old, new, message):
    path = country.config
    path.write_text(path.read_text().replace(old, new), encoding="utf-8")
    with pytest.raises(mapcube.InputError, match=f"config.toml: .*{message}"):
        load_config(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(country, encoding):
    path = country.config
    expected = load_config(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_config(path) == expected
