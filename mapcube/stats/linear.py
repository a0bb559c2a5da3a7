"""The predictor of a model that is linear in its latent vector."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Linear:
    design: sparse.csr_array

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        return self.design @ latent, self.design
