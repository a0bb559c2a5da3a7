"""Predictors that are linear in the latent vector, or begin with a linear step."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.stats.mode import Predictor


@dataclass(frozen=True)
class Linear:
    design: sparse.csr_array

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        return self.design @ latent, self.design


@dataclass(frozen=True)
class Composed:
    outer: Predictor
    design: sparse.csr_array

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        predictor, jacobian = self.outer(self.design @ latent)
        return predictor, jacobian @ self.design
