"""The boundary reader: files of polygons in, one tidy row for each administrative unit out."""

import difflib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from mapcube.geo import polygons
from mapcube.geo.crs import resolve_crs
from mapcube.geo.grid import Grid
from mapcube.geo.linework import union
from mapcube.geo.threads import COMPUTING, each
from mapcube.io.boundaries.formats import Layer, is_boundary_file, read_features
from mapcube.io.files import expand, file_name, short_name
from mapcube.io.limits import check_features
from mapcube.messages import InputError, Message, Note, Notes, counted, listing, noted, routine
from mapcube.quantities.settings import SomeTexts


@dataclass
class Opened:
    """What the levels of one run share. Read the finest first: coarser ones of the same features are made from it."""

    files: dict[tuple[str, str | None], Layer] = field(default_factory=dict)  # by path and layer
    # By choice of features: each one's unit, and the units' shapes without their overlaps.
    separated: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)


@dataclass(frozen=True)
class BoundarySource:
    path: str  # a glob stands for boundaries that are split over files
    id: str
    """The column that identifies a unit; features that share an id are dissolved into one. Ids are text: the number
    12.0 is `12`, while `0012` and `NA` stay as written. A GeoJSON feature's own `id` counts as a column."""
    label: str | None = None
    """The column of names. By default a unit is named by its id."""
    parent: str | None = None  # the column with the id of the unit one level up
    layer: str | None = None
    """Needed when a GeoPackage, TopoJSON file or zip has several."""
    crs: str | None = None
    """For a file with none, or for GeoJSON that is not in degrees."""
    where: Mapping[str, SomeTexts] = field(default_factory=dict)
    """Keeps the features whose column holds one of some values: `{ ADM0_A3 = ["MDG", "COM"] }`. A value that no
    feature has is an error."""


def read_attributes(path: str, layer: str | None, notes: Notes) -> pd.DataFrame:
    """The attribute table, with a row for each feature and no geometry."""
    tables = [read_features(file, layer, notes, geometry=False).table for file in _files(path, notes)]
    return pd.concat(tables, ignore_index=True).infer_objects()


def read_boundaries(
    source: BoundarySource, grid: Grid, notes: Notes, *, separate: bool = True, opened: Opened | None = None
) -> gpd.GeoDataFrame:
    """`unit_id`, `name`, `parent_id` and `geometry` of each unit, in order of first appearance.

    The polygons are valid, in the grid's coordinates, and if `separate` do not overlap. Such units share out the
    people, so one with no shape is an error; any other is left out.
    """
    what = short_name(source.path)
    found: Notes = []
    repairs: polygons.Repairs = {}
    files, opened = {}, opened or Opened()
    for path in _files(source.path, found):
        if (path, source.layer) not in opened.files:
            opened.files[path, source.layer] = read_features(path, source.layer, found, geometry=True)
        files[path] = opened.files[path, source.layer]
    check_features(sum(len(features.table) for features in files.values()), source.path)
    parts = [
        _placed(path, files[path], kept, source, grid, found, repairs)
        for path, kept in _selected(files, source, found).items()
    ]
    _note_doubtful_ids(parts, source, found)
    rows = pd.concat(parts, ignore_index=True)

    rows = rows if separate else _with_area(rows, what, found)
    unit = pd.factorize(rows["unit_id"])[0]
    choice = repr((source.path, source.layer, source.crs, source.where, grid))
    finer = _finer_parts(unit, *opened.separated[choice]) if separate and choice in opened.separated else None
    units = _dissolved(rows, source, found)
    units["geometry"] = each(union, finer or _grouped(rows["geometry"].to_numpy(), unit), COMPUTING)
    _note_namesakes(rows, units, source, found)
    ids, shapes = list(units["unit_id"]), units.pop("geometry").to_numpy()
    polygons.require_area(shapes, ids, what)
    polygons.report_repairs(repairs, what, found)
    if separate:
        shapes = shapes if finer else polygons.remove_overlaps(shapes, ids, what, found)
        opened.separated[choice] = unit, shapes
    notes.extend(dict.fromkeys(found))
    return gpd.GeoDataFrame(units, geometry=shapes, crs=grid.crs)


def _grouped(shapes: np.ndarray, unit: np.ndarray) -> list[np.ndarray]:
    return np.split(shapes[np.argsort(unit, kind="stable")], np.cumsum(np.bincount(unit))[:-1])


def _finer_parts(unit: np.ndarray, finer: np.ndarray, shapes: np.ndarray) -> list[np.ndarray] | None:
    """The shapes of each unit's finer units, unless one of those has features in two units."""
    above = np.empty(len(shapes), int)
    above[finer] = unit
    return _grouped(shapes, above) if (above[finer] == unit).all() else None


