"""Deciding which coordinate reference system (CRS) an input is in, and moving between two."""

from collections.abc import Sequence
from functools import lru_cache

from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from mapcube.messages import InputError, Message, Note, Notes, routine

_EXAMPLE = 'such as crs = "EPSG:32738"'


def resolve_crs(declared: str | None, given: str | None, bounds: Sequence[float], what: str, notes: Notes) -> str:
    """The CRS of an input: its own, else the `crs` setting, else EPSG:4326 if the bounds allow."""
    of_file = _canonical(declared) if declared else None
    setting = _canonical(given) if given else None
    if given and not setting:
        raise InputError(f"{what}: crs = {given!r} is not a known CRS. Give an EPSG code, {_EXAMPLE}.")
    if of_file and _could_hold(of_file, bounds):
        if setting and setting != of_file:
            notes.append(
                Note(
                    "{file}: crs = {given!r} was ignored, as the file declares {declared}.",
                    file=what,
                    given=given,
                    declared=parse_crs(of_file).name,
                    remedy=Message("Remove `crs`, or correct the file if its own is wrong."),
                )
            )
        return of_file
    if _could_hold(setting or "EPSG:4326", bounds):
        if not setting:
            notes.append(
                routine("{file}: no CRS is declared; the coordinates were taken as degrees (EPSG:4326).", file=what)
            )
        return setting or "EPSG:4326"
    west, south, east, north = bounds
    raise InputError(
        f"{what}: its coordinates (x {west:.8g} to {east:.8g}, y {south:.8g} to {north:.8g}) are not "
        f"longitude and latitude, and no projection is declared. Set `crs` to theirs, {_EXAMPLE}."
    )


@lru_cache(maxsize=64)
def parse_crs(text: str) -> CRS:
    return CRS.from_user_input(text)


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> Transformer:
    """Takes and gives (x, y), whatever the official order of the axes."""
    try:
        return Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    except ProjError as error:
        raise InputError(
            f"Coordinates cannot be converted from {parse_crs(source).name} to {parse_crs(target).name} "
            f"({error}). Check the CRS of the inputs and of the grid."
        ) from error


def central_meridian(text: str) -> float:
    """The longitude about which a projection is drawn; it tears, if at all, 180 degrees from there."""
    crs = parse_crs(text)
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    parameters = operation.params if operation else []
    return next((float(parameter.value) for parameter in parameters if parameter.name.startswith("Longitude of")), 0.0)


@lru_cache(maxsize=64)
def _canonical(text: str) -> str | None:
    """An EPSG code where there is one, else WKT; None for what places nothing on the Earth."""
    try:
        crs = parse_crs(text).to_2d()
    except CRSError:
        return None
    if not (crs.is_geographic or crs.is_projected):
        return None
    unbound = crs.source_crs if crs.is_bound and crs.source_crs else crs
    if unbound.equals("EPSG:4326", ignore_axis_order=True):
        return "EPSG:4326"
    code = crs.to_epsg()
    return f"EPSG:{code}" if code else crs.to_wkt()


def _could_hold(crs: str, bounds: Sequence[float]) -> bool:
    west, south, east, north = bounds
    # A global raster with cell centres on the poles overhangs them by half a cell.
    in_degrees = west >= -363 and east <= 363 and south >= -93 and north <= 93
    return in_degrees or not parse_crs(crs).is_geographic
