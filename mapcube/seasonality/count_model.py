"""The model of the monthly counts themselves, in which a site weighs as much as its cases can tell."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mapcube.seasonality.counts import Counts
from mapcube.seasonality.model import SLOPE_SD, Curves, SeasonalModel, Sites
from mapcube.seasonality.proportion_model import ProportionModel
from mapcube.stats import laplace
from mapcube.stats.cyclic import HARMONIC, Cyclic, HarmonicFields, Several, over_months, spectrum
from mapcube.stats.effects import Coefficients, Effect, Matern, consecutive
from mapcube.stats.factors.dissection import Dissection
from mapcube.stats.fields.mesh import Mesh, diameter
from mapcube.stats.fields.spacetime import over_time
from mapcube.stats.model import Linear
from mapcube.stats.priors import PenalisedMatern, PenalisedSd

_SMOOTH, _ROUGH = spectrum(3), spectrum(0)
_LEVEL = np.where(HARMONIC == 0, 12 * 3.0**2, 1e-6)  # a curve's mean is all but free, and no wave is quite fixed
_SMOOTH_SD, _ROUGH_SD = PenalisedSd(0.5, 0.1), PenalisedSd(0.2, 0.1)
# A few sites depart much further than the rest: each further sd, with its prior probability.
_APART = {0.0: 0.95, 0.25: 0.02, 0.5: 0.015, 1.0: 0.01, 2.0: 0.005}
_APART_SPECTRUM = 0.9 * _SMOOTH + 0.1 * _ROUGH
_SITES_AT_ONCE = 12  # in a dense block of the factor


class CountModel(SeasonalModel):
    """log mean = the site-year's level + the `chosen` terms + a common curve + the parent's + a field + the site's.

    Each curve has a smooth and a rough part, with an sd each. `apart` is each site's further sd.
    """

    def __init__(
        self, sites: Sites, counts: Counts, mesh: Mesh | None, chosen: Sequence[int], apart: np.ndarray | None = None
    ) -> None:
        month, site = self._cells = np.nonzero(sites.observed)
        self._sites, self.anomalies = sites, counts.anomalies
        self._parents = np.full(len(sites), -1) if sites.parents is None else sites.parents
        self._names = ["common_sd", "common_rough_sd"]
        slopes = Coefficients(np.zeros(len(chosen)), np.full(len(chosen), SLOPE_SD))
        common = Cyclic(_LEVEL[None], [_SMOOTH, _ROUGH], Several([PenalisedSd(1.5, 0.1), _ROUGH_SD]))
        blocks: dict[str, tuple[Effect, sparse.csr_array]] = {
            "slopes": (slopes, sparse.csr_array(sites.regressors[:, list(chosen)])),
            "common": (common, _picking(month, 0 * site, 1)),
        }
        if sites.parents is not None:
            count = max(sites.parents.max() + 1, 1)
            parents = Cyclic(np.tile(_LEVEL, (count, 1)), [_SMOOTH, _ROUGH], Several([_SMOOTH_SD, _ROUGH_SD]))
            blocks["parents"] = parents, _picking(month, sites.parents[site], count)
            self._names += ["parent_sd", "parent_rough_sd"]
        projector = _projector(mesh, sites.points) if mesh else None
        if mesh and projector is not None:
            prior = PenalisedMatern(diameter(mesh.nodes) / 10, 0.1, _SMOOTH_SD)
            field = HarmonicFields(Matern(mesh, prior), Several([prior, _ROUGH_SD]))
            blocks["field"] = field, over_time(projector[site], field.waves[month])
            self._names += ["field_range_km", "field_sd", "field_half_year_sd"]
        parts, priors = [_SMOOTH, _ROUGH], [_SMOOTH_SD, _ROUGH_SD]
        self._names += ["site_sd", "site_rough_sd"]
        if mesh and sites.unlocated is not None:  # what the field would have told is theirs to make up
            parts, priors = [*parts, np.outer(sites.unlocated, _SMOOTH)], [*priors, _SMOOTH_SD]
            self._names.append("unlocated_site_sd")
        further = np.outer(np.zeros(len(sites)) if apart is None else apart**2, _APART_SPECTRUM)
        self._site_curves = Cyclic(_LEVEL + further, parts, Several(priors))
        blocks["sites"] = self._site_curves, _picking(month, site, len(sites))
        effects, design = zip(*blocks.values(), strict=True)
        self._at = dict(zip(blocks, consecutive([effect.size for effect in effects]), strict=True))
        predictor, dissection = Linear(sparse.hstack(design, format="csr")), self._dissection(mesh, projector)
        self.model = laplace.LatentModel(effects, predictor, counts.likelihood(), dissection=dissection)

    def curves(self, latent: np.ndarray) -> Curves:
        members, part = latent.shape[1], {name: latent[entries] for name, entries in self._at.items()}
        departures, field = part["sites"].reshape(-1, 12, members), np.zeros((12, 0, members))
        if "parents" in part:
            of_parent = part["parents"].reshape(-1, 12, members)[self._parents]
            departures = departures + of_parent * (self._parents >= 0)[:, None, None]
        if "field" in part:
            waves = HarmonicFields.waves
            field = np.tensordot(waves, part["field"].reshape(waves.shape[1], -1, members), 1)
        departures = departures - departures.mean(axis=1, keepdims=True)
        return Curves(part["slopes"], part["common"], field, departures.transpose(1, 0, 2))

    def parameters(self, theta: np.ndarray) -> dict[str, float]:
        return dict(zip(self._names, np.exp(theta), strict=True))

    def apart(self, fit: laplace.Fit) -> np.ndarray:
        """Each site's likeliest further sd, given how far its counts lie from all that it shares with others."""
        _, score, weight = self.model.likelihood.terms(self.model.predict(fit.latent)[0], np.empty(0))
        (month, site), (root, residual) = self._cells, np.zeros((2, len(self._sites), 12))
        root[site, month] = np.sqrt(weight)
        residual[site, month] = score / np.sqrt(weight)
        residual += root * fit.latent[self._at["sites"]].reshape(-1, 12)
        variances, costs = self._site_curves.variances(self.model.split(fit.theta)[-2]), []
        for sd, probability in _APART.items():
            matrix = np.eye(12) + root[:, :, None] * over_months(variances + sd**2 * _APART_SPECTRUM) * root[:, None]
            misfit = (residual * np.linalg.solve(matrix, residual[..., None])[..., 0]).sum(axis=1)
            costs.append(misfit + np.linalg.slogdet(matrix)[1] - 2 * np.log(probability))
        return np.array(list(_APART))[np.argmin(costs, axis=0)]

    def _dissection(self, mesh: Mesh | None, projector: sparse.csr_array | None) -> Dissection:
        """A site's months are eliminated just before the first shared entries that they touch."""
        first = self._at["sites"].start
        if mesh and projector is not None:
            shared = Dissection.of_field(mesh, HarmonicFields.waves.shape[1], self._at["field"].start)
            group = np.empty(first, int)
            for number, entries in enumerate(shared.groups):
                group[entries] = number
            home, touched = np.full(len(self._sites), len(shared.groups) - 1), projector.tocoo()
            np.minimum.at(home, touched.row, group[self._at["field"]][touched.col])
        else:
            top = self._at["common"].stop
            parents = np.arange(top, first).reshape(-1, 12)
            shared = Dissection((*parents, np.arange(top)), (0,) * len(parents) + (len(parents),))
            home = np.where(self._parents >= 0, self._parents, len(parents))
        groups, children = [], []
        for number, (entries, below) in enumerate(zip(shared.groups, shared.children, strict=True)):
            site_entries = (first + 12 * np.flatnonzero(home == number)[:, None] + np.arange(12)).ravel()
            size = 12 * _SITES_AT_ONCE
            blocks = [site_entries[start : start + size] for start in range(0, len(site_entries), size)]
            groups += [*blocks, entries]
            children += [0] * len(blocks) + [below + len(blocks)]
        return Dissection(tuple(groups), tuple(children))


