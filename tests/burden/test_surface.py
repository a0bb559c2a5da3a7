"""Every back end against the paper's formulas, written out slowly in float64."""

from dataclasses import replace

import array_api_strict
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit

from mapcube.burden.ensemble import Chunk, Ensemble
from mapcube.burden.raking import Factors, solve
from mapcube.burden.surface import Surface
from mapcube.geo.grid import on_sphere
from mapcube.kernels.compiled import CompiledKernels
from mapcube.kernels.devices import GpuKernels, gpu_trouble
from mapcube.kernels.pixels import Kernels
from mapcube.kernels.sketch import Sketch
from mapcube.quantities.unit_frames import blend_weights
from mapcube.stats.fields.mesh import build_mesh
from tests.pretend_gpus import pretend_gpus

YEARS, MEMBERS, ALPHA = [2004, 2008, 2016], 45, 1e-5
REGION, UNIT = np.array([0, 0, 0, 0, 1, 1, 1]), np.array([0, 0, 1, -1, 2, 2, 2])


class Foreign(Kernels):
    """On a device whose arrays refuse to become NumPy's, and that counts what crosses."""

    def __init__(self, block_values=400):
        super().__init__(array_api_strict, array_api_strict.Device("device1"), block_values)
        self.sent = self.fetched = 0

    def put(self, array):
        self.sent += array.size
        return super().put(array)

    def get(self, array):
        self.fetched += array.size
        return np.asarray(array.to_device(array_api_strict.Device("CPU_DEVICE")))


def scattering():
    """The GPU's own code, on NumPy."""
    with pretend_gpus(1):
        kernels = GpuKernels()
    kernels.get = np.asarray
    return kernels


on_gpu = [pytest.mark.gpu, pytest.mark.skipif(gpu_trouble() is not None, reason=f"no GPU: {gpu_trouble()}")]
back_ends = pytest.mark.parametrize(
    "kind", [Kernels, CompiledKernels, Foreign, scattering, pytest.param(GpuKernels, marks=on_gpu)]
)


def problem(bounded=True, pixels=150, members=MEMBERS):
    """Two regions, one with no field, in which pixels hold up to three leaves."""
    rng = np.random.default_rng(3)
    pixel, leaf = np.unique(rng.integers([pixels, 7], size=(int(1.5 * pixels), 2)), axis=0).T
    points = on_sphere(*rng.uniform(0, 2, (2, pixels)))[pixel]
    people = rng.lognormal(4, 2, (3, len(pixel))).astype("f4")
    at_risk = people * (rng.random(people.shape) > 0.15) * (pixel % 20 > 0)
    covariates = [rng.normal(size=(layers, pixels)).astype("f4")[:, pixel] for layers in (3, 1, 3)]
    ensembles = {}
    for region, mesh in enumerate([build_mesh(points, 60, 1.0), None]):
        latent = rng.normal(0, 0.7, (2, 4 + (len(mesh.nodes) if mesh else 0) + 3, members)).astype("f4")
        latent[:, 0] -= 2 + 5 * region
        blend = blend_weights(YEARS, [2005, 2015])
        ensembles[region] = Ensemble(latent, blend, mesh, np.array([0, 0, 1, 2, 0, 0, 2]), 0.3 + region, bounded)
    return Chunk(pixel, leaf, leaf, points, people, at_risk, covariates), ensembles


def plain_rates(chunk, ensembles):
    rates = np.zeros((len(YEARS), len(chunk.leaf), MEMBERS))
    for region, ensemble in ensembles.items():
        in_region = REGION[chunk.leaf] == region
        field = [ensemble.mesh.projector(chunk.points).toarray()] if ensemble.mesh else []
        for t, year in enumerate(YEARS):
            covariates = [values[t % len(values)] for values in chunk.covariates]
            design = np.column_stack(
                [np.ones(len(in_region)), *covariates, *field, np.eye(3)[ensemble.group[chunk.leaf]]]
            )
            eta = design[in_region] @ ensemble.latent
            early, late = ensemble.imax * expit(eta) if ensemble.bounded else np.minimum(np.exp(eta), ensemble.imax)
            rates[t, in_region] = early + np.clip((year - 2005) / 10, 0, 1) * (late - early)
    return rates


def printed_raking(rate, people, imax, target):
    if people @ rate >= target:
        return rate * target / (people @ rate)
    z = -np.log(2 / (np.minimum(rate / imax, 1 - 1e-9) ** ALPHA + 1) - 1)

    def raised(phi):
        return imax * (2 / (1 + np.exp(-phi * z)) - 1) ** (1 / ALPHA)

    return raised(brentq(lambda phi: people @ raised(phi) - target, 1, 3, xtol=1e-12))


def factors_for(surface, totals):
    factors = Factors.neutral(totals.shape)
    for unit, sketch in surface.sketches():
        factors.scale[unit], factors.power[unit] = solve(sketch, totals[unit])
    return factors


