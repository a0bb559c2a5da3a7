import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import expit

from mapcube.cases.shared_errors import Adjustment
from mapcube.disaggregation.cells import Cells
from mapcube.disaggregation.model import Layout, Regression, likelihood_of, log_normal
from mapcube.disaggregation.observations import observe, resample
from mapcube.disaggregation.predictor import Pieces
from mapcube.disaggregation.settings import PRESETS, MapSettings
from mapcube.disaggregation.sweep import Sweep
from mapcube.geo.grid import on_sphere
from mapcube.geo.hierarchy import Hierarchy, Level
from mapcube.stats import laplace
from mapcube.stats.fields.mesh import build_mesh

NAN = np.nan


@given(st.integers(0, 3), st.booleans(), st.booleans(), st.sampled_from([None, 0.4]), st.integers(0, 99))
def test_the_sweep_equals_the_model_written_out(slopes, with_field, with_iid, imax, seed):
    rng = np.random.default_rng(seed)
    points = on_sphere(*rng.uniform(0, 2, (2, 200)))
    pieces = Pieces(np.arange(200) % 6, rng.uniform(1, 99, 200), rng.normal(size=(200, slopes)), points)
    mesh, group = build_mesh(points, 50, 1.0) if with_field else None, np.arange(6) // 2 if with_iid else None
    observed = np.array([[1.0, 1, 1, 1, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]])
    columns = [np.ones((200, 1)), pieces.covariates]
    columns += [mesh.projector(points).toarray()] if with_field else []
    columns += [np.eye(3)[group[pieces.leaf]]] if with_iid else []
    design = np.hstack(columns)

    def plain(latent):
        rate = imax * expit(design @ latent) if imax else np.exp(design @ latent)
        return np.log(observed[:, pieces.leaf] @ (pieces.people * rate))

    latent, direction = rng.normal(size=(2, design.shape[1]))
    cells = Cells.of(pieces.leaf, points, mesh, observed.any(axis=0))
    predictor, jacobian = Sweep(pieces, cells, group, {0: sparse.csr_array(observed)}, imax)(latent)
    np.testing.assert_allclose(predictor, plain(latent))
    slope = (plain(latent + 1e-6 * direction) - plain(latent - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(jacobian @ direction, slope, atol=1e-7)


def hierarchy_of(*of_leaf):
    names = [np.array([f"{k}.{unit}" for unit in range(max(units) + 1)]) for k, units in enumerate(of_leaf)]
    return Hierarchy(tuple(Level(f"level {k}", names[k], names[k], np.array(units)) for k, units in enumerate(of_leaf)))


def observed(*counts, bounds=NAN):
    hierarchy, notes = hierarchy_of([0, 0, 0, 1], [0, 1, 2, 3]), []
    cases = [np.array([count, np.multiply(count, bounds), np.divide(count, bounds)]) for count in counts]
    found = observe(hierarchy, cases, np.ones(4), 2020, notes)
    used = found.select(np.flatnonzero(~found.standby))
    return dict(zip(map(tuple, used.leaves.toarray().astype(int).tolist()), used.count, strict=True)), notes


def test_a_parent_whose_children_add_up_is_not_counted_again():
    rows, notes = observed([60, NAN], [10, 20, 30, 0])
    assert rows == {(1, 0, 0, 0): 10, (0, 1, 0, 0): 20, (0, 0, 1, 0): 30, (0, 0, 0, 1): 0}
    assert not notes


def test_a_parent_stands_for_the_children_that_have_no_count():
    assert observed([60, 7], [10, NAN, NAN, NAN])[0] == {(1, 0, 0, 0): 10, (0, 1, 1, 0): 50, (0, 0, 0, 1): 7}


@pytest.mark.parametrize("children", [[10, 20, 99, NAN], [10, 20, 1, NAN], [90, NAN, NAN, NAN]])
def test_a_parent_that_contradicts_its_children_is_reported(children):
    rows, notes = observed([60, NAN], children)
    assert sum(rows.values()) == np.nansum(children)
    assert "0.0 has 60 against" in notes[0]


def test_counts_with_bounds_inform_the_fit_at_every_level():
    assert observed([60, NAN], [10, 20, 30, NAN], bounds=0.5)[0][1, 1, 1, 0] == 60


def test_bounds_give_the_log_normal_its_width_and_zeros_are_censored():
    centre, lower, upper = np.array([[100, 50, 7, 0, 10, 0], [50, 45, 7, 0, 0, 0], [200, 55, 7, 0, 20, 5.0]])
    normal = log_normal(centre, lower, upper, floor=0.5)
    widths = np.log([4, 55 / 45, 40, 10]) / 3.92
    np.testing.assert_allclose(normal.sd, [widths[0], widths[1], widths[1], np.median(widths), *widths[2:]])
    np.testing.assert_allclose(np.exp(normal.centre), [100, 50, 7, 0.5, 10, 0.5])
    assert normal.censored.tolist() == [False, False, False, True, False, True]


def four_levels(bounds):
    leaf = np.arange(400)
    hierarchy = hierarchy_of(leaf // 40, leaf // 8, leaf // 2, leaf)
    counts = [level.total(np.full(400, 10.0)) for level in hierarchy.levels]
    cases = [np.array([count, count * bounds, count / bounds]) for count in counts]
    return hierarchy, observe(hierarchy, cases, np.ones(400), 2020, [])


def test_the_papers_preset_weights_levels_and_centres_on_the_midpoint():
    _, data = four_levels(0.5)
    likelihood = likelihood_of(data, np.ones(len(data), bool), PRESETS["paper"])
    assert dict(zip(data.level, likelihood.weight, strict=True)) == {0: 5, 1: 1, 2: 0.01, 3: 0.005}
    np.testing.assert_allclose(np.exp(likelihood.parts[0][0].centre), 1.25 * data.count)


def test_the_bootstrap_drops_selected_polygons_and_their_descendants_but_never_the_top():
    hierarchy, data = four_levels(0.5)
    rng = np.random.default_rng(0)
    kept = np.array([resample(data, hierarchy, rng) for _ in range(400)])
    shares = [kept[:, data.level == level].mean() for level in range(4)]
    np.testing.assert_allclose(shares, [1, 0.95**2, 0.95**3, 0.95**4], atol=0.01)
    for level in (2, 3):
        of_parent = kept[:, data.level == level - 1][:, hierarchy.ancestors(level, level - 1)]
        assert not (kept[:, data.level == level] & ~of_parent).any()


def test_the_bootstrap_of_raw_counts_falls_back_on_parents():
    hierarchy, data = four_levels(NAN)
    used = resample(data, hierarchy, np.random.default_rng(1))
    assert (data.leaves.T @ (1.0 * used) > 0).all()
    assert 0 < used[data.standby].mean() < 0.5


def test_small_adjusted_counts_with_one_true_rate_make_no_hotspots():
    ids, people, rng = np.arange(100).astype(str), np.full(100, 1e4), np.random.default_rng(0)
    hierarchy = Hierarchy((Level("district", ids, ids, np.arange(100)),))
    cases = np.outer([1.5, 1, 2], rng.poisson(2, 100))
    offset = Adjustment.from_bounds(cases[..., None], np.zeros).offset[:, 0]
    pieces = Pieces(np.arange(100), people, np.zeros((100, 0)), np.zeros((100, 3)))
    data = observe(hierarchy, [cases], people, 2020, [], {0: offset})
    model = Regression(
        pieces, data, Layout(None, np.arange(100), 0.01, 0.0), MapSettings(field=False, link="log")
    ).model
    latent = laplace.Posterior(model, laplace.fit(model)).mean(rng)
    mapped = people * np.exp(latent[0] + latent[1:])
    assert mapped.max() < 2 * mapped.min()
    assert mapped.mean() == pytest.approx(cases[0].mean(), rel=0.05)
