"""Finding the column names among title rows, and joining a header of several rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from mapcube.io.tables.cells import is_number
from mapcube.io.tables.periods import parse_period
from mapcube.io.tables.spelling import Cell, cell_text, column_key

Rows = Sequence[Sequence[Cell]]

SAMPLED_ROWS = 120
_DEEPEST_HEADER = 4


@dataclass(frozen=True)
class Heading:
    """A column's name, and the rows and lines of the header that it was joined from."""

    name: str
    parts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Header:
    start: int
    stop: int
    headings: list[Heading]
    found: int  # how many of the expected names it holds


def find_columns(headings: Sequence[Heading], name: str) -> list[int]:
    """Where the name is: as spelt, or else ignoring case, accents and spaces, or else as part of a header."""
    key = column_key(name)
    numbered = [(index, heading) for index, heading in enumerate(headings) if heading.name]
    return (
        [index for index, heading in numbered if heading.name == name]
        or [index for index, heading in numbered if column_key(heading.name) == key]
        or [index for index, heading in numbered if key in map(column_key, heading.parts)]
    )


def find_header(rows: Rows, expect: Sequence[str], header_row: int | None = None) -> Header | None:
    """The first header that holds most of the expected names and is as wide as the data."""
    if header_row is not None:
        usable = 1 <= header_row <= len(rows) and _extent(rows[header_row - 1])
        return _header_at(rows, header_row - 1, expect) if usable else None
    extents = [_extent(row) for row in rows[:SAMPLED_ROWS]]
    wide = Counter(extent for extent in extents if extent > 1)
    width = max(wide, key=lambda extent: (wide[extent], extent), default=1)
    best, best_rank = None, (-1, False)
    for start in (index for index, extent in enumerate(extents) if extent):
        header = _header_at(rows, start, expect)
        named = sum(bool(heading.name) for heading in header.headings)
        rank = header.found, len(header.headings) >= width and named >= min(2, width)
        if rank > best_rank:
            best, best_rank = header, rank
        if rank == (len(expect), True) or (best_rank[1] and start > 40):
            break
    return best


def _header_at(rows: Rows, start: int, expect: Sequence[str]) -> Header:
    stop = start + 1
    while stop < min(len(rows), start + _DEEPEST_HEADER) and _subdivides(rows[stop - 1], rows[stop]):
        stop += 1
    headings = _join(rows[start:stop])
    keys = {column_key(name) for heading in headings for name in (heading.name, *heading.parts)}
    return Header(start, stop, headings, sum(column_key(name) in keys for name in expect))


def _subdivides(upper: Sequence[Cell], lower: Sequence[Cell]) -> bool:
    """Whether the lower row splits a heading of the upper one, as Lower, Point and Upper do under Cases."""
    pairs = list(zip_longest(map(cell_text, upper), map(cell_text, lower), fillvalue=""))
    above, below = [top for top, _ in pairs if top], [bottom for _, bottom in pairs if bottom]
    if not above or any(is_number(text) and not parse_period(text) for text in below):
        return False
    first = next(index for index, (top, _) in enumerate(pairs) if top)
    spans = any(bottom and (not top or above.count(top) > 1) for top, bottom in pairs[first + 1 :])
    if len(above) == 1 and not any(top for top, _ in pairs[1:]):
        return False  # a title
    # Otherwise "Updated, June" above a whole header would pass for its first row.
    interlocks = any(top and not bottom for top, bottom in pairs) or any(bottom for _, bottom in pairs[:first])
    repeats = len(set(below)) < len(below) or len(set(above)) < len(above)
    return spans and (interlocks or repeats)


def _join(rows: Rows) -> list[Heading]:
    """One heading per column. A heading reaches right over the empty cells that have a subheading."""
    headings = []
    left = [""] * len(rows)
    for index in range(max(map(_extent, rows))):
        cells = [row[index] if index < len(row) else "" for row in rows]
        texts = [cell_text(cell) for cell in cells]
        top = next((depth for depth, text in enumerate(texts) if text), 0)
        left = left[:top] + texts[top:]
        parts = list(dict.fromkeys(text for text in left if text))
        lines = [line for cell in cells if isinstance(cell, str) for line in cell.splitlines() if line.strip()]
        headings.append(Heading(" ".join(parts), tuple(dict.fromkeys(parts + lines))))
    return headings


def _extent(row: Sequence[Cell]) -> int:
    return next((index + 1 for index in reversed(range(len(row))) if cell_text(row[index])), 0)
