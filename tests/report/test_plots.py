"""`Run.plot`."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import mapcube


def axes():
    return Figure(figsize=(4, 3), dpi=40).subplots()


def legend(ax):
    """Draws the figure too, since that is when matplotlib reads text."""
    ax.figure.savefig(io.BytesIO(), format="raw")
    return [text.get_text().replace("\\", "") for text in ax.get_legend().get_texts()]


def test_a_map_has_each_pixel_in_its_place_and_class(mapped):
    ax = mapped.plot.map("risk", 2019, ax=axes())
    (image,) = ax.images
    west, east, south, north = image.get_extent()
    incidence = mapped.cube["incidence"].sel(year=2019, x=slice(west, east), y=slice(north, south)).values
    keys = dict(zip(legend(ax), (patch.get_facecolor() for patch in ax.get_legend().get_patches()), strict=True))
    for label, where in {
        "No malaria, or no people": incidence == 0,
        "Very low, 0.1 to 100": (incidence > 0.1) & (incidence < 100),
    }.items():
        assert where.any()
        assert np.allclose(image.get_array()[where], keys[label], atol=0.01)
    np.testing.assert_equal(np.asarray(image.get_array())[..., 3] == 0, np.isnan(incidence))


def test_a_map_of_units_leaves_the_unmodelled_one_unfilled(mapped):
    ax = mapped.plot.map(level="district", ax=axes())
    filled = ax.collections[0].get_facecolor()[:, 3] > 0
    assert list(mapped.boundaries("district")["unit_id"][~filled]) == ["d31"]
    assert ax.get_title("left").startswith("Incidence, 2020")


def test_trends_are_the_tables(mapped, markup):
    ax = mapped.plot.trends("district", ["d11", markup], measure="cases", ax=axes())
    rows = mapped.table("district").query("unit_id == 'd11'")
    assert ax.lines[0].get_xydata().tolist() == rows[["year", "cases"]].to_numpy().tolist()
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*rows["cases_lower"], *rows["cases_upper"]}
    assert legend(ax) == ["d11", markup]


def test_seasons_and_scenarios(extended, markup):
    plot = extended("seasonality", "transmission").plot
    assert plot.seasons("site", "a", ax=axes()).lines[0].get_ydata() == pytest.approx(np.arange(1, 13) / 78)
    assert len(plot.map("season", level="site", ax=axes()).collections[0].get_offsets()) == 2
    assert list(plot.scenarios(ax=axes()).lines[1].get_ydata()) == [900, 600, 300]
    ax = plot.scenarios("West", "vivax", ax=axes())
    assert (list(ax.lines[1].get_ydata()), legend(ax)) == ([50, 40, 30], ["baseline", markup])


def test_a_run_without_stored_boundaries_still_has_a_map(extended):
    assert len(extended(without=["boundaries", "observed.parquet"]).plot.map(ax=axes()).images) == 1


def test_what_a_run_lacks_is_refused_with_what_it_has(mapped, tables_only):
    for draw, message in [
        (lambda: mapped.plot.map("season"), 'no layer "season". Use one of incidence, uncertainty'),
        (lambda: mapped.plot.map(year=1999), "Use one of 2020, 2019"),
        (lambda: mapped.plot.map(level="ward"), "Use one of district, province"),
        (lambda: mapped.plot.trends(units="Atlantis"), "no unit's id or name"),
        (lambda: tables_only.plot.trends(measure="prevalence"), "Use one of incidence, cases"),
        (mapped.plot.seasons, r"Add \[seasonality\]"),
        (mapped.plot.scenarios, r"Add \[transmission\]"),
        (tables_only.plot.map, "nothing to map"),
    ]:
        with pytest.raises(mapcube.InputError, match=message):
            draw()
