"""The log-linear model of monthly proportions (Nguyen et al. 2019, equations 1 to 3)."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mapcube.geo.grid import KM_PER_DEGREE
from mapcube.seasonality.model import SLOPE_SD, Curves, SeasonalModel, Sites
from mapcube.stats import laplace
from mapcube.stats.effects import Coefficients, Matern
from mapcube.stats.factors.dissection import Dissection
from mapcube.stats.fields.mesh import Mesh, diameter
from mapcube.stats.fields.spacetime import Autoregressive, PenalisedPersistence, over_time
from mapcube.stats.model import Linear
from mapcube.stats.normal import Normal
from mapcube.stats.priors import PenalisedMatern, PenalisedSd

_LEAST_NOISE_SD = 0.01


class ProportionModel(SeasonalModel):
    """log p = intercept + the `chosen` terms + a Matern field that is AR(1) over the months + noise.

    Its hyperparameters are the logs of the range, the field's sd, its persistence and the noise's sd.
    """

    intercept = ("intercept",)

    def __init__(self, sites: Sites, mesh: Mesh, chosen: Sequence[int]) -> None:
        month, site = np.nonzero(sites.observed)
        self._fixed, self._sites = 1 + len(chosen), len(sites)
        coefficients = Coefficients(np.r_[-np.log(12), [0.0] * len(chosen)], np.r_[3.0, [SLOPE_SD] * len(chosen)])
        space = Matern(mesh, PenalisedMatern(diameter(mesh.nodes) / 20, 0.1, PenalisedSd(1.0, 0.1)))
        field = Autoregressive(space, np.arange(12), PenalisedPersistence(1.0, 0.1))
        fixed = np.column_stack([np.ones(len(site)), sites.regressors[:, list(chosen)]])
        design = [sparse.csr_array(fixed), over_time(mesh.projector(sites.points)[site], np.eye(12)[month])]
        self._noise = Normal(np.asarray(sites.response)[month, site], PenalisedSd(1.0, 0.1), _LEAST_NOISE_SD)
        predictor = Linear(sparse.hstack(design, format="csr"))
        dissection = Dissection.of_field(mesh, 12, self._fixed)
        self.model = laplace.LatentModel([coefficients, field], predictor, self._noise, dissection=dissection)

    def curves(self, latent: np.ndarray) -> Curves:
        members = latent.shape[1]
        field = latent[self._fixed :].reshape(12, -1, members)
        return Curves(latent[1 : self._fixed], np.zeros((12, members)), field, np.zeros((12, self._sites, members)))

    def parameters(self, theta: np.ndarray) -> dict[str, float]:
        """In the paper's terms."""
        range_km, sd, persistence = np.exp(theta[:3])
        autocorrelation = np.exp(-1 / persistence)
        return {
            "noise_variance": self._noise.variance(theta[3:]),
            "field_variance": sd**2,
            "innovation_variance": sd**2 * (1 - autocorrelation**2),
            "field_range_km": range_km,
            "kappa_per_degree": np.sqrt(8) * KM_PER_DEGREE / range_km,
            "autocorrelation": autocorrelation,
        }
