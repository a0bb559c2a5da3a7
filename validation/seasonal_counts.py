"""Accuracy of the model of monthly counts: `python -m validation.seasonal_counts [sizes|contrary|years ...]`."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from mapcube.geo.grid import on_sphere
from mapcube.kernels.seasons import shares_of
from mapcube.seasonality.count_model import fit_sites
from mapcube.seasonality.counts import Counts, dormant, raw_shares
from mapcube.seasonality.model import NODES_PER_SITE, Sites, mesh_for
from mapcube.seasonality.summaries import summarise
from mapcube.stats import laplace
from mapcube.stats.circular import later_by

_MONTH = np.arange(1, 13)[:, None]


def bell(peak: np.ndarray | float, sharpness: np.ndarray | float) -> np.ndarray:
    """(12, sites): a bell on a floor, which is no finite sum of the model's waves."""
    return shares_of(np.log(0.06 + np.exp(sharpness * (np.cos((_MONTH - peak) * np.pi / 6) - 1))))


def reported(shares: np.ndarray, yearly: np.ndarray | float, rng: np.random.Generator, years: int = 3) -> np.ndarray:
    """(12, sites, years). Years differ in level, log-normal noise lasts for months, and one report in 20 is missing."""
    noise = rng.standard_normal((12, shares.shape[1], years))
    for month in range(1, 12):
        noise[month] = 0.5 * noise[month - 1] + np.sqrt(0.75) * noise[month]
    mean = (shares * yearly)[..., None] * rng.lognormal(-0.045, 0.3, noise.shape[1:]) * np.exp(0.25 * noise - 0.03)
    return np.where(rng.random(mean.shape) < 0.05, np.nan, rng.poisson(mean))


def fitted_shares(
    cases: np.ndarray, points: np.ndarray | None = None, parents: np.ndarray | None = None, members: int = 100
) -> np.ndarray:
    """(12, sites, members) as the stage fits them, without covariates."""
    count = cases.shape[1]
    mesh = None if points is None else mesh_for(points, NODES_PER_SITE * count)
    points = np.full((count, 3), np.nan) if points is None else points
    sites = Sites(points, Counts.of(cases), np.zeros((12, count, 0)), parents)
    model, fit, _ = fit_sites(sites, mesh, [])
    posterior = laplace.Posterior(model.model, fit)
    curves, failed = model.draw(posterior, posterior.hyperparameters(), range(members), 1)
    if failed or not fit.converged:
        print(f"  converged: {fit.converged}; members that did not: {failed}")
    return curves.at_sites(mesh, sites, [])


def four_months(shares: np.ndarray) -> np.ndarray:
    """The share of the four consecutive months with most cases."""
    return np.max([np.roll(shares, -first, axis=0)[:4].sum(axis=0) for first in range(12)], axis=0)


def sizes(countries: int = 3, count: int = 80) -> None:
    """Countries whose sites are all of one size, and then countries with sites of every size."""
    yearly, rows = np.array([15, 50, 200, 1000, 10_000]), []
    designs = [("alike", np.full(count, size)) for size in yearly] + [("mixed", np.resize(yearly, count))] * 2
    for number, (design, size) in enumerate(designs * countries):
        rng = np.random.default_rng(number)
        east, north = rng.uniform(0, 3, (2, count))
        truth = bell(7 + 0.6 * east + rng.normal(0, 0.4, count), (1.2 + 0.5 * north) * rng.lognormal(0, 0.2, count))
        cases, true = reported(truth, size, rng), four_months(truth)
        found = summarise(fitted_shares(cases, on_sphere(east, north)))
        errors = {"bias": found["window_share"] - true, "raw bias": four_months(raw_shares(cases)) - true}
        held = (found["window_share_lower"] <= true) & (true <= found["window_share_upper"])
        rows.append(pd.DataFrame({"design": design, "cases": size, "true": true, **errors, "coverage": held}))
    print(pd.concat(rows).groupby(["design", "cases"]).mean().round(3))


def contrary(countries: int = 5, count: int = 80) -> None:
    """One site with 900 cases a year and a July peak, among sites with 30 and a peak in November."""
    for seed in range(countries):
        rng, is_large = np.random.default_rng(seed), np.arange(count) == 0
        truth = bell(np.where(is_large, 7, 11), 2.5)
        cases = reported(truth, np.where(is_large, 900, 30), rng)
        found = summarise(fitted_shares(cases, on_sphere(*rng.uniform(0, 1, (2, count)))))
        print(
            f"peak {found['peak_month'][0]:.1f}; four-month share {found['window_share'][0]:.2f} for "
            f"{four_months(truth)[0]:.2f}; the others' peaks miss by at most "
            f"{np.abs(later_by(found['peak_month'][1:], np.array(11))).max():.1f}"
        )


