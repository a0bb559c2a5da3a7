"""Values that look like codes for "no data" though nothing declares them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mapcube.geo.grid import Grid
from mapcube.io.files import short_name
from mapcube.io.rasters.reader import Raster
from mapcube.messages import Message, Note, Notes, listing

_MOST_CODES, _FEWEST_VALUES, _FEWEST_REPEATS = 6, 10, 3
_CODE_AMONG_COUNTS = re.compile(r"9{3,}|255|32767")  # any other large count may be a town


def note_fill_codes(raster: Raster, places: Sequence[tuple[Grid, np.ndarray]]) -> Notes:
    """Looks at these pixels of these grids in the first layer, without the blur of resampling."""
    first = raster.mosaics[0]
    first = replace(first, pieces=tuple(replace(piece, bands=piece.bands[:1]) for piece in first.pieces))
    plain = replace(raster, source=replace(raster.source, resampling="nearest"), mosaics=(first,))
    values = np.concatenate([plain.read(grid)[0].ravel()[pixels] for grid, pixels in places])
    values, band = values[np.isfinite(values)], raster.band
    if band.has_classes or not len(codes := _outliers(values)):
        return []
    stored = (codes.astype(float) - band.offset) / band.scale
    names = [f"{code:.0f}" for code in np.round(stored) + 0.0]
    is_count = raster.source.resampling == "sum"
    if np.abs(stored - np.round(stored)).max() > 0.01 or (
        is_count and not any(map(_CODE_AMONG_COUNTS.fullmatch, names))
    ):
        return []
    coded = np.isin(values, codes)
    return [
        Note(
            "{file}: {part:.1%} of its values are stored as {codes}, far from the rest ({low} to {high}), and "
            "were used as they are.",
            file=short_name(raster.source.path),
            part=coded.mean(),
            codes=listing(names),
            low=f"{values[~coded].min():.6g}",  # as text, like the codes: they may need an exponent
            high=f"{values[~coded].max():.6g}",
            remedy=Message("If that means no data, set nodata = {code}.", code=names[0]),
        )
    ]


def _outliers(values: np.ndarray) -> np.ndarray:
    """A few repeated values, further from all the others than those are from each other."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) > _FEWEST_VALUES:
        gaps = np.diff(distinct)
        cut = int(gaps.argmax()) + 1
        below, above = slice(cut), slice(cut, None)
        few, rest = (below, above) if 2 * cut < len(distinct) else (above, below)
        is_apart = gaps.max() > np.ptp(distinct[rest]) and len(distinct[rest]) >= _FEWEST_VALUES
        if is_apart and len(distinct[few]) <= _MOST_CODES and counts[few].max() >= _FEWEST_REPEATS:
            return distinct[few][np.argsort(-counts[few], kind="stable")]
    return distinct[:0]
