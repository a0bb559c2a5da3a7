"""The cube pass with a region on each route, against a plain piece-by-piece version."""

import array_api_strict
import numpy as np
import pytest
from scipy.special import expit

from mapcube.burden.conversion import VivaxByLeaf
from mapcube.burden.ensemble import DETAILS, Chunk, Ensemble, detail_of
from mapcube.burden.raking import Factors, solve
from mapcube.burden.surface import Surface
from mapcube.burden.tables import Sums, unit_table
from mapcube.geo.grid import on_sphere
from mapcube.geo.hierarchy import Level
from mapcube.kernels.compiled import CompiledKernels
from mapcube.kernels.conversions import FalciparumCurve, mean_prevalence
from mapcube.kernels.pixels import Kernels
from mapcube.messages import InputError
from mapcube.prevalence.geostatistics import PrevalenceMembers
from mapcube.prevalence.vivax import VivaxCurve
from mapcube.quantities.variables import QUANTILE_METHOD
from mapcube.stats.fields.mesh import build_mesh

REGION, UNIT = np.array([0, 0, 1, 1]), np.array([-1, -1, 0, 0])
RATIO = np.array([[0.2, 0.0, 0.3], [4, 4, 4], [1, 1, 1], [1, 1, 1]])
PUBLISHED = VivaxCurve.published()
VIVAX = VivaxByLeaf(PUBLISHED.intercept, PUBLISHED.offset, PUBLISHED.slope_of(["2", "2", "10", None], []))
FALCIPARUM = FalciparumCurve()


class OnDevice(Kernels):
    def __init__(self):
        super().__init__(array_api_strict, array_api_strict.Device("device1"), block_values=200)

    def get(self, array):
        return np.asarray(array.to_device(array_api_strict.Device("CPU_DEVICE")))


def world(ratio):
    """Each of 40 pixels has two pieces. Also (pieces, years, members) of unraked incidence, and of PfPR."""
    rng, pixel = np.random.default_rng(0), np.repeat(np.arange(40), 2)
    leaf, points = (pixel + np.arange(80) % 2) % 4, on_sphere(*rng.uniform(0, 3, (2, 40)))[pixel]
    people, covariate = rng.uniform(1, 99, (3, 80)).astype("f4"), rng.normal(size=(3, 40)).astype("f4")[:, pixel]
    mesh = build_mesh(points, 40, 5)
    members = PrevalenceMembers(
        rng.normal(-0.4, 0.5, (2, 2 + len(mesh.nodes) + DETAILS, 9)).astype("f4"), rng.random(9).astype("f4")
    )
    latent = rng.normal(-1, 0.3, (1, 2, 9)).astype("f4")
    ensembles = {
        0: members.ensemble(mesh, np.array([2000, 2002]), [2000, 2001, 2002], ratio=ratio),
        1: Ensemble(latent, np.ones((3, 1)), None, None, 0.5, True),
    }
    by_year = [members.latent[0], members.latent.mean(axis=0), members.latent[1]]
    eta = [
        state[0]
        + x[:, None] * state[1]
        + mesh.projector(points) @ state[2:-DETAILS]
        + state[-DETAILS:][detail_of(points)]
        for state, x in zip(by_year, covariate, strict=True)
    ]
    pfpr = mean_prevalence(np.stack(eta, axis=1), members.noise_sd**2)
    cartographic = FALCIPARUM.incidence(pfpr) * (1 if ratio is None else ratio[leaf, :, None])
    surveillance = 0.5 * expit(latent[0, 0] + covariate.T[..., None] * latent[0, 1])
    incidence = np.where(leaf[:, None, None] < 2, cartographic, surveillance)
    return Chunk(pixel, leaf, leaf, points, people, people, [covariate]), ensembles, incidence, pfpr


@pytest.mark.parametrize("kernels", [Kernels, OnDevice, CompiledKernels])
@pytest.mark.parametrize("vivax", [False, True])
def test_both_routes_land_in_one_summary(kernels, vivax):
    chunk, ensembles, incidence, pfpr = world(RATIO if vivax else None)
    factors = Factors.neutral((1, 3, 9))
    factors.scale[:] = 0.5
    incidence[chunk.leaf >= 2] *= 0.5
    if vivax:
        prevalence = VivaxCurve.published().prevalence(incidence, VIVAX.slope[chunk.leaf, None, None])
    else:
        prevalence = np.where(chunk.leaf[:, None, None] < 2, pfpr, FALCIPARUM.prevalence(incidence))
    surface = Surface(chunk, ensembles, REGION, UNIT, True, kernels(), VIVAX if vivax else FALCIPARUM)
    summary, people = surface.summarise(factors), chunk.at_risk.T[..., None]
    for values, per, by_pixel, by_zone in (
        (incidence, 1000, summary.incidence, summary.cases),
        (prevalence, 1, summary.prevalence, summary.infected),
    ):
        merged = per * (values * people).reshape(40, 2, 3, 9).sum(axis=1) / people.reshape(40, 2, 3, 1).sum(axis=1)
        expected = [
            merged.mean(axis=2),
            merged.std(axis=2, ddof=1),
            *np.quantile(merged, [0.5, 0.025, 0.975], axis=2, method=QUANTILE_METHOD),
        ]
        np.testing.assert_allclose(by_pixel.transpose(0, 2, 1), np.array(expected)[:, summary.pixel], rtol=2e-4)
        np.testing.assert_allclose(by_zone, [(values * people)[chunk.leaf == k].sum(axis=0) for k in range(4)], 2e-5)
    for pixels, year, members in surface.members(factors, "prevalence"):
        np.testing.assert_allclose(members, merged[pixels, year], rtol=2e-5)

    at_risk = np.array([chunk.at_risk[:, chunk.leaf == k].sum(axis=1) for k in range(4)])
    sums = Sums(at_risk, at_risk, summary.stable, summary.cases, summary.infected)
    table = unit_table(Level("all", np.array(["a"]), np.array(["a"]), np.zeros(4, int)), sums, [2000, 2001, 2002])
    upper = np.quantile((prevalence * people).sum(axis=0) / people.sum(axis=0), 0.975, axis=1, method=QUANTILE_METHOD)
    np.testing.assert_allclose(table["prevalence_upper"], upper, rtol=2e-5)


def test_a_cartographic_region_can_be_raked():
    chunk, ensembles, *_ = world(None)
    surface = Surface(chunk, ensembles, REGION, np.array([0, 0, -1, -1]), True, Kernels())
    totals = np.array([[200.0], [900], [1400]])
    scale, power = solve(dict(surface.sketches())[0], totals)
    summary = surface.summarise(Factors(scale[None].astype("f4"), power[None].astype("f4")))
    np.testing.assert_allclose(summary.cases[:2].sum(axis=0) / totals, 1, rtol=1e-4)
    assert summary.prevalence is None


@pytest.mark.parametrize(("ratio", "conversion"), [(None, VIVAX), (RATIO, FALCIPARUM)])
def test_species_are_never_mixed(ratio, conversion):
    with pytest.raises(InputError, match="ratios"):
        Surface(*world(ratio)[:2], REGION, UNIT, False, Kernels(), conversion)
