import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit

from mapcube.disaggregation.cells import Cells
from mapcube.disaggregation.predictor import Pieces
from mapcube.disaggregation.sweep import Sweep, YearlyPieces
from mapcube.geo.grid import on_sphere
from mapcube.kernels.pixels import Kernels
from mapcube.stats.fields.mesh import build_mesh
from tests.burden.test_surface import Foreign


@given(
    st.lists(st.booleans(), max_size=3), st.booleans(), st.booleans(), st.sampled_from([None, 0.4]), st.integers(0, 99)
)
def test_both_sweeps_equal_the_model_written_out(varies, with_field, with_iid, imax, seed):
    rng = np.random.default_rng(seed)
    points, leaf = on_sphere(*rng.uniform(0, 2, (2, 200))), np.arange(200) % 6
    covariates = [rng.normal(size=(3 if is_yearly else 1, 200)).astype("f4") for is_yearly in varies]
    people = (rng.uniform(1, 99, (3, 200)) * (rng.random((3, 200)) < 0.9)).astype("f4")
    mesh, group = build_mesh(points, 50, 1.0) if with_field else None, np.arange(6) // 2 if with_iid else None
    observed = {0: np.array([[1.0, 1, 1, 1, 0, 0]]), 2: np.array([[0.0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0]])}
    pieces = YearlyPieces(leaf, people, covariates, points)
    cells = Cells.of(leaf, points, mesh, np.arange(6) < 5)
    sweep = Sweep(pieces, cells, group, {year: sparse.csr_array(sums) for year, sums in observed.items()}, imax)
    shared = [mesh.projector(points).toarray()] if mesh else []
    shared += [np.eye(3)[group[leaf]]] if with_iid else []

    def plain(latent, detail=0):
        found = []
        for (year, sums), of_year in zip(observed.items(), latent, strict=True):
            eta = np.column_stack([np.ones(200), *(x[year % len(x)] for x in covariates), *shared]) @ of_year + detail
            found += list(np.log(sums[:, leaf] @ (people[year] * (imax * expit(eta) if imax else np.exp(eta)))))
        return np.array(found)

    latent, direction = both = rng.normal(size=(2, 2, sweep.size))
    both[:, 1, 1 : 1 + len(varies)] = both[:, 0, 1 : 1 + len(varies)]
    predictor, jacobian = sweep(latent.ravel())
    np.testing.assert_allclose(predictor, plain(latent), atol=1e-6)
    slope = (plain(latent + 1e-6 * direction) - plain(latent - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jacobian @ direction.ravel(), slope, atol=1e-5)

    detail = rng.normal(size=(len(mesh.edges[0]) if mesh else 0, 2))
    at_points = mesh.detail_projector(points) @ detail if mesh else np.zeros((200, 2))
    expected = np.column_stack([plain(member, fine) for member, fine in zip(both, at_points.T, strict=True)])
    for kernels in (Kernels(), Foreign()):
        np.testing.assert_allclose(sweep.of_members(both.transpose(1, 2, 0), detail, kernels), expected, atol=1e-4)


@given(st.integers(0, 3), st.booleans(), st.booleans(), st.sampled_from([None, 0.4]), st.integers(0, 99))
def test_a_batch_s_gradients_are_those_of_each_member_s_jacobian(slopes, with_field, with_iid, imax, seed):
    rng = np.random.default_rng(seed)
    points, leaf = on_sphere(*rng.uniform(0, 2, (2, 200))), np.arange(200) % 6
    pieces = Pieces(leaf, rng.uniform(1, 99, 200), rng.normal(size=(200, slopes)), points)
    cells = Cells.of(leaf, points, build_mesh(points, 50, 1.0) if with_field else None, np.arange(6) < 5)
    observed = sparse.csr_array([[1.0, 1, 1, 1, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0]])
    sweep = Sweep(pieces, cells, np.arange(6) // 2 if with_iid else None, {0: observed}, imax)
    latent, scores = rng.normal(size=(4, sweep.size)), rng.normal(size=(4, 3))
    predictors, jacobians = zip(*map(sweep, latent), strict=True)
    gradients = [score @ jacobian for score, jacobian in zip(scores, jacobians, strict=True)]
    for kernels in (Kernels(), Foreign()):
        found = sweep.pulled(latent.T, (scores / np.exp(predictors)).T, kernels)
        np.testing.assert_allclose(found[0].T, predictors, atol=1e-4)
        np.testing.assert_allclose(found[1].T, gradients, atol=1e-4)
