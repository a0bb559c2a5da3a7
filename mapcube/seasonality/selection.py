"""The choice of terms on two halves of the training sites, and its test on the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mapcube.kernels.seasons import shares_of
from mapcube.seasonality.count_model import model_for
from mapcube.seasonality.model import SLOPE_SD, Sites
from mapcube.stats import laplace
from mapcube.stats.fields.mesh import Mesh
from mapcube.stats.normal import Deviances, inflated
from mapcube.stats.streams import stream

HALVES, TEST = ("first half", "second half"), "test"
TEST_SHARE = 0.3
FEWEST_TO_SPLIT = 10
MOST_INFLATION = 10.0


@dataclass(frozen=True)
class Candidate:
    """What backward selection left. `removed` has each term that went, in order, with the DIC without it."""

    kept: list[int]
    removed: list[tuple[int, float]]
    theta: list[float]
    converged: bool


@dataclass(frozen=True)
class Trial:
    """A candidate's fit to all training sites, and its errors in the monthly shares of the test sites."""

    dic: float
    theta: list[float]
    converged: bool
    errors: dict[str, float]


def split(points: np.ndarray, test_share: float, seed: int) -> np.ndarray:
    """Each site's role. Neighbours are paired and each pair is parted, so the halves cover the same ground."""
    rng, roles = stream(seed, "seasonality split"), np.full(len(points), TEST, dtype="U11")
    training = np.sort(rng.permutation(len(points))[max(round(test_share * len(points)), 1) :])
    along = training[KDTree(np.nan_to_num(points[training]), leafsize=1).indices]
    half = (np.arange(len(along)) + np.repeat(rng.integers(2, size=len(along)), 2)[: len(along)]) % 2
    roles[along] = np.array(HALVES)[half]
    return roles


def collinear(sites: Sites) -> list[tuple[int, float]]:
    """The terms that pruning removes, each with its variance inflation factor."""
    return inflated(sites.regressors, MOST_INFLATION)


def select_backward(sites: Sites, mesh: Mesh | None, terms: Sequence[int]) -> Candidate:
    """Removes terms while that lowers the DIC, then fits the hyperparameters again, until none goes."""
    kept, removed, theta, converged = list(terms), list[tuple[int, float]](), None, True
    bare = model_for(sites, mesh, []).model
    while True:
        fitted = laplace.fit(model_for(sites, mesh, kept).model, theta)
        theta, converged = fitted.theta, converged and fitted.converged
        steps = Deviances(bare, theta, sites.regressors, SLOPE_SD).backward(kept) if kept else []
        if not steps:
            return Candidate(kept, removed, theta.tolist(), converged)
        removed += steps
        kept = [term for term in kept if term not in dict(steps)]


def try_out(
    sites: Sites,
    is_test: np.ndarray,
    observed: np.ndarray,
    mesh: Mesh | None,
    terms: Sequence[int],
    start: np.ndarray | None,
) -> Trial:
    """Fit to the training sites, and score on the rest. `observed` has all sites' monthly shares, with outliers."""
    training = sites.hide(is_test)
    model = model_for(training, mesh, terms)
    fitted, bare = laplace.fit(model.model, start), model_for(training, mesh, []).model
    dic = Deviances(bare, fitted.theta, training.regressors[:, list(terms)], SLOPE_SD).dic(range(len(terms)))
    predicted = model.curves(fitted.latent[:, None]).at_sites(mesh, sites, terms)[:, is_test, 0]
    return Trial(dic, fitted.theta.tolist(), fitted.converged, errors_of(predicted, observed[:, is_test]))


def errors_of(predicted: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    misses = predicted - observed
    return {"rmse": float(np.sqrt(np.mean(misses**2))), "mean_absolute_error": float(np.abs(misses).mean())}


def held_out_table(errors: dict[str, float], training: np.ndarray, observed: np.ndarray) -> pd.DataFrame:
    """The model's `errors` beside those of two baselines. The arrays are (12, sites) of shares."""
    baselines = {"mean curve": training.mean(axis=1, keepdims=True), "uniform": shares_of(np.zeros((12, 1)))}
    rows = {"model": errors} | {name: errors_of(curve, observed) for name, curve in baselines.items()}
    return pd.DataFrame([{"model": name, "sites": observed.shape[1], **scores} for name, scores in rows.items()])
