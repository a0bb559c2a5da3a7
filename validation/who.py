"""config/who.toml and global.toml against WHO's own estimates of 2024: `python -m validation.who`."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mapcube
from mapcube.downloads import read_annex_estimates

CONFIG = Path(__file__).parents[1] / "config" / "who.toml"


def compared(ours: pd.DataFrame, data: Path) -> pd.DataFrame:
    """A row for each country and year that has an estimate of ours, with WHO's in the columns that end in _who."""
    who = read_annex_estimates(data / "wmr_annex_csv" / "wmr2024_estimates.csv", notes=[])
    rows = ours.merge(who, on=["unit_id", "year"], suffixes=("", "_who"))
    return rows.assign(
        ratio=rows["cases"] / rows["cases_who"],
        equal=np.isclose(rows["cases"], rows["cases_who"], rtol=0.01, atol=0),
        inside=rows["cases"].between(rows["cases_lower_who"], rows["cases_upper_who"]),
    )


def method1_by_country(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(["care_seeking", "unit_id"]).agg(
        years=("year", "size"),
        inside=("inside", "sum"),
        median=("ratio", "median"),
        least=("ratio", "min"),
        most=("ratio", "max"),
    )


def world_map(data: Path) -> None:
    with tempfile.TemporaryDirectory() as output:
        rows = compared(mapcube.run(CONFIG.with_name("global.toml"), output=output).table("country"), data)
    print(f"\nThe world map's {len(rows):,} country-years, of which {rows['cases'].isna().sum()} have no total")
    for column in ("cases", "cases_lower", "cases_upper"):
        error = (rows[column] - rows[f"{column}_who"]).abs() / rows[f"{column}_who"].clip(lower=1)
        print(f"{column}: off by {error.max():.1e} at most; {(error < 0.01).mean():.1%} within 1%")


def indicator(data: Path) -> None:
    with tempfile.TemporaryDirectory() as output:
        run = mapcube.run(CONFIG, output=output)
        rows, table = compared(run.table("sdg333_working"), data), run.table("sdg333")
    print(table[table["level"] == "country"]["method"].value_counts().to_string())
    filled = rows[rows["method"].isin(["imputed", "interpolated"])]
    print(f"\nFilled from other years: {filled['equal'].sum()} of {len(filled)} within 1%")
    print(table["note"][table["note"].str.startswith("Method")].value_counts().to_string())

    third = rows[rows["method"] == "3"]
    for label, subset in (("all", third), ("with cases", third[third[["cases", "cases_who"]].any(axis=1)])):
        print(f"\nMethod 3, {label}: {subset['equal'].sum()} of {len(subset)} within 1% ({subset['equal'].mean():.1%})")
    print(third.loc[~third["equal"], ["unit_id", "year", "cases", "cases_who"]].to_string(index=False))

    first = rows[rows["method"] == "1"]
    first = first.assign(care_seeking=first["care_seeking_from"].replace(["interpolated", "held"], "survey"))
    print(f"\nMethod 1: {first['inside'].sum()} of {len(first)} inside WHO's bounds; ratios of ours to WHO's")
    print(first.groupby("care_seeking").agg(n=("year", "size"), inside=("inside", "sum"), median=("ratio", "median")))
    print(method1_by_country(first).round(2).to_string())
    shown = ["unit_id", "year", "cases", "cases_who", "cases_lower_who", "cases_upper_who", "inside"]
    named = first.query(
        "unit_id == 'BRA' or (unit_id == 'MDG' and year == 2021) or (unit_id == 'GMB' and year == 2019)"
    )
    print(named[shown].round().to_string(index=False))


if __name__ == "__main__":
    for comparison in (indicator, world_map):
        comparison(Path(os.environ["MAPCUBE_DATA"]))
