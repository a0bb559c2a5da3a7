"""Treatment seeking on real surveys, leaving countries out: `python validation/treatment_seeking.py`."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.io.tables.spelling import column_key
from mapcube.surveillance.treatment_seeking import SeekingSettings, fit_treatment_seeking

KEYS = ["unit_id", "year"]
PAPER = SeekingSettings(("SH.XPD.PUBL", "SH.STA.ANVC.ZS"), ("SE.PRM.CMPT.ZS", "SH.STA.ANVC.ZS"))
SECTORS = {"public": "Public excluding community health workers", "any": "Trained provider"}


def real_inputs(data: Path) -> tuple[pd.DataFrame, dict[str, str], pd.DataFrame]:
    """WHO's African surveys, the regions of the countries that WHO estimates, and World Bank indicators."""
    countries = pd.read_csv(data / "who_gho/COUNTRY.csv").set_index("Code")
    estimated = pd.read_csv(data / "who_gho/MALARIA_EST_INCIDENCE.csv")["SpatialDimensionValueCode"]
    regions = countries["ParentCode"][countries.index.isin(estimated)].to_dict()
    surveys = pd.concat(map(pd.read_csv, sorted(data.glob("wmr_annex_csv/*_care_seeking.csv"))), ignore_index=True)
    codes = dict(zip(countries["Title"].map(column_key), countries.index, strict=True))
    names = surveys["Country/area"].str.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'").map(column_key)
    rates = pd.DataFrame({"unit_id": names.map(codes), "year": surveys["Survey"].str[:4].astype(int)})
    for sector, heading in SECTORS.items():
        cells = surveys[f"Health sector where treatment was sought {heading}"]
        numbers = cells.str.extract(r"(\d+)\s*\((\d+), (\d+)\)").astype(float) / 100
        rates[[sector, f"{sector}_lower", f"{sector}_upper"]] = numbers
    wide = pd.concat(map(pd.read_csv, sorted(data.glob("worldbank_wdi/*_WDI.csv"))))
    long = wide.melt(["Country Code", "Indicator Code"], list(wide.filter(regex=r"^\d{4}$")), "year")
    indicators = long.pivot(index=["Country Code", "year"], columns="Indicator Code", values="value")
    return rates.drop_duplicates(KEYS, keep="last"), regions, indicators.rename_axis(KEYS).reset_index()


def leave_countries_out(rates: pd.DataFrame, regions: dict[str, str], folds: int = 7, **model) -> pd.DataFrame:
    """How far, and how often inside the interval, the surveys of unseen countries fall."""
    fold, parts = pd.factorize(rates["unit_id"], sort=True)[0] % folds, []
    for left_out in range(folds):
        seen = rates[fold != left_out]
        fitted = fit_treatment_seeking(seen, regions, range(2000, 2024), [], **model)
        means = {f"{sector}_mean": seen[sector].mean() for sector in SECTORS}
        parts.append(rates[fold == left_out].merge(fitted, on=KEYS, suffixes=("_seen", "")).assign(**means))
    rows = pd.concat(parts)
    return pd.DataFrame(
        {
            sector: {
                "surveys": len(rows),
                "held": rows[f"{sector}_seen"].between(rows[f"{sector}_lower"], rows[f"{sector}_upper"]).mean(),
                "mean error": np.abs(rows[f"{sector}_seen"] - rows[sector]).mean(),
                "of the plain mean": np.abs(rows[f"{sector}_seen"] - rows[f"{sector}_mean"]).mean(),
            }
            for sector in SECTORS
        }
    ).T


def main() -> None:
    rates, regions, indicators = real_inputs(Path(os.environ["MAPCUBE_DATA"]))
    print(leave_countries_out(rates, regions, indicators=indicators, settings=PAPER).round(3))


if __name__ == "__main__":
    main()
