"""The error of each adjusted report: how large it is, and with which other reports it is shared."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mapcube.cases.bounds import members_between
from mapcube.cases.shared_errors import scores
from mapcube.surveillance import origins
from mapcube.surveillance.cases import cases_per_report
from mapcube.surveillance.inputs import UNIT_YEAR
from mapcube.surveillance.surveys import SECTORS

RATES = ("species_share", "slide_positivity", "reporting_completeness")
SHARES = [f"uncertainty_{source}" for source in (*RATES, "treatment_seeking")]
DRAWS = [f"{sector}_draws" for sector in SECTORS]


def widened(rows: pd.DataFrame, cases_with: Callable[[str, str], pd.Series]) -> pd.DataFrame:
    """The bounds with the errors of the RATES too, and each source's share of the variance.

    `cases_with(rate, bound)` gives the cases with one rate at one of its bounds. Independent errors of a product add in
    squares on the log scale.
    """
    cases = rows["cases"].to_numpy()
    ends = [[cases_with(rate, bound) for bound in ("lower", "upper")] for rate in RATES]
    ends.append([rows["cases_lower"], rows["cases_upper"]])
    ratios = np.divide(ends, cases, out=np.ones((len(ends), 2, len(rows))), where=cases > 0)
    logs = np.log(np.sort(np.nan_to_num(ratios, nan=1), axis=1).clip(1e-9))
    below, above = np.sqrt((logs**2).sum(axis=0))
    variance = np.diff(logs, axis=1)[:, 0] ** 2
    shares = variance / np.where(variance.any(axis=0), variance.sum(axis=0), np.nan)
    wider = variance[:-1].any(axis=0)
    bounds = {
        "cases_lower": rows["cases_lower"].mask(wider, cases * np.exp(-below)),
        "cases_upper": rows["cases_upper"].mask(wider, cases * np.exp(above)),
    }
    return pd.DataFrame(bounds | dict(zip(SHARES, shares, strict=True)))


def error_scores(audit: pd.DataFrame, seeking: pd.DataFrame, seed: int, draws: int) -> np.ndarray:
    """(rows, draws) scores that rise with each row's true cases, made from those of its figures' sources."""
    weights = np.sqrt(audit[SHARES].fillna({SHARES[-1]: 1}).fillna(0)).to_numpy(np.float32).T[..., None]
    found = weights[-1] * _seeking_scores(audit, seeking, seed, draws)
    for rate, weight in zip(RATES, weights, strict=False):
        rows = weight[:, 0] > 0
        origin = audit[f"{rate}_from"][rows]
        lender = f"{rate} of " + audit["country"][rows].where(origin.isin(origins.OF_COUNTRY), audit["unit_id"])
        errors = scores(seed, (lender + " in " + audit["year"][rows].astype(str)).to_numpy(str), draws)
        # A figure from other years is out in part by the same in every year, and in part by each year's own.
        lasting = origin.isin(origins.OF_OTHER_YEARS).to_numpy(bool)
        errors[lasting] = (errors[lasting] + scores(seed, lender[lasting].to_numpy(str), draws)) / 2**0.5
        found[rows] += weight[rows] * errors
    return found


def seeking_draws(rates: pd.DataFrame, seed: int, draws: int) -> np.ndarray:
    """(public and any, rows, draws): the model's joint draws, or else draws between the bounds of an assumption.

    Rows with the same assumed figures share their draws.
    """
    columns = [[sector, f"{sector}_lower", f"{sector}_upper"] for sector in SECTORS]
    names = [f"care seeking assumed as {figures}" for figures in rates[[*columns[0], *columns[1]]].to_numpy().tolist()]
    order = scores(seed, np.array(names, str), draws)
    found = np.array(
        [members_between(rates[of_sector].to_numpy(float).T, order).clip(1e-6, 1) for of_sector in columns]
    )
    for sector, (_, column) in zip(found, rates.reindex(columns=DRAWS).items(), strict=True):
        for row in np.flatnonzero(column.notna()):
            sector[row] = np.resize(column.iloc[row], draws)
    return found


def _seeking_scores(audit: pd.DataFrame, seeking: pd.DataFrame, seed: int, draws: int) -> np.ndarray:
    """(rows, draws) scores of the error of care seeking, or of the anchor that takes its place."""
    lenders = pd.MultiIndex.from_frame(audit[["treatment_seeking_from", "year"]])
    used, row = np.unique(pd.MultiIndex.from_frame(seeking[UNIT_YEAR]).get_indexer(lenders), return_inverse=True)
    public, anywhere = seeking_draws(seeking.iloc[used], seed, draws)
    with_malaria = ndtr(scores(seed, "fevers that get no care", draws))
    logs = np.log(cases_per_report(anywhere, 1 - anywhere, with_malaria=with_malaria, reported=public))
    standard = (logs - logs.mean(axis=1, keepdims=True)) / (logs.std(axis=1, keepdims=True) + 1e-9)
    found = standard.astype(np.float32)[row]
    anchored = audit["anchor_factor"].notna().to_numpy()
    found[anchored] = scores(seed, ("anchor of " + audit["country"][anchored]).to_numpy(str), draws)
    return found
