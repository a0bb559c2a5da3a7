"""Write a synthetic world as the files that a programme would have, with the config that maps them."""

import hashlib
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import tomlkit

from mapcube.geo.zones import cover, occupied_tiles
from mapcube.io.store import consolidate, create_cube
from mapcube.io.tiles import write_tile
from mapcube.messages import InputError
from mapcube.prevalence.geostatistics import MESH_NODES
from mapcube.quantities.variables import PER_PEOPLE
from mapcube.runtime.workers import Progress
from mapcube.stats.streams import stream
from mapcube.synthetic.extract import write_extract
from mapcube.synthetic.reports import REPORT_SECTIONS, write_reports
from mapcube.synthetic.scenarios import write_scenarios
from mapcube.synthetic.seasons import write_monthly
from mapcube.synthetic.surfaces import Surfaces, district_effects
from mapcube.synthetic.surveys import SurveyedPlaces, is_surveyed
from mapcube.synthetic.world import LEVELS, Sections, World, detailed, districts

_TILE = 256
_RECORD = "synthetic.txt"


def write_inputs(world: World, folder: Path, progress: Progress = lambda *_: None) -> Path:
    """Returns the config's path. Inputs that are already there for this world are kept.

    truth.csv holds each district's cases, and in a map truth.zarr the true incidence. The config reads neither.
    """
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    record, described = folder / _RECORD, f"Synthetic data: {world!r}\n{hashlib.sha256(source).hexdigest()}\n"
    if not (record.is_file() and record.read_text() == described and (folder / "config.toml").is_file()):
        _clear(folder)
        units = districts(world)
        units.to_file(folder / "boundaries.gpkg")
        if world.vertices:
            for level, outlines in detailed(units, world.vertices).items():
                outlines.to_file(folder / f"{level}.gpkg")
        sections = write_extract(world, units, folder) if world.extract else _write_map(world, units, folder, progress)
        config = {"output": "..", "years": f"{world.years[0]}-{world.years[-1]}", "members": world.members} | sections
        (folder / "config.toml").write_text(f"# All of these inputs are synthetic.\n{tomlkit.dumps(config)}")
        record.write_text(described)
    return folder / "config.toml"


def _write_map(world: World, units: gpd.GeoDataFrame, folder: Path, progress: Progress) -> Sections:
    """Writes a map's inputs, and returns the sections that read them."""
    eliminated = _eliminated(world, units)
    expected = _write_rasters(world, units, eliminated, folder, progress)
    _write_tables(world, units, expected, eliminated, folder)
    sections = _map_sections(world, units)
    if world.facilities:
        sections["seasonality"] = _mesh(world) | write_monthly(world, units, folder)
    if world.scenarios:
        sections["transmission"] = write_scenarios(world, units, folder)
    return sections


def _clear(folder: Path) -> None:
    try:
        if folder.exists() and any(folder.iterdir()) and not (folder / _RECORD).exists():
            raise InputError(f"{folder}: it holds files that are not the demo's. Choose another folder.")
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (folder / _RECORD).write_text("Synthetic data, unfinished\n")
    except OSError as error:
        raise InputError(f"{folder}: cannot write here ({error.strerror}). Choose another folder.") from error


