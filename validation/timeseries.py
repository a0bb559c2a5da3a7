"""How well the time series predict what they were not shown: `python validation/timeseries.py [STUDY...]`.

The studies are `coverage` (synthetic series), `national` and `amazon` (real ones, under $MAPCUBE_DATA).
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.stats.streams import stream
from mapcube.timeseries import Settings, fit_subnational, fit_time_series

KEYS = ["unit_id", "year"]
SHAPES = ("random walk", "smooth", "outbreaks", "step", "elimination")
INDEPENDENT = Settings(errors="independent")  # as the errors of the synthetic bounds are
PRINTED = Settings(form="printed", likelihood="natural", threshold="smallest", tobit=False)


def synthetic_curve(shape: str, years: int, rng: np.random.Generator) -> np.ndarray:
    """Log expected cases. None of the shapes is the fitted model."""
    time, size, start = np.arange(years), rng.uniform(0.1, 0.5), rng.uniform(5, 11)
    noise = size * rng.standard_normal(years)
    if shape == "random walk":
        return start + (noise + rng.normal(-0.05, 0.05)).cumsum()
    if shape == "smooth":
        return start - 0.08 * time + np.sin(time / rng.uniform(2, 5) + rng.uniform(0, 6)) + noise / 5
    if shape == "outbreaks":
        return start + np.convolve(size * rng.standard_t(3, years), 0.6**time)[:years]
    if shape == "step":
        return start - rng.uniform(0.5, 2) * (time > rng.integers(4, years - 4)) + noise / 2
    return start - 2 - rng.uniform(0.4, 0.9) * np.maximum(time - rng.integers(0, 8), 0) + noise


def synthetic_series(shape: str, units: int, seed: int, years: int = 24) -> pd.DataFrame:
    """`truth`, and `cases` with a run of four years and 15% of the rest hidden. Odd units have bounds."""
    frames = []
    for unit in range(units):
        rng = stream(seed, "synthetic series", shape, unit)
        truth = rng.poisson(np.exp(np.minimum(synthetic_curve(shape, years, rng), 15))).astype(float)
        sd = rng.uniform(0.05, 0.3) * (unit % 2)
        cases = truth * np.exp(sd * rng.standard_normal(years))
        cases[rng.random(years) < 0.15] = np.nan
        cases[(gap := rng.integers(0, years - 3)) : gap + 4] = np.nan
        bounds = {"cases_lower": cases * np.exp(-1.96 * sd), "cases_upper": cases * np.exp(1.96 * sd)}
        keys = {"unit_id": f"{shape} {unit}", "year": 2000 + np.arange(years)}
        frames.append(pd.DataFrame(keys | {"truth": truth, "cases": cases} | bounds))
    return pd.concat(frames, ignore_index=True).assign(population_at_risk=1e7)


def predictions(series: pd.DataFrame, **model) -> pd.DataFrame:
    """The rows of `series` that have a `truth` but no `cases`, with what a fit says of them."""
    fitted = fit_time_series(series, series, notes=[], **model)
    hidden = series.loc[series["cases"].isna() & series["truth"].notna(), [*KEYS, "truth"]]
    return hidden.merge(fitted.table, on=KEYS).merge(fitted.fits, on="unit_id")


def held(rows: pd.DataFrame) -> pd.Series:
    """Whether each interval holds the truth. Cases are whole, so the bounds are rounded."""
    return rows["truth"].between(rows["cases_lower"].round(), rows["cases_upper"].round())


def coverage(units: int = 60, seed: int = 1, group_size: int = 1, settings: Settings = INDEPENDENT):
    """The share of hidden true values inside their 95% intervals, by shape of series."""
    parts = []
    for shape in SHAPES:
        series = synthetic_series(shape, units, seed)
        groups = {unit: f"group {i // group_size}" for i, unit in enumerate(series["unit_id"].unique())}
        parts.append(predictions(series, groups=groups, settings=settings, seed=seed).assign(shape=shape))
    rows = pd.concat(parts, ignore_index=True).assign(held=held)
    rows = pd.concat([rows, rows.assign(shape="all"), rows[rows["truth"] == 0].assign(shape="true zeros")])
    summary = {"hidden": ("held", "size"), "held": ("held", "mean"), "converged": ("converged", "mean")}
    return rows.groupby("shape", sort=False).agg(**summary)


def subnational_coverage(countries: int = 20, seed: int = 1) -> pd.DataFrame:
    """The same for synthetic countries of two units of each shape, whose true sum is the national count."""
    parts = []
    for country in range(seed, seed + countries):
        units = pd.concat([synthetic_series(shape, 2, country) for shape in SHAPES], ignore_index=True)
        total = _summed(units.assign(cases=units["truth"]))
        tied = fit_subnational(
            units, units, fit_time_series(total, total, notes=[]), "sum", settings=INDEPENDENT, seed=country, notes=[]
        )
        parts.append(units.loc[units["cases"].isna(), [*KEYS, "truth"]].merge(tied.table, on=KEYS))
    rows = pd.concat(parts, ignore_index=True)
    return pd.DataFrame({"hidden": len(rows), "held": held(rows).mean()}, ["all"])


def _summed(units: pd.DataFrame) -> pd.DataFrame:
    return units.groupby("year", as_index=False)[["cases", "population_at_risk"]].sum().assign(unit_id="sum")


def hide_interior(series: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Hide a fifth of each unit's reported years, never its first or last, and keep them as `truth`."""
    series = series.sort_values(KEYS, ignore_index=True).assign(truth=lambda rows: rows["cases"])
    for unit, rows in series.dropna(subset="cases").groupby("unit_id"):
        interior = rows.index[1:-1]
        hidden = stream(seed, "hidden", unit).choice(interior, round(len(interior) / 5), replace=False)
        series.loc[hidden, series.columns.str.startswith("cases")] = np.nan
    return series


