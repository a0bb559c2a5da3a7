"""The figures of docs/methods/prevalence.md: python -m validation.prevalence simulated|curves"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from mapcube.geo.grid import on_sphere
from mapcube.prevalence.geostatistics import MESH_NODES, Geostatistics, time_knots
from mapcube.prevalence.points import Surveys
from mapcube.prevalence.vivax import VivaxCurve, fit_vivax_curve
from mapcube.quantities.variables import QUANTILE_METHOD
from mapcube.stats import laplace
from mapcube.stats.fields.mesh import build_mesh


def simulate(count, years, degrees, range_km, seed):
    """Synthetic surveys and their true mean prevalence. The field is a sum of random waves, and knows no mesh."""
    rng, waves = np.random.default_rng(seed), 1500
    points, year = on_sphere(*rng.uniform(0, degrees, (2, count))), rng.integers(0, years, count)
    frequency = rng.standard_normal((3, waves)) / np.sqrt(rng.chisquare(2, waves)) * np.sqrt(8) / range_km
    phase, amplitude, kept = rng.uniform(0, 2 * np.pi, waves), rng.standard_normal(waves), np.exp(-1 / 10)
    covariates = rng.standard_normal((count, 2))
    eta = -1.5 + covariates @ [0.5, -0.3]
    for t in range(years):
        eta[year == t] += np.cos(points[year == t] @ frequency + phase) @ amplitude * np.sqrt(2 / waves)
        amplitude = kept * amplitude + np.sqrt(1 - kept**2) * rng.standard_normal(waves)
    examined, (nodes, weights) = rng.integers(20, 150, count), np.polynomial.hermite_e.hermegauss(20)
    positive = rng.binomial(examined, expit(eta + 0.5 * rng.standard_normal(count)))
    truth = expit(eta[:, None] + 0.5 * nodes) @ weights / weights.sum()
    return Surveys(points, 2000.0 + year, 1.0 * positive, 1.0 * examined, covariates), truth


def fit(training, everywhere, nodes=MESH_NODES, members=100):
    mesh = build_mesh(everywhere.points, nodes, 5.0)
    model = Geostatistics(training, mesh, time_knots(everywhere.year, [int(everywhere.year.max())]))
    start, fitted = time.process_time(), laplace.fit(model.model)
    posterior = laplace.Posterior(model.model, fitted)
    spread, middle = posterior.hyperparameters(), time.process_time()
    drawn, failed = model.draw(posterior, spread, range(members), 1, "all")
    seconds = f"fit {middle - start:.0f} s, members {time.process_time() - middle:.0f} s"
    print(f"  converged {fitted.converged}, failed {failed}, {np.exp(fitted.theta).round(2)}, {seconds}", flush=True)
    return model, drawn


def coverage(draws, truth):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1, method=QUANTILE_METHOD)
    return np.mean((lower <= truth) & (truth <= upper))


def recover(count, years, degrees, range_km, seed, **sizes):
    """Coverage and mean absolute error of the truth, at 2,000 places and years without a survey."""
    surveys, truth = simulate(count + 2000, years, degrees, range_km, seed)
    model, members = fit(surveys.select(np.arange(count)), surveys, **sizes)
    draws = model.prevalence(members, surveys.select(np.arange(count, len(surveys))))
    return coverage(draws, truth[count:]), np.abs(draws.mean(axis=1) - truth[count:]).mean()


def matched_records(data):
    path = data / "battle2015_incidence_prevalence/PfPvAllData01042015_AgeStand.csv"
    rows = pd.read_csv(path, encoding="latin-1").query("SPECIES == 'Pv' and BATTLE == 'Yes'")
    counts = {"positive": rows["PR_Stand"] * rows["N"], "examined": rows["N"]}
    return pd.DataFrame({"incidence": rows["INC"] / 1000, "zone": rows["EPIZONE"].astype(int).astype(str), **counts})


def draw_curves(records, path):
    from matplotlib.figure import Figure

    from mapcube.prevalence.defaults import DEFAULTS

    fitted, figure = fit_vivax_curve(records, [])[0], Figure(figsize=(9, 5), layout="constrained")
    incidence, panels = np.geomspace(1e-3, 2, 100), figure.subplots(2, 3, sharex=True, sharey=True)
    for axes, zone in zip(panels.flat, DEFAULTS["vivax"]["zones"], strict=True):
        of_zone = records[records["zone"] == zone["zone"]]
        axes.scatter(1000 * of_zone["incidence"], of_zone["positive"] / of_zone["examined"], 9, "0.6", label="records")
        for curve, label, style in ((fitted, "fitted", "-"), (VivaxCurve.published(), "default", "--")):
            axes.plot(1000 * incidence, curve.prevalence(incidence, curve.slopes[zone["zone"]]), style, label=label)
        axes.set(title=f"{zone['name']} ({len(of_zone)})", xscale="log", xlim=(1, 2000), ylim=(-0.005, 0.3))
    panels[0, 0].legend()
    figure.supxlabel("P. vivax cases per 1,000 person-years")
    figure.supylabel("PvPR 1-99")
    figure.savefig(path, dpi=80)
    return fitted


def main(study):
    data = Path(os.environ.get("MAPCUBE_DATA", "."))
    if study == "simulated":
        for seed in range(5):
            print(recover(1000, 10, 8, 300, seed))
    elif study == "curves":
        print(draw_curves(matched_records(data), "docs/methods/vivax-curves.png"))
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1])