def model_for(sites: Sites, mesh: Mesh | None, chosen: Sequence[int], apart: np.ndarray | None = None) -> SeasonalModel:
    """The model of the sites' kind of response."""
    if isinstance(sites.response, Counts):
        return CountModel(sites, sites.response, mesh, chosen, apart)
    if mesh is None:
        raise ValueError("the model of proportions needs a mesh")
    return ProportionModel(sites, mesh, chosen)


def fit_sites(
    sites: Sites, mesh: Mesh | None, chosen: Sequence[int], start: np.ndarray | None = None
) -> tuple[SeasonalModel, laplace.Fit, np.ndarray]:
    """The model, its fit, and each site's further sd. Sites that stand apart are freed, and all is fitted again."""
    model, apart = model_for(sites, mesh, chosen), np.zeros(len(sites))
    fit = laplace.fit(model.model, start)
    if isinstance(model, CountModel) and (apart := model.apart(fit)).any():
        model = model_for(sites, mesh, chosen, apart)
        fit = laplace.fit(model.model, fit.theta)
    return model, fit, apart


def _picking(month: np.ndarray, curve: np.ndarray, curves: int) -> sparse.csr_array:
    """The matrix that picks each row's month from its curve, or nothing where that is -1."""
    rows = np.flatnonzero(curve >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, (12 * curve + month)[rows])), shape=(len(month), 12 * curves))


def _projector(mesh: Mesh, points: np.ndarray) -> sparse.csr_array:
    """With an empty row for a point that is not known."""
    known = np.isfinite(points[:, 0])
    return sparse.eye_array(len(points), format="csr")[:, known] @ mesh.projector(points[known])