def compare(series: pd.DataFrame, seeds: range = range(5), **model) -> pd.DataFrame:
    """Median absolute error of log(cases + 1) in hidden years, for the model and two plain rules."""
    parts = []
    for seed in seeds:
        shown = hide_interior(series, seed)
        by_unit = shown.groupby("unit_id")["cases"]
        plain = shown[KEYS].assign(carried=by_unit.ffill(), linear=by_unit.transform(pd.Series.interpolate))
        parts.append(predictions(shown, seed=seed, **model).merge(plain, on=KEYS))
    rows = pd.concat(parts, ignore_index=True)
    errors = np.log1p(rows[["cases", "carried", "linear"]]).sub(np.log1p(rows["truth"]), axis=0).abs()
    errors = errors.rename(columns={"cases": "model"})
    return pd.DataFrame(
        {
            name: {"hidden": these.sum(), **errors[these].median(), "held": held(rows[these]).mean()}
            | {"converged": rows["converged"][these].mean()}
            for name, these in (("all", rows["truth"] >= 0), ("positive", rows["truth"] > 0))
        }
    ).T


def beyond_the_ends(series: pd.DataFrame, years: int = 4) -> pd.DataFrame:
    """How often intervals hold the counts when every unit's first or last years are hidden."""
    year, results = series["year"], {}
    for name, hidden in (("first", year < year.min() + years), ("last", year > year.max() - years)):
        shown = series.assign(truth=series["cases"], cases=series["cases"].mask(hidden))
        rows = predictions(shown).query("status == 'fitted'")
        results[name] = {"hidden": len(rows), "held": held(rows).mean()}
    return pd.DataFrame(results).T


def _annex(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, dtype=str)
    return table.assign(unit_id=table["Country/area"].str.replace(r"[\d,\s]+$", "", regex=True))


def _counts(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.str.replace(r"[^\d.]", "", regex=True), errors="coerce")


