"""The layouts of the World Malaria Report's annexes, and GHO's JSON."""

import json

import pandas as pd
import pytest

from mapcube import downloads
from mapcube.messages import InputError

OLD = ("Confirmed with microscopy", "Confirmed with RDT")
NEW = ("Microscopy positive", "RDT positive")


def save(path, *rows):
    pd.DataFrame(rows).to_csv(path, header=False, index=False)
    return path


@pytest.mark.parametrize(
    ("heading", "methods", "species"),
    [
        (["WHO region\nCountry/area", ""], OLD, ("No Pf", "No Pv")),
        (["WHO region/Country/area", "Variable"], OLD, ("Total: P. falciparum", "Total: P. vivax")),
        (["Country", "Species"], OLD, ("Indigenous: P. falciparum", "Indigenous: P. vivax")),
        (["Country/Area", "Variable"], NEW, ("Total P. falciparum", "Total P. vivax")),
    ],
)
def test_every_edition_gives_the_same_reports(tmp_path, heading, methods, species):
    figures = zip([*methods, "Imported cases***", *species], [700, 300, 100, 600, 300], strict=True)
    rows = [["Peru" * (label == methods[0]), label, count, count] for label, count in figures]
    footer = [["REGIONAL SUMMARY (presumed and confirmed)", "", 2015, 2016], ["Americas", "", 1000, 1000]]
    path = save(tmp_path / "a.csv", [*heading, 2015, 2016], ["AMERICAS", "", "", ""], *rows, *footer)
    reports = downloads.read_annex_reports(path, notes=[])
    columns = ["microscopy_positive", "rdt_positive", "imported", "indigenous_falciparum", "indigenous_vivax"]
    assert reports[["unit_id", *columns]].to_numpy().tolist() == [["PER", 700, 300, 100, 600, 300]] * 2


def test_old_species_counts_that_hold_imported_cases_give_shares(tmp_path):
    figures = {OLD[0]: 1000, "Imported cases": 500, "No Pf": 750, "No Pv": 250}
    rows = [["Peru", label, count, count] for label, count in figures.items()]
    reports = downloads.read_annex_reports(save(tmp_path / "a.csv", ["Country", "V", 2015, 2016], *rows), notes=[])
    assert "indigenous_falciparum" not in reports
    assert reports["falciparum_share"].tolist() == [0.75, 0.75]


def test_the_2017_estimates_have_ceilings_and_their_people_apart(tmp_path):
    bounds = [f"{name}_{part}" for name in ("Cases", "Deaths") for part in ("Lower", "Point", "Upper")]
    path = save(tmp_path / "a.csv", ["Country", "Year", *bounds], ["Peru", 2016, 900, 1000, 1100, "", "≤10", ""])
    (estimate,) = downloads.read_annex_estimates(path, notes=[]).itertuples()
    assert (estimate.cases, estimate.cases_upper, pd.isna(estimate.deaths)) == (1000, 1100, True)
    save(path, ["Country", "Year", "Population at Risk"], ["Peru", 2016, 5000])
    assert downloads.read_annex_estimates(path, notes=[])["population_at_risk"].tolist() == [5000]


def test_the_real_2019_edition_agrees_with_that_of_2020(data):
    old, new = (
        downloads.read_annex_reports(data / f"wmr_annex_csv/wmr{edition}_reported_*.csv", notes=[])
        .set_index(["unit_id", "year"])[["microscopy_positive", "indigenous_falciparum", "indigenous_vivax"]]
        .stack()
        .dropna()
        for edition in (2019, 2020)
    )
    differences = (old - new).dropna()
    assert len(differences) > 1000
    assert (differences == 0).mean() > 0.8  # some were revised, as were many more of the RDT figures
    assert len(downloads.read_annex_estimates(data / "wmr_annex_csv/wmr2019_estimates.csv", notes=[])) > 300


def test_gho_json_gives_what_its_csv_does(tmp_path):
    shared = {
        "IndicatorCode": "MALARIA_CONF_CASES",
        "TimeDim": 2020,
        "Low": None,
        "Date": "2024-12-19T10:01:02.3+01:00",
    }
    records = [
        {"SpatialDimType": kind, "SpatialDim": place, "NumericValue": 1234.0} | shared
        for kind, place in (("COUNTRY", "PER"), ("REGION", "AMR"))
    ]
    pd.DataFrame(records).to_csv(tmp_path / "a.csv", index=False)
    (path := tmp_path / "reply").write_text(json.dumps({"value": records, "@odata.nextLink": "?$skip=2"}))
    reports = downloads.read_gho_reports(path, notes=(notes := []))
    pd.testing.assert_frame_equal(reports, downloads.read_gho_reports(tmp_path / "a.csv", notes=[]))
    assert reports[["unit_id", "year", "confirmed"]].to_numpy().tolist() == [["PER", 2020, 1234]]
    assert "one page" in notes[0]
    path.write_text('{"value": []}')
    with pytest.raises(InputError, match="has no list of records"):
        downloads.read_gho_reports(path)
