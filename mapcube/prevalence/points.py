"""Standardised surveys with their covariates, as the models take them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mapcube.geo.grid import on_sphere
from mapcube.messages import InputError, listing
from mapcube.stats.holdout.folds import random_folds, sites_of


@dataclass(frozen=True)
class Surveys:
    points: np.ndarray  # (surveys, 3), Earth-centred km
    year: np.ndarray
    positive: np.ndarray
    examined: np.ndarray
    covariates: np.ndarray  # (surveys, covariates) in each survey's year, scaled as on the grid

    def __post_init__(self) -> None:
        sound = np.isfinite(self._columns()).all(axis=1) & (self.examined > 0)
        sound &= (self.positive >= 0) & (self.positive <= self.examined)
        if not sound.all():
            raise InputError(
                f"Surveys {listing(np.flatnonzero(~sound) + 1)} lack a place, year or covariate, or have impossible "
                "counts; fill them in or leave them out"
            )

    @classmethod
    def of(cls, table: pd.DataFrame, covariates: np.ndarray | None = None) -> "Surveys":
        columns = table[["longitude", "latitude", "year", "positive", "examined"]].to_numpy(float)
        longitude, latitude, year, positive, examined = columns.T
        covariates = np.empty((len(table), 0)) if covariates is None else covariates
        return cls(on_sphere(longitude, latitude), year, positive, examined, covariates)

    def __len__(self) -> int:
        return len(self.year)

    def select(self, rows: np.ndarray) -> "Surveys":
        return Surveys(**{name: values[rows] for name, values in vars(self).items()})

    def order(self) -> np.ndarray:
        """An order that does not depend on that of the rows."""
        return np.lexsort(self._columns().T)

    def folds(self, folds: int, seed: int) -> np.ndarray:
        """Each survey's fold. Surveys of one site stay together, or a model could score by remembering sites."""
        sites = sites_of(self.points)[0]
        if len(sites) < folds:
            raise InputError(f"Cross-validation needs {folds} survey sites or more, and has {len(sites)}; add surveys")
        return random_folds(self.points, folds, seed)

    def _columns(self) -> np.ndarray:
        return np.column_stack(list(vars(self).values()))
