"""The fit against TMB, the engine of Battle et al. (2019), on the same model, mesh, pixels and starting values.

Both are timed on one thread, from arrays in memory to estimates with standard errors. Compiling the TMB template
is not counted. MAPCUBE_TMB_LIMIT is the seconds after which TMB is stopped.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmwrite
from threadpoolctl import threadpool_limits

from benchmarks.measure import SCRATCH, fresh_output, report, watch
from mapcube.disaggregation.predictor import Pieces
from mapcube.geo.grid import on_sphere
from mapcube.stats import laplace
from mapcube.stats.effects import Matern
from mapcube.stats.fields.mesh import Mesh, build_mesh
from mapcube.stats.priors import PenalisedMatern, PenalisedSd
from validation import madagascar

Problem = tuple[Pieces, Mesh, np.ndarray, PenalisedMatern]
TEMPLATES = Path(__file__).parent / "tmb"


def real() -> Problem:
    reference = madagascar.reference_folder(Path(os.environ.get("MAPCUBE_DATA", "")).resolve())
    return *madagascar.reference_problem(reference), madagascar.R_FIELD_PRIOR


def synthetic() -> Problem:
    """250,000 pixels of 5 km in 500 polygons, with 10 covariates and about 2,000 nodes."""
    rng = np.random.default_rng(1)
    row, column = np.divmod(np.arange(250_000), 500)
    points, polygon = on_sphere(column / 24, row / 24 - 10), row // 20 * 20 + column // 25
    mesh = build_mesh(points[(row % 3 == 0) & (column % 3 == 0)], 2000, 15.0)
    prior = PenalisedMatern(300.0, 0.1, PenalisedSd(1.0, 0.1))
    field, projector = Matern(mesh, prior).given(np.log([500.0, 0.8])), mesh.projector(points)
    covariates = np.column_stack([projector @ field.draw(rng) + rng.normal(0, 0.6, len(row)) for _ in range(10)])
    eta = -4 + covariates @ rng.normal(0, 0.25, 10) + projector @ field.draw(rng) + rng.normal(0, 0.3, 500)[polygon]
    people = rng.lognormal(5.5, 1.1, len(row))
    cases = 1.0 * rng.poisson(np.bincount(polygon, people * np.exp(eta)))
    return Pieces(polygon, people, covariates, points), mesh, cases, prior


PROBLEMS = {"Madagascar": real, "250,000 pixels": synthetic}


def fit_ours(name: str) -> None:
    """In a process of its own, so that its memory can be measured."""
    pieces, mesh, cases, prior = PROBLEMS[name]()
    with threadpool_limits(1):
        start = time.process_time()
        model = madagascar.r_package_model(pieces, Mesh(mesh.nodes, mesh.triangles), cases, prior)
        fitted = laplace.fit(model)
        to_mode = time.process_time() - start
        estimates = madagascar.r_parameters(model, fitted)
        laplace.Posterior(model, fitted).sd(range(model.maximised))
        seconds = time.process_time() - start
    print(json.dumps([to_mode, seconds, fitted.converged, estimates.tolist()]))


def compiled_template() -> Path | None:
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(TMB)"], capture_output=True).returncode:
        return None
    source, folder = TEMPLATES / "disaggregation.cpp", SCRATCH / "tmb"
    copy = folder / source.name
    if not (copy.with_suffix(".so").exists() and copy.read_bytes() == source.read_bytes()):
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, copy)
        # TMBad is the newer and faster of TMB's two frameworks for derivatives.
        compiling = f"TMB::compile('{copy.name}', flags = '-O2 -g0 -w', framework = 'TMBad', safebounds = FALSE)"
        subprocess.run(["Rscript", "-e", compiling], cwd=folder, check=True, capture_output=True)
    return copy.with_suffix("")


def write_for_r(problem: Problem, folder: Path) -> None:
    pieces, mesh, cases, prior = problem
    pixels = pd.DataFrame({"polygon": pieces.leaf, "people": pieces.people})
    pixels.join(pd.DataFrame(pieces.covariates)).to_csv(folder / "pixels.csv", index=False)
    pd.DataFrame({"cases": cases}).to_csv(folder / "cases.csv", index=False)
    priors = {
        "range_rate": -np.log(prior.probability) * prior.range_below,
        "sd_rate": -np.log(prior.sd.probability) / prior.sd.above,
        **dict(zip(("log_range", "log_sd"), prior.start, strict=True)),
    }
    pd.DataFrame([priors]).to_csv(folder / "priors.csv", index=False)
    mass, stiffness = mesh.finite_elements
    matrices = {"mass": sparse.diags_array(mass), "stiffness": stiffness, "bending": (stiffness / mass) @ stiffness}
    for name, matrix in {"projector": mesh.projector(pieces.points), **matrices}.items():
        mmwrite(folder / f"{name}.mtx", matrix, symmetry="general")


def compare(name: str, template: Path | None) -> None:
    try:
        problem = PROBLEMS[name]()
    except FileNotFoundError:
        print(f"{name}: skipped, as the R package's pixel table is not beside MAPCUBE_DATA")
        return
    print(f"{name}: {len(problem[0].leaf):,} pixels, {len(problem[2])} polygons, {len(problem[1].nodes):,} nodes")
    ours = watch([sys.executable, "-m", "benchmarks.fit", name])
    to_mode, seconds, converged, estimates = json.loads(ours.output.splitlines()[-1])
    report(
        "mapcube: CPU s to the mode; with errors; peak memory", f"{to_mode:.2f}; {seconds:.2f}; {ours.peak_gib:.2f} GiB"
    )
    report("  converged", str(converged))
    if template is None:
        print("  TMB: skipped, as R with TMB is not installed (Debian: r-cran-tmb, r-cran-rcppeigen, r-base-dev)")
        return
    with fresh_output() as folder:
        write_for_r(problem, folder)
        command = [
            "env",
            "OMP_NUM_THREADS=1",
            "OPENBLAS_NUM_THREADS=1",
            "Rscript",
            TEMPLATES / "fit.R",
            template,
            folder,
        ]
        theirs = watch(command, limit=float(os.environ.get("MAPCUBE_TMB_LIMIT", 600)))
        if not theirs.finished:
            report("TMB: stopped unfinished after; peak memory", f"{theirs.seconds:.0f} s; {theirs.peak_gib:.2f} GiB")
            report("TMB / mapcube", f"more than {theirs.seconds / seconds:.0f}")
            return
        result = pd.read_csv(folder / "result.csv")
    tmb_to_mode, tmb_seconds = result.loc[0, ["seconds_to_mode", "seconds"]]
    report("TMB: the same", f"{tmb_to_mode:.2f}; {tmb_seconds:.2f}; {theirs.peak_gib:.2f} GiB")
    report("  converged", str(result["converged"][0]))
    report("TMB / mapcube: to the mode; with errors", f"{tmb_to_mode / to_mode:.0f}; {tmb_seconds / seconds:.0f}")
    apart = (np.array(estimates) - result["estimate"]) / result["std_error"]
    report("largest difference, in TMB's standard errors", f"{apart.abs().max():.2f}")


def main() -> None:
    template = compiled_template()
    for name in PROBLEMS:
        compare(name, template)


if __name__ == "__main__":
    fit_ours(sys.argv[1]) if sys.argv[1:] else main()