def _eliminated(world: World, units: gpd.GeoDataFrame) -> np.ndarray:
    """By district and year. One province in 25 is free of malaria from some year on, and with reports one more."""
    province, names = pd.factorize(units["province"], sort=True)
    rng, first = stream(world.seed, "elimination"), np.full(len(names), np.inf)
    chosen = rng.choice(len(names), len(names) // 25, replace=False)
    first[chosen] = rng.choice(world.years, len(chosen))
    if world.reports and len(names) > 1:
        first[province[~is_surveyed(world, units)].max()] = world.years[-2:][0]
    return np.array(world.years) >= first[province, None]


def _write_rasters(
    world: World, units: gpd.GeoDataFrame, eliminated: np.ndarray, folder: Path, progress: Progress
) -> np.ndarray:
    """Writes the rasters, and the surveys made of them. Returns each district's expected cases by year."""
    grid, polygons = world.grid, np.asarray(units.geometry.array)
    effect = district_effects(world, len(units))
    expected, sites = np.zeros(eliminated.shape), SurveyedPlaces(world, units)
    tiles = occupied_tiles(polygons, grid, _TILE)
    for done, tile in enumerate(tiles):
        progress("Synthetic inputs", done, len(tiles))
        window = grid.tile_grid(tile, _TILE)
        pieces, surfaces = cover(polygons, window), Surfaces(world, window)
        rate = surfaces.incidence(pieces.pixel, effect[:, pieces.polygon]) * ~eliminated.T[:, pieces.polygon]
        people = surfaces.population.reshape(len(rate), -1)[:, pieces.pixel] * pieces.fraction
        expected += np.transpose([np.bincount(pieces.polygon, of_year, len(units)) for of_year in rate * people])
        land = np.bincount(pieces.pixel, pieces.fraction, window.rows * window.columns).reshape(window.shape)
        land = np.where(land > 0, land, np.nan)
        truth = [
            np.bincount(pieces.pixel, of_year * pieces.fraction, land.size).reshape(land.shape) for of_year in rate
        ]
        rasters = {
            "population": np.where(land > 0, surfaces.population, np.nan),
            "limits": surfaces.limits,
            "truth": PER_PEOPLE * np.array(truth) / land,
            **surfaces.covariates,
        }
        sites.observe(window, rasters["truth"] / PER_PEOPLE)
        for name, values in rasters.items():
            path = folder / f"{name}.zarr"
            if not done:
                years = world.years if values.ndim == 3 else None
                create_cube(path, grid, years, (len(world.years), _TILE), {name: {}}, {"title": "synthetic"})
                consolidate(path)
            write_tile(path, name, tile, values.astype(np.float32))
    progress("Synthetic inputs", len(tiles), len(tiles))
    if world.surveys:
        sites.write(folder)
    return expected


def _write_tables(
    world: World, units: gpd.GeoDataFrame, expected: np.ndarray, eliminated: np.ndarray, folder: Path
) -> None:
    rng = stream(world.seed, "reports")
    rows = pd.DataFrame(units[list(LEVELS)]).merge(pd.DataFrame({"year": world.years}), how="cross")
    rows.assign(cases=expected.ravel()).to_csv(folder / "truth.csv", index=False)
    rows["cases"] = rng.poisson(expected.ravel())
    rows.loc[eliminated.ravel(), ["province", "year"]].drop_duplicates().to_csv(folder / "free.csv", index=False)
    units[["country", "continent"]].drop_duplicates().to_csv(folder / "continents.csv", index=False)
    rows = rows[np.repeat(~is_surveyed(world, units), len(world.years))]
    if world.reports:
        write_reports(world, rows, folder)
    for level in _reporting(world):
        table = rows.groupby([level, "year"], as_index=False)["cases"].sum()
        if world.anchor_years:
            sd = rng.uniform(0.05, 0.12, len(table)) * (1 + LEVELS.index(level))
            table["cases"] = (table["cases"] * np.exp(rng.normal(0, sd))).round()
            table["lower"], table["upper"] = ((table["cases"] * np.exp(z * sd)).round(1) for z in (-1.96, 1.96))
        table.to_csv(folder / f"cases_{level}.csv", index=False)


def _reporting(world: World) -> tuple[str, ...]:
    if world.reports or world.surveyed_countries >= world.units[0] * len(world.continents):
        return ()
    return LEVELS if world.anchor_years else LEVELS[-1:]


def _mesh(world: World) -> Sections:
    return {"mesh_nodes": world.mesh_nodes} if world.mesh_nodes else {}


def _map_sections(world: World, units: gpd.GeoDataFrame) -> Sections:
    paper = bool(world.anchor_years)
    counts = {"year": "year", "count": "cases"} | ({"lower": "lower", "upper": "upper"} if paper else {})
    method = {"preset": "paper", "uncertainty": "bootstrap", "anchor_years": world.anchor_years} if paper else {}
    sections: Sections = {
        "seed": 1,
        "population": {"path": "population.zarr"},
        "covariates": {name: f"{name}.zarr" for name in Surfaces(world, world.grid.window(0, 0, 1, 1)).covariates},
        "levels": [
            {"name": level, "path": f"{level if world.vertices else 'boundaries'}.gpkg", "id": level}
            for level in LEVELS
        ],
        "cases": [{"level": level, "path": f"cases_{level}.csv", "id": level} | counts for level in _reporting(world)],
        "model": _mesh(world) | method,
        "mask": {"limits": "limits.zarr"},
    }
    if world.reports or _reporting(world):
        sections["rake"] = {"level": "country" if paper else "province"}
    if world.reports:
        sections |= tomlkit.parse(REPORT_SECTIONS)
    elif units["province"].nunique() >= 25:
        sections["mask"]["table"] = {"level": "province", "path": "free.csv", "id": "province", "year": "year"}
    if paper:
        sections["groups"] = [{"name": "continent", "path": "continents.csv", "id": "country", "label": "continent"}]
    if world.surveys:
        sections["surveys"] = [{"path": "surveys.csv", "species": "falciparum"}]
        sections["prevalence"] = {
            "species": "vivax",
            "mesh_nodes": min(max(world.surveys, 50), MESH_NODES),
            "relapse_zones": {"8": sorted(set(units["country"]))},
            "vivax_shares": {"path": "shares.csv", "id": "country"},
        }
    if paper or world.surveys or len(world.continents) > 1:
        for (name, surveyed), region in units.groupby(["continent", is_surveyed(world, units)]):
            keys = {"name": f"{name}-surveyed", "route": "cartographic"} if surveyed else {"name": name}
            sections.setdefault("regions", []).append(keys | {"units": sorted(set(region["country"]))})
    return {name: section for name, section in sections.items() if section}
