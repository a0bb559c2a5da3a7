"""A latent Gaussian model: effects, a predictor and a likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mapcube.stats.effects import Effect, Joint, consecutive
from mapcube.stats.factors.dissection import Dissection
from mapcube.stats.factors.elimination import Grouped
from mapcube.stats.likelihoods import Likelihood
from mapcube.stats.mode import Conditional, Predictor
from mapcube.stats.priors import Hyperprior


@dataclass(frozen=True)
class Linear:
    design: sparse.csr_array

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        return self.design @ latent, self.design


@dataclass(frozen=True)
class Composed:
    """A predictor that begins with a linear step."""

    outer: Predictor
    design: sparse.csr_array

    def __call__(self, latent: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        predictor, jacobian = self.outer(self.design @ latent)
        return predictor, jacobian @ self.design


@dataclass(frozen=True)
class LatentModel:
    """The latent vector is the `effects` in order; the hyperparameters are theirs, then the likelihood's.

    The first `maximised` entries of the latent vector are maximised over instead of integrated out, as TMB
    does with fixed effects. That ignores their uncertainty when choosing hyperparameters (ML, not REML).
    Without a `dissection` of the latent vector, or groups in it, its curvature is factored as a band.
    """

    effects: Sequence[Effect]
    predict: Predictor
    likelihood: Likelihood
    maximised: int = 0
    dissection: Dissection | Grouped | None = None

    @property
    def hyperpriors(self) -> list[Hyperprior]:
        return [*(effect.hyperprior for effect in self.effects), self.likelihood.hyperprior]

    @property
    def start(self) -> np.ndarray:
        """Where the search for the hyperparameters begins."""
        return np.array([value for prior in self.hyperpriors for value in prior.start])

    def split(self, theta: np.ndarray) -> list[np.ndarray]:
        return [theta[place] for place in consecutive([len(prior.start) for prior in self.hyperpriors])]

    def log_hyperprior(self, theta: np.ndarray) -> float:
        return sum(prior.log_density(part) for prior, part in zip(self.hyperpriors, self.split(theta), strict=True))

    def given(self, theta: np.ndarray) -> Conditional:
        *of_effects, of_likelihood = self.split(theta)
        prior = Joint([effect.given(part) for effect, part in zip(self.effects, of_effects, strict=True)])
        return Conditional(
            self.predict, lambda at: self.likelihood.terms(at, of_likelihood), prior, prior.mean, self.dissection
        )