def _files(pattern: str, notes: Notes) -> list[str]:
    """The files of a pattern, less the sidecars and read-me files that a broad one also matches."""
    paths = expand(pattern)
    if len(paths) == 1:
        return paths
    chosen = [path for path in paths if is_boundary_file(path)] or paths
    stems = {path.rpartition(".")[0] for path in chosen}
    if others := [file_name(path) for path in paths if path.rpartition(".")[0] not in stems]:
        note = routine("files with no boundaries were skipped ({files}).", files=listing(others))
        notes.append(note.about(short_name(pattern)))
    return chosen


def _selected(files: dict[str, Layer], source: BoundarySource, notes: Notes) -> dict[str, np.ndarray]:
    """The numbers of the rows that have attributes and meet `where`, for each file that has any."""
    what = short_name(source.path)
    tables = {path: features.table for path, features in files.items() if len(features.table)}
    if not tables:
        raise InputError(f"{source.path}: holds no features. Point `path` at a file of polygons.")
    if empty := [file_name(path) for path in files if path not in tables]:
        notes.append(routine("{file}: files with no features were skipped ({files}).", file=what, files=listing(empty)))
    keep = {path: _described(table, source.id, path, notes) for path, table in tables.items()}
    total = sum(int(mask.sum()) for mask in keep.values())
    for column, values in source.where.items():
        wanted = {attribute_text(value) or "" for value in ([values] if isinstance(values, str) else values)}
        held = {path: _column(table, column, "where", path).fillna("") for path, table in tables.items()}
        _require_values(wanted, set().union(*held.values()), column, source.path)
        for path in tables:
            keep[path] &= held[path].isin(wanted).to_numpy()
    kept = sum(int(mask.sum()) for mask in keep.values())
    if not kept:
        raise InputError(f"{source.path}: no feature meets every condition of `where`. Loosen it.")
    if kept < total:
        note = routine("`where` kept {kept:,} of {total}.", kept=kept, total=counted(total, "feature"))
        notes.append(note.about(what))
    return {path: np.flatnonzero(mask) for path, mask in keep.items() if mask.any()}


def _described(table: pd.DataFrame, id_column: str, path: str, notes: Notes) -> np.ndarray:
    """False for a stray shape with no attribute at all, as opposed to a unit that lacks its id."""
    blank = _column(table, id_column, "id", path).isna().to_numpy(copy=True)
    blank[blank] = [not any(map(attribute_text, row)) for row in table[blank].to_numpy()]
    if len(table.columns) < 2 or blank.all():
        blank[:] = False
    if blank.any():
        some, which = counted(blank.sum(), "feature"), listing(np.flatnonzero(blank) + 1)
        note = routine("dropped {some} with every attribute empty (counting from 1: {which}).", some=some, which=which)
        notes.append(note.about(file_name(path)))
    return ~blank


def _require_values(wanted: set[str], present: set[str], column: str, path: str) -> None:
    if absent := sorted(wanted - present):
        by_lower = {value.lower(): value for value in sorted(present)}
        near = [by_lower[match] for value in absent for match in difflib.get_close_matches(value.lower(), by_lower)]
        raise InputError(
            f"{path}: no feature has {column} = {listing(map(repr, absent))}. Correct `where`: the column "
            f"holds values such as {listing(dict.fromkeys(near or sorted(present)))}."
        )


def _placed(
    path: str,
    features: Layer,
    kept: np.ndarray,
    source: BoundarySource,
    grid: Grid,
    notes: Notes,
    repairs: polygons.Repairs,
) -> pd.DataFrame:
    """The kept features of one file, in the grid's coordinates."""
    table, shapes = features.table.iloc[kept], features.shapes[kept]
    settings = {"unit_id": "id", "name": "label", "parent_id": "parent"}
    rows = pd.DataFrame(index=table.index)
    for name, key in settings.items():
        column = getattr(source, key)
        rows[name] = None if column is None else _column(table, column, key, path)
    if (missing := rows["unit_id"].isna().to_numpy()).any():
        raise InputError(
            f"{path}: column {source.id} is empty in {counted(int(missing.sum()), 'feature')} "
            f"(counting from 1: {listing(kept[missing] + 1)}). Fill it in, set `id` to another column, "
            "or leave them out with `where`."
        )
    ids = list(rows["unit_id"])
    crs = resolve_crs(features.crs, source.crs, polygons.extent(shapes, ids, path), short_name(source.path), notes)
    rows["geometry"] = polygons.onto_grid(shapes, ids, crs, grid, path, repairs)
    return rows


def _with_area(rows: pd.DataFrame, what: str, notes: Notes) -> pd.DataFrame:
    """Without the units that have no shape. A table that names one then has a row that matches no unit."""
    ids, empty = rows["unit_id"], shapely.is_empty(rows["geometry"].to_numpy())
    kept = ids.isin(ids[~empty])
    if not kept.any():
        return rows
    if len(bare := ids[~kept].unique()):
        units, which = counted(len(bare), "unit"), listing(bare)
        said = Message("left out {units} whose geometry is empty or has no area ({ids}).", units=units, ids=which)
        notes.append(noted(said, remedy=Message("Give a polygon to any that is a real place.")).about(what))
    return rows[kept].reset_index(drop=True)


