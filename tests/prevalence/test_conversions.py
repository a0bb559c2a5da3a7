import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from mapcube.io.tables import TableSource
from mapcube.io.tables.kinds.surveys import read_surveys
from mapcube.kernels.conversions import FalciparumCurve, mean_prevalence
from mapcube.messages import InputError
from mapcube.prevalence.standardise import AgeCurve, rdt_to_microscopy, standardise
from mapcube.prevalence.vivax import VivaxCurve, fit_vivax_curve, species_ratio

HEADER = "longitude,latitude,year,examined,positive,lower_age,upper_age,species,method\n"


def read(tmp_path, text, notes, columns=None):
    (path := tmp_path / "surveys.csv").write_text(text)
    return read_surveys(TableSource(str(path)), "falciparum", notes, columns)


def test_published_check_values():
    falciparum, vivax = FalciparumCurve(), VivaxCurve.published()
    assert falciparum.peak == pytest.approx(0.6162, abs=1e-4)
    assert falciparum.incidence(np.array([0, 0.1, 0.9])) == pytest.approx([0, 0.227234, 0.619522], abs=1e-6)
    assert vivax.prevalence(np.array([0, 0.1]), vivax.pooled) == pytest.approx([0, 0.024934], abs=1e-6)
    assert rdt_to_microscopy(np.array([0, 0.2, 1])) == pytest.approx([0, 0.14396, 1], abs=1e-5)
    for species, expected in {"falciparum": 0.36175, "vivax": 0.50419}.items():
        assert AgeCurve.of(species).convert(0.3, 0.0, 85.0, (2, 10)) == pytest.approx(expected, abs=1e-5)


@given(st.floats(1e-4, 0.6))
def test_inverses(prevalence):
    falciparum, vivax, p = FalciparumCurve(), VivaxCurve.published(), np.array([prevalence])
    assert falciparum.prevalence(falciparum.incidence(p)) == pytest.approx(p, rel=1e-6)
    assert vivax.prevalence(vivax.incidence(p, 1.2), 1.2) == pytest.approx(p)


@given(st.floats(0, 0.3), st.floats(0, 100), st.floats(0, 50))
def test_age_conversion_goes_there_and_back(prevalence, lower, width):
    curve = AgeCurve.of("falciparum")
    there = curve.convert(prevalence, 2.0, 10.0, (lower, lower + width + 0.1))
    assert curve.convert(there, lower, lower + width + 0.1, (2, 10)) == pytest.approx(prevalence)


@pytest.mark.parametrize(("sd", "error"), [(0, 1e-9), (0.5, 0.005), (1, 0.02), (1.5, 0.05)])
def test_mean_prevalence_matches_quadrature(sd, error):
    eta, (nodes, weights) = np.linspace(-12, 6, 73), np.polynomial.hermite_e.hermegauss(60)
    exact = expit(eta[:, None] + sd * nodes) @ weights / weights.sum()
    assert mean_prevalence(eta, sd**2) == pytest.approx(exact, rel=error)


def test_vivax_fit_recovers_zones_and_sets_polygon_data_apart():
    rng = np.random.default_rng(0)
    incidence, zone, polygon = 10 ** rng.uniform(-3, 0, 600), rng.integers(0, 3, 600), rng.random(600) < 0.5
    slope = np.array([1.0, 1.15, 1.3])[zone] - 0.2 * polygon
    positive = rng.binomial(2000, expit(-10 + 1.5 * polygon + slope * np.log10(1 + incidence / 2e-7)))
    records = pd.DataFrame(
        {"incidence": incidence, "zone": zone, "from_polygon": polygon, "positive": positive, "examined": 2000}
    )
    curve, terms = fit_vivax_curve(records, notes := [], offset=2e-7)
    assert curve.slopes == pytest.approx({"0": 1.0, "1": 1.15, "2": 1.3}, abs=0.01)
    assert terms.set_index("term")["estimate"]["polygon_slope"] == pytest.approx(-0.2, abs=0.04)
    assert not notes
    assert curve.slope_of(["7", None], notes).tolist() == [curve.pooled] * 2
    assert "zone 7" in notes[0]
    with pytest.raises(InputError, match="between 0 and those examined"):
        fit_vivax_curve(records.assign(examined=1), notes)


def test_species_ratios():
    shares = pd.DataFrame({"unit_id": "A", "year": [2002, 2000], "vivax_share": [0.8, 0.2]})
    notes = []
    assert species_ratio(shares, ["A"], [2000, 2001, 2005], notes)[0] == pytest.approx([0.25, 1, 4])
    assert "2 unit-years" in notes[0]
    with pytest.raises(InputError, match="given for B"):
        species_ratio(shares, ["A", "B"], [2000], notes)
    with pytest.raises(InputError, match="A in 2000"):
        species_ratio(shares.assign(vivax_share=[0.5, 20]), ["A"], [2000], notes)


def test_unusable_rows_are_counted_and_the_rest_standardised(tmp_path):
    rows = [
        "37,1,2001,50,7.5,2,10,P. falciparum,Microscopy",
        "38,1,2001,50,10,,,Pf,\uff32\uff24\uff34",
        "37,1,,,,,,Confidential,RDT",
        "37,1,2001,50,7,2,10,P. vivax,RDT",
        "37,1,2001,50,70,2,10,Pf,RDT",
        ",,2001,50,7,2,10,Pf,RDT",
        "37,1,NA,50,7,2,10,Pf,RDT",
    ]
    table = read(tmp_path, HEADER + "\n".join(rows), notes := [])
    assert sum("left out 1 row" in note for note in notes) == 5
    assert standardise(table, "falciparum", notes)["prevalence"].tolist() == pytest.approx([0.15, 0.14396], abs=1e-5)


def test_any_table_by_its_own_column_names(tmp_path):
    columns = {"longitude": "X", "latitude": "Y", "year": "date", "examined": "n", "prevalence": "taux"}
    table = read(tmp_path, "X;Y;date;n;taux\n47,5;-18,2;2012-05-20;40;0,25\n", notes := [], columns)
    assert any("no species column" in note for note in notes)
    assert table.iloc[0, :5].tolist() == [47.5, -18.2, 2012, 40, 10]
    with pytest.raises(InputError, match=r"row 2.*not a fraction"):
        read(tmp_path, "X,Y,date,n,taux\n47,-18,2012,40,25\n", [], columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "37,100,2001,50,7,2,10,Pf,RDT", "no latitude"),
        (HEADER + "37,1,2001,50,-7,2,10,Pf,RDT", "negative"),
        (HEADER + "37,1,2001,50,7,2,10,Pv,RDT", "no P. falciparum"),
        (HEADER + "37,1,,,,,,Confidential,RDT", "no usable survey"),
        ("lon,lat,year,examined\n1,2,2001,4", "no column for positive"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, [])


def test_real_surveys(data):
    kenya = read_surveys(TableSource(str(data / "ken_pfpr_points/prevalence_data.csv")), "falciparum", notes := [])
    assert len(kenya) == 1603
    assert any("1,458 rows withheld" in note for note in notes)
    for species, totals in {"falciparum": [45443, 7790.5], "vivax": [7200, 181]}.items():
        table = read_surveys(TableSource(str(data / "mdg_prevalence/surveys.csv")), species, [])
        assert table[["examined", "positive"]].sum().tolist() == pytest.approx(totals, abs=0.1)