@back_ends
@pytest.mark.parametrize("bounded", [True, False])
def test_predict_blend_mask_rake_and_summarise(kind, bounded):
    chunk, ensembles = problem(bounded)
    rates, totals = plain_rates(chunk, ensembles), np.empty((3, len(YEARS), MEMBERS))
    for unit, t, member in np.ndindex(totals.shape):
        in_unit, imax = UNIT[chunk.leaf] == unit, ensembles[unit // 2].imax
        people, rate = chunk.at_risk[t, in_unit].astype(float), rates[t, in_unit, member]
        totals[unit, t, member] = min(people @ rate * 2.0 ** (member % 11 - 5), 0.9 * imax * people.sum()) * (
            member > 0
        )
        rates[t, in_unit, member] = printed_raking(rate, people, imax, totals[unit, t, member])
    cases = rates * chunk.at_risk[..., None]

    surface = Surface(chunk, ensembles, REGION, UNIT, True, kind())
    factors = factors_for(surface, totals)
    summary = surface.summarise(factors)

    by_leaf = np.eye(7)[chunk.leaf].T
    np.testing.assert_allclose(summary.cases, (by_leaf @ cases).transpose(1, 0, 2), rtol=1e-5)
    np.testing.assert_allclose(summary.stable, by_leaf @ (chunk.at_risk * (rates.mean(axis=2) >= 1e-4)).T, rtol=1e-6)
    by_pixel = 1.0 * (summary.pixel[:, None] == chunk.pixel)
    members = 1000 * (by_pixel @ cases) / np.maximum(chunk.at_risk @ by_pixel.T, 1e-30)[..., None]
    expected = [
        members.mean(2),
        members.std(2, ddof=1),
        *np.quantile(members, [0.5, 0.025, 0.975], axis=2, method="weibull"),
    ]
    np.testing.assert_allclose(summary.incidence, expected, rtol=3e-5)
    assert set(summary.pixel) == set(chunk.pixel[chunk.at_risk.any(axis=0)])
    for pixels, t, values in surface.members(factors):
        np.testing.assert_allclose(values, members[t, np.argmax(pixels[:, None] == summary.pixel, axis=1)], rtol=3e-5)


@back_ends
def test_raking_up_gives_the_worked_values(kind):
    kernels = kind()
    q, one = kernels.put(np.array([[1e-4], [0.01], [0.5], [1.0]], "f4")), np.ones((1, 1), "f4")
    raked = kernels.rake(q, kernels.put(np.zeros(4, int)), kernels.put(one), kernels.put(0.05 * one))
    np.testing.assert_allclose(kernels.get(raked)[:, 0], [0.00373377, 0.0672086, 0.690962, 1], rtol=4e-6)


@pytest.mark.parametrize("kind", [Kernels, CompiledKernels])
@given(st.floats(-25, 12), st.floats(0, 6), st.integers(1, 200), st.floats(-18, 9))
def test_any_surface_is_raked_to_any_target_below_imax(kind, centre, sd, pixels, log_odds):
    kernels, rng = kind(), np.random.default_rng(pixels)
    q = expit(np.clip(rng.normal(centre, sd, (pixels, 1)), -27, None)).astype("f4")
    people = rng.lognormal(0, 2, pixels).astype("f4")
    target, parts = people.sum(dtype=float) * expit(log_odds), []
    for half in (slice(0, None, 2), slice(1, None, 2))[:pixels]:
        kernels.add_to_sketch(sums := kernels.empty_sketch(1, 1), 0, q[half].copy(), people[half].copy())
        parts.append(Sketch.trimmed(sums))
    scale, power = solve(sum(parts[1:], parts[0]), np.array([[target]]))
    raked = kernels.rake(q, np.zeros(pixels, int), scale.astype("f4"), power.astype("f4"))[:, 0]
    assert people.astype(float) @ raked == pytest.approx(target, rel=1e-5)
    assert raked.max() <= 1


def test_only_inputs_go_to_the_device_and_only_reductions_come_back():
    crossed = {}
    for members in (10, 100):
        chunk, ensembles = problem(pixels=3000, members=members)
        kernels = Foreign(block_values=10**7)
        summary = Surface(chunk, ensembles, REGION, UNIT, True, kernels).summarise(Factors.neutral((3, 3, members)))
        assert kernels.fetched == summary.incidence.size + summary.cases.size + summary.stable.size
        crossed[members] = kernels.sent - sum(ensemble.latent.size for ensemble in ensembles.values())
    assert crossed[100] < 1.05 * crossed[10]
    assert crossed[100] < 30 * len(chunk.leaf)


def test_a_chunk_with_nobody_at_risk_gives_nothing():
    chunk, ensembles = problem()
    surface = Surface(replace(chunk, at_risk=0 * chunk.at_risk), ensembles, REGION, UNIT, True, Kernels())
    assert surface.summarise(None).incidence.shape == (5, 3, 0)
    assert not list(surface.sketches())