def log_score(shares: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """By site: the summed log probability of each case's month, among the months reported in its year."""
    given = shares[..., None].astype(float) * np.isfinite(cases)
    given /= np.maximum(given.sum(axis=0), 1e-300)
    return np.nansum(cases * np.log(np.maximum(given, 1e-300)), axis=(0, 2))


def scores(cases: np.ndarray, test: np.ndarray, points: np.ndarray | None, parents: np.ndarray | None) -> pd.DataFrame:
    """The gain over a uniform year, in hundredths of a nat for each case. Raw shares get half a case a month."""
    training, later = cases[..., ~test], cases[..., test]
    training = np.where(dormant(training), np.nan, training)  # for the baselines too
    reports = np.isfinite(training).sum(axis=2)
    by_site = (np.nansum(training, axis=2) + 0.5) / np.maximum(reports, 1)
    pooled = np.nansum(training, axis=(1, 2)) / reports.sum(axis=1)
    curves = {
        "model": fitted_shares(training, points, parents, 40).mean(axis=2),
        "raw": by_site,
        "pooled": pooled[:, None],
    }
    total = np.nansum(later, axis=(0, 2))
    scored = (total > 0) & (reports > 0).all(axis=0) & (np.nansum(training, axis=(0, 2)) > 0)
    uniform = log_score(np.ones((12, 1)), later)
    gains = pd.DataFrame({name: 100 * (log_score(curve, later) - uniform)[scored] for name, curve in curves.items()})
    return pd.DataFrame(
        {"by case": gains.sum() / total[scored].sum(), "by site": gains.div(total[scored], axis=0).mean()}
    )


def real_data() -> Iterator[tuple[str, np.ndarray, np.ndarray | None, np.ndarray | None]]:
    """Each data set's name, (12, sites, years) of cases, and its sites' points or parents."""
    data = Path(os.environ["MAPCUBE_DATA"])
    table = pd.read_csv(data / "madagascar_ifanadiana" / "malaria-u5-modelData.csv")
    places = table.groupby("csb")[["csb_X", "csb_Y"]].first()
    yield "Ifanadiana", _cube(table, "csb", "date", "n_palu", 2016, 2023), on_sphere(*places.to_numpy().T), None

    table = pd.read_csv(data / "sle_dhis2_facilities" / "facility_months.csv", low_memory=False)
    table["conf"] = table["conf"].where(table.loc[:, "allout_u5":"maltreat_ov24_ov15_hf"].notna().any(axis=1))
    parents = pd.factorize(table.groupby("hf_uid")["adm3"].first())[0]
    yield "Sierra Leone", _cube(table, "hf_uid", "date", "conf", 2015, 2023), None, parents

    files = sorted((data / "bra_amazon_vivax" / "municipalities").glob("*.json"))
    shapes = pd.concat(map(gpd.read_file, files))
    centres = shapes.set_index(shapes["id"].str[:6].astype(int)).representative_point()
    table = pd.read_csv(data / "bra_amazon_monthly" / "cases_monthly.csv")
    table = table[table["municipality"].isin(centres.index) & (table["autochthonous"] > 0)]
    centres = centres[np.unique(table["municipality"])]
    cases = np.nan_to_num(_cube(table, "municipality", "month", "autochthonous", 2007, 2019))
    yield "Amazon", cases, on_sphere(centres.x.to_numpy(), centres.y.to_numpy()), None


def _cube(table: pd.DataFrame, site: str, date: str, count: str, first: int, last: int) -> np.ndarray:
    months = pd.period_range(f"{first}-01", f"{last}-12", freq="M").strftime("%Y-%m")
    wide = table.assign(when=table[date].str[:7]).groupby([site, "when"])[count].sum(min_count=1).unstack()
    return wide.reindex(columns=months).to_numpy(float).reshape(len(wide), -1, 12).transpose(2, 0, 1)


def years() -> None:
    """The last three years are held out, and predicted from all earlier years or from the three before them."""
    for name, cases, points, parents in real_data():
        for history in (cases, cases[..., -6:]):
            test = np.arange(history.shape[2]) >= history.shape[2] - 3
            print(
                f"{name}, from {(~test).sum()} years\n{scores(history, test, points, parents).T.round(2)}", flush=True
            )


if __name__ == "__main__":
    for study in sys.argv[1:] or ("sizes", "contrary", "years"):
        {"sizes": sizes, "contrary": contrary, "years": years}[study]()
