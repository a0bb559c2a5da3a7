"""Time 100 synthetic countries with 1,000 draws against plain kriging: `python benchmarks/timeseries.py`."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd

from mapcube.timeseries import fit_time_series

COUNTRIES, YEARS, DRAWS = 100, 24, 1000
COVARIATES = list("abcdef")


def synthetic_countries() -> pd.DataFrame:
    """Falling random walks with a fifth of the years missing. About a third reach zero."""
    rng, shape = np.random.default_rng(1), (COUNTRIES, YEARS)
    cases = rng.poisson(np.exp(rng.uniform(2, 12, (COUNTRIES, 1)) + rng.normal(-0.2, 0.3, shape).cumsum(1)))
    keys = pd.MultiIndex.from_product([map(str, range(COUNTRIES)), range(2000, 2000 + YEARS)])
    return keys.to_frame(index=False, name=["unit_id", "year"]).assign(
        cases=np.where(rng.random(shape) < 0.2, np.nan, cases).ravel(),
        population_at_risk=1e7,
        **{name: rng.normal(size=shape).cumsum(1).ravel() for name in COVARIATES},
    )


def plain_kriging(series: pd.DataFrame) -> None:
    """The least that gives draws: a random walk of known size through each country's log counts."""
    rng, prior = np.random.default_rng(1), 100 + 0.09 * np.minimum.outer(np.arange(YEARS), np.arange(YEARS))
    for _, rows in series.groupby("unit_id"):
        seen = rows["cases"].notna().to_numpy()
        gain = np.linalg.solve(prior[seen][:, seen] + 1e-6 * np.eye(seen.sum()), prior[seen]).T
        mean = gain @ np.log1p(rows["cases"][seen].to_numpy())
        draws = rng.multivariate_normal(mean, prior - gain @ prior[seen], DRAWS, check_valid="ignore")
        np.quantile(np.expm1(draws), [0.025, 0.5, 0.975], axis=0)


def seconds(task: Callable[[], object]) -> float:
    start = perf_counter()
    task()
    return perf_counter() - start


def main() -> None:
    series = synthetic_countries()
    baseline = min(seconds(partial(plain_kriging, series)) for _ in range(3))
    print(f"{'plain kriging':32}{baseline:6.2f} s")
    groups = {str(country): f"region {country // 10}" for country in range(COUNTRIES)}
    covariates = series[["unit_id", "year", *COVARIATES]]
    for name, model in (
        ("each alone", {}),
        ("groups of 10", {"groups": groups}),
        ("groups of 10, 6 covariates", {"groups": groups, "covariates": covariates}),
        ("each alone, 6 covariates", {"covariates": covariates}),
    ):
        taken = seconds(lambda model=model: fit_time_series(series, series, draws=DRAWS, notes=[], **model).table)
        print(f"{name:32}{taken:6.2f} s {taken / baseline:5.0f} x plain", flush=True)


if __name__ == "__main__":
    main()
