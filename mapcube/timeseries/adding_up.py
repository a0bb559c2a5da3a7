"""Making counts, draws and central estimates of a country's units add up to its total."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from mapcube.messages import Note, Notes, counted
from mapcube.timeseries.observations import HALF_CASE
from mapcube.timeseries.reports import YearlyCounts

_MOST_STEPS = 50


def adjust_reports(reports: YearlyCounts, national: np.ndarray, zero: np.ndarray, notes: Notes) -> YearlyCounts:
    """Scale counts and bounds to the national count, in years when all but the `zero` units report."""
    total = np.where(reports.at_risk > 0, reports.cases, 0)[~zero].sum(axis=0)
    usable = (total > 0) & np.isfinite(national)
    factor = np.divide(national, total, out=np.ones_like(total), where=usable)
    note = Note(
        "Time series: scaled the counts of {years} of {total} to the national count, by factors from {least:.3g} to "
        "{most:.3g}.",
        years=counted(usable.sum(), "complete year"),
        total=len(usable),
        least=factor.min(),
        most=factor.max(),
    )
    notes.append(note)
    return replace(reports, cases=reports.cases * factor, lower=reports.lower * factor, upper=reports.upper * factor)


def condition(draws: np.ndarray, total: np.ndarray, free: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Move one year's (units, draws) towards `total`, each `free` unit as far as its uncertainty allows.

    To first order, conditioning on the sum shifts a unit's log cases in proportion to their variance times
    its cases. The shift is solved for exactly, so a lone missing unit takes the whole remainder. The factor
    that each draw's units have `shared` is no part of that variance.
    """
    if not free.any():
        return draws
    remainder, free_draws = total - draws[~free].sum(axis=0), draws[free]
    give = np.log(free_draws / shared + HALF_CASE).var(axis=1) * (np.median(free_draws, axis=1) + HALF_CASE) + 1e-12
    give = np.maximum(give / give.max(), 1e-6)[:, None]
    free_draws = np.where(free_draws.any(axis=0), free_draws, HALF_CASE * give)
    with np.errstate(divide="ignore"):
        logs, target = np.log(free_draws), np.log(np.where(remainder > 0, remainder, 1))
    for _ in range(_MOST_STEPS):  # Newton's method, on a function that is convex and rising
        log_sum = logsumexp(logs, axis=0)
        shares = np.exp(logs - log_sum)
        if np.abs(log_sum - target).max() < 1e-9:
            break
        logs += give * (target - log_sum) / (give * shares).sum(axis=0)
    moved = draws.copy()
    moved[free] = shares * np.maximum(remainder, 0)
    return moved


def scale_to(draws: np.ndarray, total: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """Scale one year's (units, draws) to `total`. A draw with no case shares it by population at risk."""
    weights = np.where(draws.any(axis=0), draws, at_risk[:, None])
    sums = weights.sum(axis=0)
    return weights * np.divide(total, sums, out=np.zeros_like(sums), where=sums > 0)


def central_estimates(draws: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """(units, years): the same quantile of every unit, chosen so that they add up to the year's total."""
    ordered = np.sort(draws, axis=2)
    ranks = np.arange(draws.shape[2])
    central = np.empty(draws.shape[:2])
    for year, total in enumerate(totals):
        rank = np.interp(total, ordered[:, year].sum(axis=0), ranks)
        central[:, year] = np.quantile(ordered[:, year], np.nan_to_num(rank) / max(ranks[-1], 1), axis=1)
    return central
