"""Which covariates a group tries, and which it keeps."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mapcube.messages import InputError, Note, Notes, listing
from mapcube.quantities.unit_frames import Z_95
from mapcube.timeseries.reports import YearlyCounts
from mapcube.timeseries.settings import Settings


@dataclass(frozen=True)
class TrialCovariate:
    name: str
    values: np.ndarray  # (units, years)
    sign: int  # that its coefficient must have; 0 allows either


def candidates_for(
    group: str,
    reports: YearlyCounts,
    columns: Mapping[str, np.ndarray],
    national_mean: np.ndarray | None,
    settings: Settings,
    notes: Notes,
) -> list[TrialCovariate]:
    names = sorted(columns if settings.covariates is None else settings.covariates)
    if unknown := [name for name in names if name not in columns]:
        raise InputError(f"covariates: has no column {listing(unknown)}, which group {group} uses; add it")
    for name in names:
        fault = f"{name} is missing; fill it with fill_indicators, or leave it out of group {group}"
        reports.refuse(np.isnan(columns[name]), "covariates", fault)
    found = [TrialCovariate(name, _normalised(columns[name]), -1) for name in names]
    years = np.broadcast_to(reports.years, reports.cases.shape)
    if settings.national_mean:
        if national_mean is None:
            raise InputError(f"group {group}: national_mean needs a national series; give one or turn it off")
        found.append(TrialCovariate("national_mean", np.broadcast_to(national_mean, years.shape), 1))
    found += [TrialCovariate(f"after_{year}", 1.0 * (years > year), 0) for year in settings.after]
    found += [TrialCovariate(f"before_{year}", 1.0 * (years < year), 0) for year in settings.before]
    if constant := [candidate.name for candidate in found if not np.ptp(candidate.values, axis=1).any()]:
        shown = listing(constant)
        notes.append(Note("Time series of {group}: left out {names}, constant through time.", group=group, names=shown))
    return [candidate for candidate in found if candidate.name not in constant]


def significant(coefficients: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Drop the weakest until every 95% interval lies on its allowed side of zero. Returns those left.

    Dropping one conditions the others' posterior, given as (draws, covariates), on its being zero.
    """
    mean, covariance = coefficients.mean(axis=0), np.atleast_2d(np.cov(coefficients.T))
    kept = np.arange(len(signs))
    while len(kept):
        z = mean[kept] / np.sqrt(covariance[kept, kept])
        support = np.where(signs[kept] == 0, np.abs(z), signs[kept] * z)
        if support.min() > Z_95:
            break
        weakest = kept[support.argmin()]
        pull = covariance[weakest] / covariance[weakest, weakest]
        mean, covariance = mean - pull * mean[weakest], covariance - np.outer(pull, covariance[weakest])
        kept = kept[kept != weakest]
    return kept


def _normalised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)