def _note_namesakes(rows: pd.DataFrame, units: pd.DataFrame, source: BoundarySource, notes: Notes) -> None:
    united = dict(zip(units["unit_id"], units["geometry"], strict=True))
    if namesakes := polygons.scattered(rows["geometry"].to_numpy(), rows["unit_id"].to_numpy(), united):
        note = Note(
            "features that share a {id} became one unit, though other units lie between them ({ids}).",
            id=source.id,
            ids=listing(namesakes),
            remedy=Message("If they are different places, set `id` to a column that tells them apart."),
        )
        notes.append(note.about(short_name(source.path)))


def _note_doubtful_ids(files: list[pd.DataFrame], source: BoundarySource, notes: Notes) -> None:
    """Features that share an id by accident would become one unit unseen."""
    what, ids = short_name(source.path), [rows["unit_id"] for rows in files]
    by_file, every = pd.concat([of_file.drop_duplicates() for of_file in ids]), pd.concat(ids)
    if len(split := by_file[by_file.duplicated()].unique()):
        note = Note(
            "joined {units} from several files ({ids}); if each file numbers {id} afresh, set `id` to another column.",
            units=counted(len(split), "unit"),
            ids=listing(split),
            id=source.id,
        )
        notes.append(note.about(what))
    for unit, features in every[every.duplicated(keep=False)].value_counts().items():
        if re.fullmatch("-9+", str(unit)):
            note = Note(
                "{features} with {id} = {unit}, which usually means no id, became one unit; "
                "fill it in, or set `id` to another column.",
                features=counted(features, "feature"),
                id=source.id,
                unit=unit,
            )
            notes.append(note.about(what))


def _dissolved(rows: pd.DataFrame, source: BoundarySource, notes: Notes) -> pd.DataFrame:
    what = short_name(source.path)
    groups = rows.groupby("unit_id", sort=False)
    variety = groups[["name", "parent_id"]].nunique()
    if len(torn := variety.index[variety["parent_id"] > 1]):
        raise InputError(
            f"{source.path}: features that share a {source.id} differ in {source.parent} "
            f"({listing(torn)}). Set `id` to a column that is unique across parents, or correct the parents."
        )
    if len(renamed := variety.index[variety["name"] > 1]):
        note = Note(
            "features with different names were merged into {units}, as they share a {id} ({ids}); "
            "the first name was kept.",
            units=counted(len(renamed), "unit"),
            id=source.id,
            ids=listing(renamed),
        )
        notes.append(note.about(what))
    units = groups[["name", "parent_id"]].first().reset_index()
    for column, name, fate in (
        (source.label, "name", Message("each is named by its id")),
        (source.parent, "parent_id", Message("each has no parent id")),
    ):
        if column and len(blank := units["unit_id"][units[name].isna()]):
            some, ids = counted(len(blank), "unit"), listing(blank)
            note = Note("{column} is empty for {units} ({ids}); {fate}.", column=column, units=some, ids=ids, fate=fate)
            notes.append(note.about(what))
    return pd.DataFrame(
        {
            "unit_id": units["unit_id"].astype(str),
            "name": units["name"].fillna(units["unit_id"]).astype(str),
            "parent_id": pd.Series([attribute_text(parent) for parent in units["parent_id"]], dtype=object),
        }
    )


def _column(table: pd.DataFrame, name: str, key: str, path: str) -> pd.Series:
    """A column as text, found whatever its case and stray spaces."""
    alike = [column for column in table if _folded(column) == _folded(name)]
    if not alike:
        raise InputError(
            f"{path}: there is no column {name!r}. Set `{key}` to one of those present: "
            f"{listing(table.columns, 200) or 'there are none'}."
        )
    if len(alike) > 1 and (table[alike].notna().sum(axis=1) > 1).any():
        if name not in alike:
            raise InputError(f"{path}: {name!r} could be {listing(map(repr, alike))}. Spell `{key}` exactly.")
        alike = [name]
    # GeoJSON features may each spell a key in their own way.
    spellings = [[attribute_text(value) for value in table[column]] for column in alike]
    values = [next(filter(None, row), None) for row in zip(*spellings, strict=True)]
    return pd.Series(values, index=table.index, dtype=object)


def _folded(name: object) -> str:
    return " ".join((attribute_text(name) or "").casefold().split())


def attribute_text(value: object) -> str | None:
    """An attribute as an id or a name; None if it is empty.

    >>> [attribute_text(value) for value in (12.0, " 0012 ", "NA", "", float("nan"))]
    ['12', '0012', 'NA', None, None]
    """
    if pd.isna(value) is True:
        return None
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).replace("\ufeff", "").replace("\u200b", "").strip() or None
