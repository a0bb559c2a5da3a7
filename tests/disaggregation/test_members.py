"""One year's members, which are drawn in batches."""

from functools import cache

import numpy as np
import pytest

from mapcube.disaggregation.model import Layout, Regression
from mapcube.disaggregation.observations import observe
from mapcube.disaggregation.predictor import Pieces
from mapcube.disaggregation.settings import MapSettings
from mapcube.geo.grid import on_sphere
from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.kernels.devices import GpuKernels
from mapcube.kernels.pixels import Kernels
from mapcube.stats import laplace
from mapcube.stats.batched.members import Members
from mapcube.stats.fields.mesh import build_mesh
from tests.burden.test_surface import Foreign, on_gpu


@cache
def fitted():
    rng, ids = np.random.default_rng(0), np.arange(16).astype(str)
    x, y = rng.uniform(0, 2, (2, 600))
    leaf, covariates = (2 * x).astype(int) * 4 + (2 * y).astype(int), rng.normal(size=(600, 1))
    pieces = Pieces(leaf, rng.uniform(500, 5000, 600), covariates, on_sphere(x, y))
    counts = rng.poisson(np.bincount(leaf, pieces.people * np.exp(np.sin(2 * x) + 0.3 * covariates[:, 0] - 4)))
    hierarchy = Hierarchy((Level("district", ids, ids, np.arange(16)),))
    data = observe(hierarchy, [np.outer([1, np.nan, np.nan], counts)], np.ones(16), 2020, [])
    layout = Layout(build_mesh(pieces.points, 80, 5.0), np.arange(16), 0.5, 300.0)
    regression = Regression(pieces, data, layout, MapSettings())
    fit = laplace.fit(regression.model)
    return pieces, layout, regression, fit, laplace.Posterior(regression.model, fit).hyperparameters()


def drawn(members, kernels):
    *_, regression, fit, spread = fitted()
    return regression.draw(Members(regression.model, fit), spread, [np.random.default_rng(k) for k in members], kernels)


def test_members_meet_large_counts_within_their_poisson_error():
    (pieces, layout, regression, *_), (latent, detail, converged) = fitted(), drawn(range(200), Kernels())
    mesh, counts = layout.mesh, regression.observations.count[:, None]
    eta = latent[0] + pieces.covariates @ latent[1:2] + latent[-16:][pieces.leaf]
    eta += mesh.projector(pieces.points) @ latent[2:-16] + mesh.detail_projector(pieces.points) @ detail
    errors = (np.eye(16)[:, pieces.leaf] * pieces.people @ (layout.imax / (1 + np.exp(-eta))) - counts) / counts**0.5
    assert converged.all()
    np.testing.assert_allclose(errors.mean(axis=1), 0, atol=0.5)
    np.testing.assert_allclose(errors.std(axis=1), 1, atol=0.2)


@pytest.mark.parametrize("kind", [Kernels, Foreign, pytest.param(GpuKernels, marks=on_gpu)])
def test_a_member_is_the_same_in_any_batch_and_on_any_device(kind):
    np.testing.assert_allclose(drawn([5, 2], kind())[0], drawn(range(8), Kernels())[0][:, [5, 2]], atol=1e-3)
