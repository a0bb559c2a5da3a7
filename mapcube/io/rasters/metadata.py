"""What a file says of its values, in CF's attributes or in the tags that GDAL copies from them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mapcube.io.rasters.file import ANY_VALUE, Band, RasterFile
from mapcube.messages import Message, Note, Notes

_FILLS = ("_fillvalue", "missing_value", "nodata", "nodata_value", "fill_value")
_NO_VALUE = re.compile(r"fill(_?value)?|missing(_?(data|value))?|no_?data", re.IGNORECASE)
_PER_KM2 = {r"km|kilomet(?:er|re)s?": 1.0, r"m|met(?:er|re)s?": 1e6}
_SAMPLE = 256  # cells a side


def described_band(attributes: Mapping[str, Any], dtype: np.dtype, unsigned: bool = False) -> Band:
    """A band with no name or date. `unsigned` integers are stored as signed ones, and so are their attributes."""
    said = {str(key).lower(): value for key, value in attributes.items()}

    def stored(key: str) -> list[float]:
        return [
            number % 256**dtype.itemsize if unsigned and number < 0 else number for number in _numbers(said.get(key))
        ]

    scale, offset = (_numbers(said.get("scale_factor")) or [1.0])[0], (_numbers(said.get("add_offset")) or [0.0])[0]
    flags = dict(zip(stored("flag_values"), str(said.get("flag_meanings", "")).split(), strict=False))
    fills = [fill for key in _FILLS for fill in stored(key)]
    fills += [code for code, meaning in flags.items() if _NO_VALUE.fullmatch(meaning)]
    valid = stored("valid_range")
    if len(valid) != 2:
        valid = [(stored(key) or [end])[0] for key, end in zip(("valid_min", "valid_max"), ANY_VALUE, strict=True)]
    limits = [np.asarray(said[key]) for key in ("valid_range", "valid_min", "valid_max") if key in said]
    # A range in decimals on packed integers is in the unpacked units, unless only the packed ones fit its size.
    if dtype.kind in "iu" and scale and any(limit.dtype.kind == "f" for limit in limits):
        unpacked = np.sort(np.round((np.array(valid) - offset) / scale))
        if np.abs(unpacked[np.isfinite(unpacked)]).max(initial=0) < 256**dtype.itemsize:
            valid = unpacked.tolist()
    return Band(
        "",
        None,
        scale,
        offset,
        tuple(fills),
        valid=(valid[0], valid[1]) if valid[0] < valid[1] else ANY_VALUE,
        units=str(said.get("units", said.get("unit", ""))).strip(),
        has_classes=sum(valid[0] <= code <= valid[1] and code not in fills for code in flags) > 2,
    )


def _numbers(value: Any) -> list[float]:
    """An attribute, or a tag such as "{0,100}". Nothing if it is absent or is words."""
    with suppress(ValueError, TypeError):
        parts = re.findall(r"[^\s,;{}\[\]()]+", value) if isinstance(value, str) else np.ravel(value)
        return [float(part) for part in parts]
    return []


def without_stale_range(file: RasterFile, what: str, notes: Notes) -> RasterFile:
    """Programs that unpack values, or change their units, often keep the old range, which would hide them all."""
    low, high = file.bands[0].valid
    if (low, high) == ANY_VALUE:
        return file
    unlimited = replace(file, bands=tuple(replace(band, valid=ANY_VALUE) for band in file.bands))
    middle = (slice(max((size - _SAMPLE) // 2, 0), min((size + _SAMPLE) // 2, size)) for size in file.grid.shape)
    rows, columns = middle
    values = unlimited.read([0], rows, columns, None)[0]
    is_varied = len(np.unique(values[np.isfinite(values)])) > 10  # as a sea of fill codes is not
    if not is_varied or np.isfinite(file.read([0], rows, columns, None)[0]).any():
        return file
    notes.append(
        Note(
            "{file}: its values lie outside the valid range that it declares ({limits}), so the range was ignored.",
            file=what,
            limits=f"{low:g}, {high:g}",  # as the file has them, which may need an exponent
            remedy=Message("Check the values, and set `nodata` if one of them means no data."),
        )
    )
    return unlimited


def density_factor(units: str) -> float | None:
    """What turns a density in these units into one per km2; 0 for a count, and None if they say neither.

    >>> [density_factor(units) for units in ("persons per square kilometer", "km-2", "people/ha", "Persons", "1")]
    [1.0, 1.0, 100.0, 0.0, None]
    """
    text = units.lower().replace("²", "2").replace("_", " ")
    if re.search(r"(per |/ ?)(ha|hectare)\b|\bha\W*-1", text):
        return 100.0
    for length, factor in _PER_KM2.items():
        squared = rf"(sq(uare)?\W*(?:{length})|(?:{length})\W*(2|sq(uared?)?))"
        if re.search(rf"(per |/ ?){squared}\b|\b(?:{length})[\^* ]*-2", text):
            return factor
    is_count = re.fullmatch(
        r"(number of )?(persons?|people|inhabitants|count)( ?(per|/) ?(pixel|(grid.?)?cell))?", text
    )
    return 0.0 if is_count else None
