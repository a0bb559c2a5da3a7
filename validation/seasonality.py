"""Accuracy of the seasonality stage: `python -m validation.seasonality [recovery|curves|ifanadiana ...]`."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import mapcube
from mapcube.kernels import von_mises
from mapcube.kernels.seasons import ERROR_THRESHOLD, features_of, from_highest, shares_of
from mapcube.runtime.cluster import connect
from mapcube.seasonality.model import NODES_PER_SITE, mesh_for
from mapcube.seasonality.proportion_model import ProportionModel
from mapcube.seasonality.summaries import with_interval
from mapcube.stats import laplace
from mapcube.stats.circular import later_by
from validation.seasonal_curves import density, scipy_error, varied_curves
from validation.seasonal_sites import TABLE_1, simulate

_HELD_OUT = 300


def recovery(sites: int = 2669) -> None:
    """Sites simulated from Table 1 with exact Matern covariances, which owe nothing to the mesh."""
    for seed, as_printed in ((1, False), (2, True)):
        simulated, truth = simulate(sites + _HELD_OUT, np.random.default_rng(seed), as_printed=as_printed)
        terms, fitted_sites = range(simulated.terms.shape[2]), simulated.select(np.arange(sites))
        mesh = mesh_for(simulated.points, NODES_PER_SITE * sites)
        model = ProportionModel(fitted_sites, mesh, terms)
        fitted = laplace.fit(model.model)
        posterior = laplace.Posterior(model.model, fitted)
        spread = posterior.hyperparameters()
        found = model.estimates(posterior, fitted, spread, list(map(str, terms))).set_index("term")["estimate"]
        print(f"seed {seed}, {'equation 2 as printed' if as_printed else 'stationary'}; converged: {fitted.converged}")
        for name, true in TABLE_1.items():
            parameter = "innovation_variance" if as_printed and name == "field_variance" else name
            print(
                f"  {parameter:<22}{found[parameter]:.3f} for {true:.3f} ({found[parameter] / true - 1:+.1%})",
                flush=True,
            )
        if seed == 1:
            members, others = model.draw(posterior, spread, range(100), seed)[0], slice(sites, None)
            bounds = with_interval(
                "", shares_of(members.surface(mesh, simulated.points[others], simulated.terms[:, others]))
            )
            shares = shares_of(truth[:, others])
            held = (bounds["_lower"] <= shares) & (shares <= bounds["_upper"])
            print(f"  95% intervals hold the true share at {_HELD_OUT} other sites: {held.mean():.1%}", flush=True)


def curves(count: int = 200, starts: int = 8) -> None:
    """The batched fits against SciPy's, and two ways to place the peak of one season."""
    rng = np.random.default_rng(1)
    turned = from_highest(varied_curves(count, rng).astype(np.float32))[0]
    one = von_mises.fit_one(turned)
    for components, fits in ((1, one), (2, von_mises.fit_two(turned, one))):
        best = np.array([scipy_error(curve, components, starts * components // 2, rng) for curve in turned.T])
        good, needed = fits.error <= 1.01 * best + 1e-6, one.error > ERROR_THRESHOLD
        print(
            f"{components} component(s), {count} curves: within 1% of SciPy's error on {good.mean():.1%} "
            f"({good[needed].mean():.1%} of the {needed.sum()} that need two); "
            f"over 1% better on {(fits.error < 0.99 * best - 1e-6).mean():.1%}",
            flush=True,
        )
    peaks = rng.uniform(0.5, 12.5, 5000)
    noisy = np.transpose([density(1, peak * np.pi / 6, rng.uniform(0.5, 3)) for peak in peaks])
    found = features_of(shares_of(np.log(noisy) + rng.normal(0, 0.2, noisy.shape)))
    for name, month in (("peak", found.peak), ("highest point", found.summit)):
        print(
            f"one true peak and 20% noise: the {name} misses by {np.abs(later_by(month[0], peaks)).mean():.2f} months"
        )


def ifanadiana() -> None:
    """The example config with the paper's preset, and three seeds, each of which holds other clinics out."""
    config = (
        Path(__file__).parents[1] / "config" / "ifanadiana.toml"
    ).read_text() + '[seasonality]\npreset = "paper"\n'
    for seed in range(1, 4):
        with tempfile.TemporaryDirectory() as folder, connect(workers=1, processes=False) as client:
            (path := Path(folder) / "config.toml").write_text(config.replace("seed = 1", f"seed = {seed}"))
            run = mapcube.run(path, client, output=folder)
            seasons, test = run.table("seasonality"), run.table("seasonality_test")
        errors = ", ".join(f"{row.model} {row.rmse:.4f}" for row in test.itertuples())
        print(f"seed {seed}: RMSE at held-out clinics: {errors}; one season at {(seasons['seasons'] == 1).sum()}")
        for name in ("peak_month", "major_peak_month"):
            within = seasons[name].between(0.5, 4.5)
            span = f"{seasons[name][within].min():.1f} to {seasons[name][within].max():.1f}"
            print(f"  {name}: {span} at {within.sum()} of {len(within)}; others {seasons[name][~within].tolist()}")


if __name__ == "__main__":
    for study in sys.argv[1:] or ("recovery", "curves", "ifanadiana"):
        {"recovery": recovery, "curves": curves, "ifanadiana": ifanadiana}[study]()