def national_series(data: Path, source: str) -> pd.DataFrame:
    """Reported P. vivax cases from "gho" or "annex", for countries with a case and six years or more."""
    people = _annex(data / "wmr_annex_csv/wmr2024_estimates.csv")
    people = people.assign(
        year=_counts(people["Year"]), population_at_risk=_counts(people.filter(like="denominator").iloc[:, 0])
    )
    if source == "gho":
        names = pd.read_csv(data / "who_gho/COUNTRY.csv").set_index("Code")["Title"]
        rows = pd.read_csv(data / "who_gho/MALARIA_PV_INDIG.csv").query("SpatialDimension == 'COUNTRY'")
        unit = rows["SpatialDimensionValueCode"].map(names)
        cases = pd.DataFrame({"unit_id": unit, "year": rows["TimeDim"], "cases": rows["NumericValue"]})
    else:
        editions = [_annex(path) for path in sorted(data.glob("wmr_annex_csv/*_reported_by_species.csv"))]
        rows = pd.concat(editions).query("Species == 'Total P. vivax'")
        rows = rows.melt("unit_id", list(rows.filter(regex=r"^\d{4}$")), "year")
        cases = rows.assign(year=rows["year"].astype(int), cases=_counts(rows["value"]))
    cases = cases.dropna(subset="cases").drop_duplicates(KEYS, keep="last")[[*KEYS, "cases"]]
    people = people[people["year"].isin(cases["year"])].drop_duplicates(KEYS)
    series = people[[*KEYS, "WHO Region", "population_at_risk"]].merge(cases, how="left", on=KEYS)
    return series.groupby("unit_id").filter(
        lambda rows: (
            rows["cases"].count() >= 6
            and rows["cases"].max() > 0
            and (rows["population_at_risk"] > 0).sum() == cases["year"].nunique()
        )
    )


def amazon_states(data: Path) -> pd.DataFrame:
    """Each state's P. vivax cases. A constant population only shifts its offset, so all get the same."""
    rows = pd.read_csv(data / "bra_amazon_vivax/cases/Dataset_PercVivax_uf.csv", sep=" ", encoding="latin-1")
    counts = rows.set_index(["uf", "year_notif"])["count_vivax"].unstack(fill_value=0).stack()
    return counts.rename_axis(KEYS).astype(float).reset_index(name="cases").assign(population_at_risk=3e6)


def against_their_sum(states: pd.DataFrame, seeds: range = range(5)) -> pd.DataFrame:
    """Hidden years of units, predicted alone and with their true sum as the national count."""
    total = _summed(states)
    national, results = fit_time_series(total, total, notes=[]), []
    for seed in seeds:
        shown = hide_interior(states, seed)
        tied = fit_subnational(shown, shown, national, "sum", seed=seed, notes=[])
        apart = np.abs(tied.draws.sum(axis=0) / national.draws[0] - 1).max()
        rows = shown.loc[shown["cases"].isna(), [*KEYS, "truth"]].merge(tied.table, on=KEYS)
        results += [
            rows.assign(fit="adding up", apart=apart),
            predictions(shown, seed=seed).assign(fit="alone"),
        ]
    rows = pd.concat(results, ignore_index=True).assign(held=held)
    rows["error"] = (np.log1p(rows["cases"]) - np.log1p(rows["truth"])).abs()
    return rows.groupby("fit").agg({"truth": "size", "error": "median", "held": "mean", "apart": "max"})


def main(studies: list[str]) -> None:
    def show(title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)

    if "coverage" in studies:
        show("Synthetic series, each alone", coverage())
        show("In groups of 10", coverage(group_size=10))
        show("Units that add up", subnational_coverage())
        show("As printed", coverage(units=20, settings=PRINTED))
    if "national" in studies:
        for source in ("gho", "annex"):
            series = national_series(Path(os.environ["MAPCUBE_DATA"]), source)
            regions = dict(zip(series["unit_id"], series["WHO Region"], strict=True))
            show(f"{source}: {len(regions)} countries, each alone", compare(series))
            show(f"{source}: trends shared by WHO region", compare(series, groups=regions))
            show(f"{source}: four years hidden at one end", beyond_the_ends(series))
    if "amazon" in studies:
        show("Amazon states", against_their_sum(amazon_states(Path(os.environ["MAPCUBE_DATA"]))))


if __name__ == "__main__":
    main(sys.argv[1:] or ["coverage", "national", "amazon"])
