"""A small country in plain files, whose every total is known."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from shapely import box

import mapcube

# Two provinces of four districts on a 20 x 24 grid of 0.1 degree. Borders cut through pixels.
XS, YS = [30.05, 30.63, 31.17, 31.7, 32.25], [-1.85, -1.02, -0.1]
DISTRICTS = {f"d{i}{j}": box(XS[i], YS[j], XS[i + 1], YS[j + 1]) for i in range(4) for j in range(2)}
COUNTS = dict(zip(DISTRICTS, [900, 1500, 400, 2600, 150, 60, 0, 35], strict=True))
SECTIONS = {
    "top": 'output = "out"\nyears = "2019-2020"\nmembers = 12',
    "population": '[population]\npath = "population.tif"',
    "covariates": '[covariates]\nrain = "rain_{year}.tif"\nheight = "height.tif"',
    "levels": "\n".join(f'[[levels]]\nname = "{n}"\npath = "units.gpkg"\nid = "{n}"' for n in ("province", "district")),
    "cases": '[[cases]]\nlevel = "district"\npath = "cases.csv"\nid = "district"\nyear = "year"\ncount = "cases"',
    "model": "[model]\nmesh_nodes = 120",
}


@dataclass
class Country:
    folder: Path
    client: object
    sections: dict = field(default_factory=SECTIONS.copy)

    def __post_init__(self):
        rng = np.random.default_rng(0)
        self.people = rng.uniform(200, 2000, (20, 24)).astype("f4")
        self.height = rng.normal(500, 200, (20, 24)).astype("f4")
        self.raster("population", self.people)
        self.raster("height", self.height)
        for year in (2019, 2020):
            self.raster(f"rain_{year}", rng.normal(size=(20, 24)))
        self.districts = dict(DISTRICTS)
        self.boundaries()
        rows = [(unit, year, count * (year - 2018)) for unit, count in COUNTS.items() for year in (2019, 2020)]
        self.cases = pd.DataFrame(rows, columns=["district", "year", "cases"])
        self.table("cases", self.cases)

    def raster(self, name, values):
        shape = {"height": 20, "width": 24, "count": 1, "dtype": "float32", "nodata": np.nan}
        place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, 30, 0, -0.1, 0)}
        with rasterio.open(self.folder / f"{name}.tif", "w", driver="GTiff", **shape, **place) as file:
            file.write(np.asarray(values, "f4"), 1)

    def boundaries(self, **changes):
        self.districts |= changes
        names = {"district": list(self.districts), "province": ["NA" if d < "d2" else "012" for d in self.districts]}
        gpd.GeoDataFrame(names, geometry=list(self.districts.values()), crs=4326).to_file(self.folder / "units.gpkg")

    def table(self, name, table):
        pd.DataFrame(table).to_csv(self.folder / f"{name}.csv", index=False)

    def people_in(self, shape):
        """By plain intersection with every cell."""
        west, north = np.meshgrid(30 + 0.1 * np.arange(24), -0.1 * np.arange(20))
        cells = gpd.GeoSeries(box(west, north - 0.1, west + 0.1, north).ravel())
        return float(np.nan_to_num(self.people).ravel() @ cells.intersection(shape).area) / 0.01

    def add(self, section, **keys):
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        self.sections[section] = "\n".join([self.sections.get(section, f"[{section}]"), *lines])
        return self

    @property
    def config(self):
        (self.folder / "config.toml").write_text("\n\n".join(self.sections.values()))
        return self.folder / "config.toml"

    def run(self, **options):
        return mapcube.run(self.config, self.client, **options)
