"""The indicator in the structure of the SDG global database."""

import pandas as pd
import pycountry

from mapcube.messages import WARN, Notes, listing, routine
from mapcube.quantities.unit_frames import require, tidy

_DATAFLOW = "IAEG-SDGs:DF_SDG_GLH(1.24)"
_BREAKDOWNS = ("SEX", "AGE", "URBANISATION", "INCOME_WEALTH_QUANTILE", "EDUCATION_LEV", "OCCUPATION",
               "CUST_BREAKDOWN", "COMPOSITE_BREAKDOWN", "DISABILITY_STATUS", "ACTIVITY", "PRODUCT")  # fmt: skip


def sdmx_table(table: pd.DataFrame, notes: Notes = WARN) -> pd.DataFrame:
    """The rows of SDMX-CSV for series SH_STA_MALR, from an `Indicator`'s table. Write them with `index=False`.

    An area needs an M49 code, so it must be a country's ISO3 code, or "World".

    >>> row = {"unit_id": "BRA", "year": 2020, "method": "1", "incidence": 4, "incidence_lower": 3}
    >>> rows = sdmx_table(pd.DataFrame([row]).assign(incidence_upper=5))
    >>> rows.loc[0, ["SERIES", "REF_AREA", "UNIT_MEASURE"]].tolist()
    ['SH_STA_MALR', '76', 'PER_1000_POP']
    """
    require(table, "table", ["method"])
    rows = tidy(table, "table", ["incidence", "incidence_lower", "incidence_upper"])
    codes = {country.alpha_3: str(int(country.numeric)) for country in pycountry.countries} | {"World": "1"}
    rows = rows.assign(
        area=[codes.get(unit) for unit in rows["unit_id"]],
        method=table["method"].astype(str).to_numpy(),
        note=table["note"].to_numpy() if "note" in table else "",
    ).dropna(subset="incidence")
    if uncoded := list(rows["unit_id"][rows["area"].isna()].unique()):
        areas = listing(uncoded)
        notes.append(routine("sdg333: the SDMX export leaves out areas that have no M49 code: {areas}.", areas=areas))
    rows = rows.dropna(subset="area").reset_index(drop=True)
    columns = {
        "DATAFLOW": _DATAFLOW,
        "FREQ": "A",
        "REPORTING_TYPE": "G",
        "SERIES": "SH_STA_MALR",
        "REF_AREA": rows["area"],
        **dict.fromkeys(_BREAKDOWNS, "_T"),
        "TIME_PERIOD": rows["year"],
        "OBS_VALUE": rows["incidence"],
        "OBS_STATUS": "A",
        "UNIT_MULT": 0,
        "UNIT_MEASURE": "PER_1000_POP",
        "NATURE": "E",
        "COMMENT_OBS": rows["note"],
        "UPPER_BOUND": rows["incidence_upper"],
        "LOWER_BOUND": rows["incidence_lower"],
        "SOURCE_DETAIL": [f"Computed with mapcube, not by WHO; method: {method}" for method in rows["method"]],
    }
    return pd.DataFrame(columns)
