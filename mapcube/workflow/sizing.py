"""Rough needs of a run, from the sizes of its inputs. docs/methods/performance.md sets them beside measured ones."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from mapcube.geo.grid import Grid
from mapcube.geo.zones import occupied_tiles
from mapcube.quantities.variables import CUBE, PREVALENCE
from mapcube.stages.geography import Boundaries, DatedCovariate, Rasters
from mapcube.stages.maps import MapConfig
from mapcube.stages.sdg333 import Sdg333
from mapcube.stages.units import Census
from mapcube.workflow.destination import Output
from mapcube.workflow.sequence import StageSequence

_PROCESS = 0.4 * 2**30  # Python and the libraries
_COMPRESSED = 0.85  # float32 in Zarr, as a share of its size in memory


@dataclass(frozen=True)
class Needs:
    """In bytes."""

    pixels: int
    worker_memory: float
    command_memory: float
    cache_disk: float
    run_disk: float
    free_disk: float  # where the cache is


def estimate_needs(sequence: StageSequence, output: Output) -> Needs:
    config, countries = sequence.config, sequence.get(Census)
    grid, opened, boundaries = sequence.get(Grid), sequence.get(Rasters), sequence.get(Boundaries)
    of_map = sequence.get(MapConfig)
    free, years, members = _free(output.cache), len(config.years), config.members
    if not (grid and opened and boundaries and of_map):
        draws = indicator.draws if (indicator := sequence.get(Sdg333)) else members
        tables = 8 * years * draws * (countries.hierarchy.leaves if countries else 0)
        return Needs(0, _PROCESS, _PROCESS + 4 * tables, tables, 2**24, free)
    levels = list(boundaries.levels.values())
    top, finest = levels[0], levels[-1]
    area = shapely.area(shapely.clip_by_rect(top.geometry, *grid.bounds)) / (grid.dx * grid.dy)
    ids = top.table["unit_id"].tolist()
    largest = max(area[np.isin(ids, [*region.units, *region.informed_by])].sum() for region in of_map.regions_of(ids))
    side = config.chunk_size
    tile = min(side, grid.rows) * min(side, grid.columns)
    stored = min(len(occupied_tiles(top.geometry, grid, side)) * tile, grid.rows * grid.columns)
    rasters = [raster for raster in (opened.population, opened.limits, *opened.covariates.values()) if raster]
    layers = sum(3 * years + 24 if isinstance(raster, DatedCovariate) else raster.layers for raster in rasters)
    variables = len(CUBE | PREVALENCE if of_map.prevalence else CUBE) if "cube" in sequence.running else 0
    # A fit holds a few copies of its region's covariates, and up to two fits are loaded on a worker at once.
    nodes = of_map.model.settings.mesh_nodes
    fit = 2 * largest * (12 * len(of_map.covariates) + 100) + 16 * min(nodes, len(finest.table)) ** 2
    cube = 4 * tile * (layers + 2 * years * variables)
    sums = 8 * len(finest.table) * years * members * (2 if of_map.prevalence else 1)
    disk = 4 * _COMPRESSED * (stored * layers + area.sum() * years * variables) + sums
    return Needs(int(area.sum()), _PROCESS + max(fit, cube), _PROCESS + 3 * sums, disk, disk, free)


def _free(folder: Path) -> int:
    return shutil.disk_usage(next(parent for parent in (folder, *folder.parents) if parent.exists())).free
