"""A country's admin units, from geoBoundaries or from the Humanitarian Data Exchange."""

import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import geopandas as gpd
import shapely

from mapcube.io.boundaries.formats import read_features
from mapcube.io.providers.origins import Origin, Origins
from mapcube.messages import InputError, Message, Note, counted, listing
from mapcube.remote.job import FetchJob
from mapcube.remote.transfer import download

_Levels = dict[int, tuple[bytes, Origin]]  # by depth
# As in caf_admbnda_adm2_200k.shp and tha_admin3.shp. Lines (admbndl) and points (admbndp) have a level too.
_DEPTH = re.compile(r"(?i)^(?!.*admbnd[lp]).*_adm(?:in)?(\d)(?!\d)")


def fetch_boundaries(job: FetchJob, provider: str, deepest: int) -> None:
    """The levels from 1 to `deepest`, or as many of them as there are. All come from one edition, or none does."""
    origins, source = job.origins("boundaries"), job.sources[provider]
    url = source.url(job.country)
    asked = {"holds": "boundaries", "country": job.country, "catalogue": url, "deepest": deepest}
    held = [(name, origin) for name, origin in origins.files.items() if asked.items() <= origin.items()]
    if held and all(origins.of(name) for name, _ in held):
        return
    fetch_levels = _of_hdx if provider == "hdx" else _of_geoboundaries
    if not (levels := fetch_levels(job, origins, url, deepest)):
        raise InputError(f"{url}: has no polygons of levels 1 to {deepest}. Choose another source with --boundaries.")
    files = {
        _name(depth): (content, origin | asked | {"source": source.source, "depth": depth})
        for depth, (content, origin) in sorted(levels.items())
    }
    origins.keep(files, replacing=[name for name, origin in origins.files.items() if origin["catalogue"] != url])
    found = listing(
        Message("{units} at level {level}", units=counted(origin["units"], "unit"), level=origin["depth"])
        for _, origin in files.values()
    )
    remedy = Message("If these are not the programme's units, put its own boundaries in the folder.")
    job.notes.append(Note("{source} has {levels}.", source=source.source, levels=found, remedy=remedy))


def _name(depth: int) -> str:
    return f"adm{depth}.geojson"


@contextmanager
def _understanding(url: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError):
        raise InputError(
            f"{url}: the reply is not the catalogue that mapcube knows. Choose another source with --boundaries, or "
            "put your own in the folder."
        ) from None


def _of_geoboundaries(job: FetchJob, origins: Origins, url: str, deepest: int) -> _Levels:
    listed, levels = job.web.json(url), {}
    with _understanding(url):
        by_type = {entry["boundaryType"]: entry for entry in (listed if isinstance(listed, list) else [listed])}
        described = {
            depth: {
                "address": entry["gjDownloadURL"],
                "licence": entry["boundaryLicense"],
                "credit": f"{entry['boundarySource']} ({entry['boundaryYearRepresented']}); Runfola et al. 2020",
                "called": entry.get("boundaryCanonical", ""),
            }
            for depth in range(1, deepest + 1)
            if (entry := by_type.get(f"ADM{depth}"))
        }
    for done, (depth, origin) in enumerate(described.items()):
        job.progress("Boundaries", done, len(described))
        if (old := origins.of(_name(depth))) and old["address"] == origin["address"]:
            content, units = (origins.folder / _name(depth)).read_bytes(), old["units"]
        else:
            content, units = download(job.web, origin["address"], origins.scratch, _counted_features)
        levels[depth] = content, origin | {"units": units, "id": "shapeID", "label": "shapeName"}
    job.progress("Boundaries", len(described), len(described))
    return levels


def _counted_features(path: Path) -> tuple[bytes, int]:
    content = path.read_bytes()
    if not isinstance(parsed := json.loads(content), dict) or not parsed.get("features"):
        raise ValueError("no features")
    return content, len(parsed["features"])


def _of_hdx(job: FetchJob, origins: Origins, url: str, deepest: int) -> _Levels:
    """A zip has one level, and says which in its name, or has them all."""
    reply, levels = job.web.json(url), _Levels()
    with _understanding(url):
        about = reply["result"]
        terms = {"licence": about["license_title"], "credit": f"{about['dataset_source'].strip()}, through OCHA"}
        zips = {
            resource["url"]: int(named[1]) if (named := _DEPTH.match(resource["name"])) else None
            for resource in about["resources"]
            if resource["format"].upper() == "SHP" and not re.search("(?i)admbnd[lp]", resource["name"])
        }
    wanted = [address for address, depth in zips.items() if depth is None or 1 <= depth <= deepest]
    for done, address in enumerate(wanted):
        job.progress("Boundaries", done, len(wanted))
        found = download(job.web, address, origins.scratch, partial(_levels_in_zip, deepest), ".zip")
        levels = {
            depth: (content, origin | terms | {"address": address}) for depth, (content, origin) in found.items()
        } | levels
    job.progress("Boundaries", len(wanted), len(wanted))
    return levels


def _levels_in_zip(deepest: int, path: Path) -> _Levels:
    levels: _Levels = {}
    try:
        with zipfile.ZipFile(path) as archive:
            layers = [Path(name).stem for name in archive.namelist() if re.fullmatch(r"(?i)(?!__MAC).*\.shp", name)]
    except zipfile.BadZipFile as error:
        raise ValueError(error) from error
    for layer in sorted(layers, key=len):  # a longer name is a variant, such as one with edges matched to neighbours
        depth = int(named[1]) if (named := _DEPTH.match(layer)) else 0
        if not 1 <= depth <= deepest or depth in levels:
            continue
        features = read_features(str(path), layer, [], geometry=True)
        columns = {str(column).lower(): column for column in features.table}
        names = (f"adm{depth}_{ending}" for ending in ("name", "en", "fr", "pt", "es"))
        keys = {
            "id": columns.get(f"adm{depth}_pcode"),
            "label": next(filter(None, map(columns.get, names)), None),
            "parent": columns.get(f"adm{depth - 1}_pcode") if depth > 1 else None,
        }
        if (shapely.get_dimensions(features.shapes) == 2).any():
            units = gpd.GeoDataFrame(features.table, geometry=features.shapes, crs=features.crs or 4326).to_crs(4326)
            levels[depth] = units.to_json(drop_id=True, default=str).encode(), keys | {"units": len(units)}
    return levels
