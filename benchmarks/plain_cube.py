"""The cube pass as one would first write it, with xarray, dask and flox: the baseline of `benchmarks.cube`.

It is given the pixels already gathered into one table, keeps the prediction in memory while it finds the raking
factors, and finds those by Newton's method. All three favour it.
"""

from pathlib import Path

import dask
import numpy as np
import xarray as xr
from flox.xarray import xarray_reduce

from mapcube.burden.ensemble import Ensemble
from mapcube.quantities.variables import QUANTILE_METHOD, QUANTILES
from mapcube.runs.model import Model


def run(model: Model, totals: np.ndarray, path: Path) -> tuple[xr.Dataset, list[xr.Dataset]]:
    """For a model of one region with a bounded link: the summaries by pixel, and each level's cases."""
    ensemble = model.ensemble(0)
    pieces = gather(model, ensemble)
    q = predict(pieces.chunk(piece=20_000, year=1), ensemble).persist()
    people = pieces["people"].chunk(piece=20_000, year=1)
    unit = xr.DataArray(model.by_leaf["raking_unit"][pieces["leaf"]], dims="piece", name="unit")
    target = xr.DataArray(totals, dims=("unit", "year", "member")) / ensemble.imax
    cases = rake(q, people, unit, target) * people * ensemble.imax

    incidence = 1000 * total(cases, pieces["pixel"]) / total(people, pieces["pixel"]).clip(1e-30)
    cube = summarise(incidence, "incidence").assign(incidence_sd=incidence.std("member", ddof=1))
    by_leaf = total(cases.astype(float), pieces["leaf"])
    _, by_leaf = dask.compute(cube.chunk(pixel=-1).to_zarr(path, compute=False, consolidated=False), by_leaf)
    units = (xr.DataArray(level.of_leaf[by_leaf["leaf"]], dims="leaf", name="unit") for level in model.hierarchy.levels)
    return xr.open_zarr(path, consolidated=False).load(), [summarise(total(by_leaf, unit), "cases") for unit in units]


def gather(model: Model, ensemble: Ensemble) -> xr.Dataset:
    parts = []
    for tile in model.tiles():
        chunk = model.chunk(tile)
        triangle, weights = ensemble.mesh.locate(chunk.points)
        columns = {
            "pixel": ("piece", model.pixels.zones.on_grid(tile, chunk.pixel)),
            "leaf": ("piece", chunk.leaf),
            "people": (("year", "piece"), chunk.at_risk),
            "covariates": (("term", "year", "piece"), np.array(np.broadcast_arrays(*chunk.covariates))),
            "node": (("piece", "corner"), ensemble.mesh.triangles[triangle]),
            "weight": (("piece", "corner"), weights.astype(np.float32)),
        }
        parts.append(xr.Dataset(columns))
    pieces = xr.concat(parts, "piece").sortby("pixel")
    return pieces.set_coords(["pixel", "leaf", "node"]).reset_coords()


def predict(pieces: xr.Dataset, ensemble: Ensemble) -> xr.DataArray:
    latent, terms = xr.DataArray(ensemble.latent, dims=("fit", "entry", "member")), pieces.sizes["term"]
    slopes = latent.isel(entry=slice(1, 1 + terms)).rename(entry="term")
    group = xr.DataArray(ensemble.group[pieces["leaf"]], dims="piece")
    field = xr.dot(latent.isel(entry=1 + terms + pieces["node"].compute()), pieces["weight"], dim="corner")
    steady = latent.isel(entry=0) + field + latent.isel(entry=1 + terms + len(ensemble.mesh.nodes) + group)
    eta = xr.dot(pieces["covariates"], slopes, dim="term", optimize=True) + steady
    blend = xr.DataArray(ensemble.blend.astype(np.float32), dims=("year", "fit"))
    return (blend / (1 + np.exp(-eta))).sum("fit", skipna=False)


def rake(q: xr.DataArray, people: xr.DataArray, unit: xr.DataArray, target: xr.DataArray) -> xr.DataArray:
    inside = (unit == xr.DataArray(range(target.sizes["unit"]), dims="unit")).astype(np.float32).chunk(piece=20_000)

    def on_pieces(by_unit: xr.DataArray) -> xr.DataArray:
        table = by_unit.astype(np.float32).drop_vars("unit", errors="ignore").chunk(year=1)
        return xr.dot(inside, table, dim="unit", optimize=True)

    predicted, depth = total((q * people).astype(float), unit).compute(), -np.log(q)
    rate = np.log(depth * np.float32(1e-5 / 2))
    power = xr.zeros_like(predicted)
    for _ in range(20):
        raised = depth * np.exp(on_pieces(power) * rate)
        cases = np.exp(-raised) * people
        mean, slope = dask.compute(
            total(cases.astype(float), unit), total((-cases * raised * rate).astype(float), unit)
        )
        error = np.log(target / mean).where(target > predicted, 0)
        power = power + (error * mean / slope).fillna(0)
        if abs(error).max() < 1e-3:
            break
    scale = (target / predicted).clip(max=1).fillna(1)
    return np.exp(-depth * np.exp(on_pieces(power) * rate)) * on_pieces(scale)


def total(values: xr.DataArray, by: xr.DataArray) -> xr.DataArray:
    return xarray_reduce(values, by, func="sum", skipna=False)


def summarise(members: xr.DataArray, name: str) -> xr.Dataset:
    quantiles = members.quantile(list(QUANTILES.values()), "member", method=QUANTILE_METHOD, skipna=False)
    named = {f"{name}_{quantile}": quantiles.isel(quantile=k, drop=True) for k, quantile in enumerate(QUANTILES)}
    return xr.Dataset({name: members.mean("member", skipna=False), **named})
