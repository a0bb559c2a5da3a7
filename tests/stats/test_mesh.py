import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kv

from mapcube.geo.grid import KM_PER_DEGREE, on_sphere
from mapcube.stats.effects import Matern
from mapcube.stats.fields.mesh import build_mesh
from mapcube.stats.priors import Fixed, NormalKappaTau, PenalisedMatern, PenalisedSd


def sites_around(longitude, latitude, width, height, seed=0, count=1500):
    offsets = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, count))
    return on_sphere(longitude + width * offsets[0], latitude + height * offsets[1])


@given(st.floats(-180, 180), st.floats(-60, 60), st.floats(0.01, 120), st.floats(0.01, 50), st.integers(1, 300))
def test_every_site_lies_in_a_triangle_whose_corners_average_to_it(longitude, latitude, width, height, count):
    sites = sites_around(longitude, latitude, width, height, count=count)
    mesh = build_mesh(sites, 150, 1.0)
    projector = mesh.projector(sites)
    placed = projector @ mesh.nodes
    assert projector.data.min() > -1e-6
    np.testing.assert_allclose(placed / np.linalg.norm(placed, axis=1)[:, None], sites / 6371.0072, atol=1e-8)


def test_a_mesh_can_cover_the_globe():
    sites = sites_around(0, 0, 360, 170, count=20000)
    mesh = build_mesh(sites, 1000, 25.0)
    assert len(mesh.nodes) == pytest.approx(1000, rel=0.1)
    assert mesh.finite_elements[0].sum() == pytest.approx(4 * np.pi * 6371**2, rel=0.02)
    assert mesh.projector(sites).data.min() > -1e-6


@pytest.mark.parametrize(("longitude", "latitude"), [(20, 0), (180, 60)])
def test_the_field_has_the_matern_covariance_in_true_distances(longitude, latitude):
    stretch = 1 / np.cos(np.radians(latitude))
    mesh = build_mesh(sites_around(longitude, latitude, 8 * stretch, 8, count=20000), 3000, 1.0)
    range_km, sd = 300.0, 1.5
    field = Matern(mesh, Fixed()).given(np.log([range_km, sd]))
    step = 150 / KM_PER_DEGREE
    points = on_sphere(longitude + np.array([0, step * stretch, 0]), latitude + np.array([0, 0, step]))
    covariance = field.covariance_of(mesh.projector(points))
    scaled = np.sqrt(8) * 150 / range_km
    assert covariance[0, 0] == pytest.approx(sd**2, rel=0.05)
    np.testing.assert_allclose(covariance[0, 1:], sd**2 * scaled * kv(1, scaled), rtol=0.03)


def test_penalised_priors_have_the_tail_probabilities_that_they_state():
    theta = np.linspace(-12, 16, 5601)
    prior = PenalisedMatern(50.0, 0.2, PenalisedSd(2.0, 0.05))
    of_range = np.exp([prior.log_density(np.array([log_range, 0.0])) for log_range in theta])
    of_sd = np.exp([prior.log_density(np.array([4.0, log_sd])) for log_sd in theta])
    assert of_range[theta < np.log(50)].sum() / of_range.sum() == pytest.approx(0.2, rel=0.01)
    assert of_sd[theta > np.log(2)].sum() / of_sd.sum() == pytest.approx(0.05, rel=0.02)


def test_the_papers_prior_peaks_at_its_kappa_and_tau_in_degrees():
    kappa, tau = np.exp(-3), np.exp(-0.5)
    peak = np.log([np.sqrt(8) / kappa * 111.195, 1 / (np.sqrt(4 * np.pi) * kappa * tau)])
    prior = NormalKappaTau((-3, 0.5), (-0.5, 2))
    assert prior.log_density(peak) == pytest.approx(0, abs=1e-8)
    assert prior.log_density(peak + np.array([0, 2])) == pytest.approx(-0.5)
