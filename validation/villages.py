"""Real truth below the level that is fitted: Ifanadiana's 192 villages from its 15 communes, in 2019 and 2020."""

import os
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from distributed import Client

import mapcube
from mapcube.runtime.cluster import connect
from mapcube.stats.holdout.scores import prediction, scores
from mapcube.stats.streams import stream

# The two years are pooled as one, whose people are the person-years of the months that have a report.
_CONFIG = """\
years = "2020"
members = 200
seed = 1
grid = {{ crop = true }}
rake = {{ level = "commune" }}
levels = [
    {{ name = "commune", path = "villages.gpkg", id = "commune" }},
    {{ name = "village", path = "villages.gpkg", id = "comm_fkt" }},
]
cases = [{{ level = "commune", path = "communes.csv", id = "commune", count = "{cases}" }}]

[population]
path = "${{MAPCUBE_DATA}}/mdg_population_1km/FB_HRSL_Pop_AfricaMostly_MGMatched.2015.Annual.Data.1km.sum.tif"
totals = [{{ level = "village", path = "villages.csv", id = "comm_fkt", year = 2020, count = "person_years" }}]

[covariates]
elevation = "${{MAPCUBE_DATA}}/mdg_disaggregation/covariates/Elevation.tif"
evi = "${{MAPCUBE_DATA}}/mdg_disaggregation/covariates/EVI.tif"
temperature = "${{MAPCUBE_DATA}}/mdg_disaggregation/covariates/LSTmean.tif"
"""


def from_communes(data: Path, cases: str, folder: Path, client: Client) -> pd.DataFrame:
    """Scores of the map and of a flat rate in each commune, on the villages' "raw" or "adjusted" cases."""
    villages = _write_inputs(data / "mdg_ifanadiana_villages", folder)
    (folder / "config.toml").write_text(_CONFIG.format(cases=cases))
    run = mapcube.run(folder / "config.toml", client, output=folder / cases)
    expected = run.members("cases", "village").isel(year=0).sel(unit_id=villages.index.to_numpy())
    expected = expected.transpose(..., "member").to_numpy()
    communes, people = villages.groupby("commune").transform("sum"), villages["person_years"].to_numpy()
    flat = (communes[cases] / communes["person_years"]).to_numpy()
    predicted = {
        "mapcube": prediction(expected, stream(1, "villages").poisson(expected)) / people[:, None],
        "flat rate": np.column_stack([flat, flat, np.full((len(flat), 2), np.nan)]),
    }
    observed = villages[cases].to_numpy() / people
    found = {name: scores(observed, rates, people) for name, rates in predicted.items()}
    within = [np.log((rate + 0.5 / people) / flat) for rate in (observed, predicted["mapcube"][:, 1])]
    found["mapcube"]["correlation within communes"] = np.corrcoef(within)[0, 1]
    return pd.DataFrame(found).T[["log_rmse", "coverage", "correlation within communes"]]


def _write_inputs(source: Path, folder: Path) -> pd.DataFrame:
    months = pd.read_csv(source / "village_months.csv").query("'2019' < month < '2021'").dropna()
    months = months.assign(
        raw=months["cases"],
        adjusted=months["rate_adjusted"] * months["population"] / 1000,
        person_years=months["population"] / 12,
    )
    sums = dict.fromkeys(["raw", "adjusted", "person_years"], "sum")
    villages = months.groupby("comm_fkt").agg({"commune": "first", **sums})
    villages.to_csv(folder / "villages.csv")
    villages.groupby("commune").sum().to_csv(folder / "communes.csv")
    outlines = gpd.read_file(source / "fokontany.gpkg", columns=["comm_fkt"])
    outlines.join(villages["commune"], on="comm_fkt", how="inner").to_file(folder / "villages.gpkg")
    return villages


def main() -> None:
    with connect(workers=1, processes=False) as client, tempfile.TemporaryDirectory() as folder:
        for cases in ("adjusted", "raw"):
            print(
                cases, from_communes(Path(os.environ["MAPCUBE_DATA"]), cases, Path(folder), client).round(3), sep="\n"
            )


if __name__ == "__main__":
    main()
