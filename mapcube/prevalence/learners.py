"""Machine learning on survey points, whose predictions become covariates (Battle et al. 2019, 1.2.5.1).

Learners predict ln(1 + incidence per 1,000). A `Learner` is plain data, and refitting it gives the same model.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, HuberRegressor, enet_path
from sklearn.model_selection import ParameterGrid
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mapcube.messages import InputError, Note, Notes, listing
from mapcube.prevalence.points import Surveys
from mapcube.quantities.variables import PER_PEOPLE
from mapcube.stats.streams import stream

FOLDS, CHOSEN = 5, 5
_LASSO_SHARE = 0.05
_FEWEST_SURVEYS = 30

_LEARNERS: dict[str, tuple[Callable[..., Any], dict[str, list[Any]]]] = {
    "elastic_net": (ElasticNet, {"alpha": [0.001, 0.03, 0.3], "l1_ratio": [0.1, 0.9]}),
    "random_forest": (RandomForestRegressor, {"max_features": [0.33, 0.8], "min_samples_leaf": [3, 10]}),
    "nearest_neighbours": (KNeighborsRegressor, {"n_neighbors": [5, 10, 20], "weights": ["uniform", "distance"]}),
    "robust_linear": (HuberRegressor, {"epsilon": [1.1, 1.35, 2.0]}),
    "boosted_trees": (
        partial(GradientBoostingRegressor, subsample=0.7, min_samples_leaf=5),
        {"max_depth": [2, 4], "learning_rate": [0.03, 0.1]},
    ),
    "neural_network": (
        partial(MLPRegressor, solver="lbfgs", activation="tanh", max_iter=500, tol=1e-3),
        {"hidden_layer_sizes": [3, 8], "alpha": [1.0, 10.0]},
    ),
}


@dataclass(frozen=True)
class Training:
    covariates: np.ndarray
    target: np.ndarray
    prevalence: np.ndarray
    fold: np.ndarray

    @classmethod
    def of(cls, surveys: Surveys, to_incidence: Callable[[np.ndarray], np.ndarray], seed: int) -> "Training":
        """`to_incidence` takes every survey's prevalence, in order, to cases per person-year."""
        if len(surveys) < _FEWEST_SURVEYS or not surveys.covariates.shape[1]:
            raise InputError(
                f"Machine learning needs a covariate and {_FEWEST_SURVEYS} surveys, and has "
                f"{surveys.covariates.shape[1]} and {len(surveys)}; add some, or do without it"
            )
        prevalence = surveys.positive / surveys.examined
        if np.ptp(prevalence) == 0:
            raise InputError("Every survey has the same prevalence, so there is nothing to learn; check their counts")
        finite = np.minimum(prevalence, surveys.examined / (surveys.examined + 0.5))  # 100% has no Pv incidence
        columns = surveys.covariates, np.log1p(PER_PEOPLE * to_incidence(finite)), prevalence
        order = surveys.order()
        return cls(*(column[order] for column in (*columns, surveys.folds(FOLDS, seed))))


@dataclass(frozen=True)
class Fitted:
    model: Any
    limits: tuple[float, float]  # of the target, which no prediction leaves
    converged: bool

    def predict(self, covariates: np.ndarray) -> np.ndarray:
        return np.clip(self.model.predict(covariates), *self.limits)

    def on_chunk(self, covariates: Sequence[np.ndarray]) -> np.ndarray:
        """(years or 1, pixels) from covariates that are each (years or 1, pixels). NaN where any of them is."""
        layers = np.broadcast_arrays(*covariates)
        predicted = np.full(layers[0].shape, np.nan, np.float32)
        for year, of_year in enumerate(predicted):
            rows = np.stack([layer[year] for layer in layers], axis=1, dtype=float)
            if (known := np.isfinite(rows).all(axis=1)).any():
                of_year[known] = self.predict(rows[known])
        return predicted


@dataclass(frozen=True)
class Learner:
    name: str
    settings: dict[str, Any]
    seed: int

    def fit(self, training: Training, without_fold: int | None = None) -> Fitted:
        rows = training.fold != without_fold
        make_estimator, _ = _LEARNERS[self.name]
        estimator, target = make_estimator(**self.settings), training.target[rows]
        if hasattr(estimator, "random_state"):
            estimator.random_state = int(stream(self.seed, "learner", self.name).integers(2**31))
        if hasattr(estimator, "n_neighbors"):
            estimator.n_neighbors = min(estimator.n_neighbors, len(target))
        model = TransformedTargetRegressor(make_pipeline(StandardScaler(), estimator), transformer=StandardScaler())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # reported through `converged`
            model.fit(training.covariates[rows].astype(float), target)
        solver = model.regressor_[-1]
        converged = getattr(solver, "n_iter_", 0) < getattr(solver, "max_iter", 1)
        return Fitted(model, (target.min(), target.max()), converged)


def candidates(seed: int) -> list[Learner]:
    return [Learner(name, settings, seed) for name, (_, grid) in _LEARNERS.items() for settings in ParameterGrid(grid)]


def out_of_sample(learner: Learner, training: Training) -> tuple[np.ndarray, bool]:
    """One job of the grid search: each survey's prediction from the other folds, and whether all fits converged."""
    predicted, converged = np.empty(len(training.fold)), True
    for fold in range(FOLDS):
        fitted, held_out = learner.fit(training, fold), training.fold == fold
        predicted[held_out] = fitted.predict(training.covariates[held_out].astype(float))
        converged &= fitted.converged
    return predicted, converged


def choose_learners(
    training: Training, seed: int, notes: Notes, tried: Sequence[tuple[np.ndarray, bool]]
) -> tuple[list[Learner], pd.DataFrame]:
    """The five chosen, and a row for each of the six at its best settings.

    `tried` is what `out_of_sample` gave for each of `candidates(seed)`, wherever that was run.
    """
    jobs = candidates(seed)
    predicted, converged = map(np.array, zip(*tried, strict=True))
    table = pd.DataFrame({"learner": [job.name for job in jobs], "settings": [str(job.settings) for job in jobs]})
    table = table.assign(rmse=np.sqrt(np.mean((predicted - training.target) ** 2, axis=1)), converged=converged)
    table = table.loc[table.groupby("learner", sort=False)["rmse"].idxmin()]
    table["chosen"] = first_to_enter(predicted[table.index].T, training.prevalence)
    chosen = table[table["chosen"]]
    if len(unsettled := chosen["learner"][~chosen["converged"]]):
        names = listing(unsettled)
        note = Note(
            "The training of {learners} did not converge in every fold. It is scored as it stood.", learners=names
        )
        notes.append(note)
    if table["rmse"].min() >= training.target.std():
        notes.append(Note("No learner predicts held-out surveys better than their mean. Consider other covariates."))
    return [jobs[k] for k in chosen.index], table.reset_index(drop=True)


def first_to_enter(predictions: np.ndarray, prevalence: np.ndarray) -> np.ndarray:
    """Marks the five columns that enter a non-negative elastic net first as its penalty falls."""
    scaled, response = StandardScaler().fit_transform(predictions), (prevalence - prevalence.mean()) / prevalence.std()
    penalties = np.geomspace(1 / _LASSO_SHARE, 1e-2, 300)
    path = enet_path(scaled, response, l1_ratio=_LASSO_SHARE, alphas=penalties, positive=True)[1]
    entry = np.where((path > 0).any(axis=1), (path > 0).argmax(axis=1), len(penalties))
    return np.argsort(np.lexsort((-scaled.T @ response, entry))) < CHOSEN
