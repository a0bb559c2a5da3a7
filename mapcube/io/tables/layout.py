"""From the rows of a text file or sheet to a table's body: no titles, empty rows or footnotes."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mapcube.io.limits import check_cells
from mapcube.io.tables.cells import is_number
from mapcube.io.tables.header import SAMPLED_ROWS, Header, Heading, find_header
from mapcube.io.tables.spelling import Cell, cell_text
from mapcube.messages import InputError, Message, Notes, counted, listing, noted, routine

_LABELLED_NOTE = re.compile(r"(data )?(sources?|notes?|notas?|fontes?|fuentes?|nb)\s*:", re.IGNORECASE)
_WORDS_IN_A_SENTENCE = 8


@dataclass(frozen=True)
class Body:
    """The data of one file or sheet."""

    file: str
    headings: list[Heading]
    cells: np.ndarray  # (rows, columns) of Cell, "" where empty
    rows: np.ndarray  # as the user's spreadsheet numbers them
    separator: str | None = None


class _Trimmed(dict[Cell, Cell]):
    """One copy of each distinct cell, which keeps millions of rows small."""

    def __missing__(self, cell: Cell) -> Cell:
        self[cell] = trimmed = cell.strip() if isinstance(cell, str) else cell
        return trimmed


class CellGrid:
    """Rows of any lengths as a rectangle of trimmed cells."""

    def __init__(self, rows: Iterable[Sequence[Cell]], file: str) -> None:
        flat: list[Cell] = []
        lengths, trim = [], _Trimmed().__getitem__
        try:
            for row in rows:
                lengths.append(len(row))
                flat.extend(map(trim, row))
        except csv.Error:
            raise InputError(
                f'{file}, row {len(lengths) + 1}: a quotation mark (") is not closed where its cell ends; '
                "close or remove it, or set separator"
            ) from None
        self.lengths, width = np.array(lengths, dtype=np.int64), max(lengths, default=0)
        check_cells(len(lengths) * width, file)
        self.cells = np.full((len(lengths), width), "", dtype=object)
        self.cells[np.arange(width) < self.lengths[:, None]] = np.fromiter(flat, dtype=object, count=len(flat))


def find_body(
    grid: CellGrid, file: str, expect: Sequence[str], header_row: int | None, separator: str | None, notes: Notes
) -> Body:
    rows = grid.cells
    header = find_header(rows[: (header_row or 0) + 2 * SAMPLED_ROWS].tolist(), expect, header_row)
    if header is None:
        cause = "is empty" if header_row is None else f"has no names in row {header_row}; correct header_row"
        raise InputError(f"{file}: {cause}")
    if header_row is None and (titles := sum(any(map(cell_text, row)) for row in rows[: header.start])):
        some, row = counted(titles, "row"), header.start + 1
        notes.append(routine("{file}: skipped {rows} above the header in row {row}.", file=file, rows=some, row=row))
    filled = rows != ""
    _refuse_unsplit_rows(rows, filled, header, file)
    stop = _footnotes_start(rows, header.stop)
    if footnotes := sum(any(map(cell_text, row)) for row in rows[stop:]):
        some, row = counted(footnotes, "row"), stop + 1
        notes.append(routine("{file}: skipped {rows} of footnotes, from row {row}.", file=file, rows=some, row=row))
    cells = rows[header.stop : stop]
    numbers = np.arange(header.stop, stop) + 1
    repeated = _repeats_header(cells, rows[header.start : header.stop])
    if repeated.any():
        where = listing(numbers[repeated])
        notes.append(routine("{file}: skipped a further header in row {row}.", file=file, row=where))
    if not (keep := filled[header.stop : stop].any(axis=1) & ~repeated).all():
        cells, numbers = cells[keep], numbers[keep]
    if separator:
        _check_widths(grid.lengths, header, cells, numbers, file, separator, notes)
    headings = header.headings + [Heading("")] * (cells.shape[1] - len(header.headings))
    used = [index for index, heading in enumerate(headings) if heading.name or (cells[:, index] != "").any()]
    named = [headings[index] if headings[index].name else Heading(f"column {index + 1}") for index in used]
    return Body(file, named, cells if len(used) == len(headings) else cells[:, used], numbers, separator)


def _refuse_unsplit_rows(rows: np.ndarray, filled: np.ndarray, header: Header, file: str) -> None:
    """A row that was pasted with another separator is one cell, and would be skipped as a remark."""
    width = len(header.headings)
    lone = header.stop + np.flatnonzero(~filled[header.stop :, 1:].any(axis=1))
    unsplit = [index for index in lone if width > 1 and _holds_a_row(str(rows[index][0]).strip(), width)]
    if unsplit:
        raise InputError(
            f"{file}, row {listing(index + 1 for index in unsplit)}: a whole row stands in one cell "
            f"({str(rows[unsplit[0]][0])[:60]!r}); separate its cells as the header's are, or remove it"
        )


def _holds_a_row(text: str, width: int) -> bool:
    """A sentence has a space after each comma or semicolon."""
    splits = (re.split(mark, text) for mark in ("\t", ";(?! )", ",(?! )", r"\|"))
    return not _LABELLED_NOTE.match(text) and any(
        len(cells) == width and any(is_number(cell.strip('"')) for cell in cells[1:]) for cells in splits
    )


def _footnotes_start(rows: np.ndarray, first: int) -> int:
    """The index of the first note in the lone cells that end the table. A unit with no values is no note."""
    start = len(rows)
    for index in reversed(range(first, len(rows))):
        filled = [text for text in map(cell_text, rows[index]) if text]
        if filled and _is_note(filled):
            start = index
        elif len(filled) > 1:
            break
    return start


def _is_note(filled: list[str]) -> bool:
    if _LABELLED_NOTE.match(filled[0]):
        return True
    is_prose = filled[0][0] in "*†‡#" or len(filled[0].split()) >= _WORDS_IN_A_SENTENCE
    return is_prose and (len(filled) == 1 or (filled[0][0] in "*†‡#" and not any(map(is_number, filled))))


def _repeats_header(cells: np.ndarray, header_rows: np.ndarray) -> np.ndarray:
    """The header again, as where files were joined end to end, or a row of HXL tags under it."""
    repeats = np.zeros(len(cells), dtype=bool)
    for row in header_rows:
        suspects = np.flatnonzero(cells[:, -1] == row[-1])
        repeats[suspects] |= (cells[suspects] == row).all(axis=1)
    if len(cells) and len(tags := [cell for cell in cells[0] if cell != ""]) > 1:
        repeats[0] |= all(re.match("#[a-z]", str(tag)) for tag in tags)
    return repeats


def _check_widths(
    all_lengths: np.ndarray,
    header: Header,
    cells: np.ndarray,
    numbers: np.ndarray,
    file: str,
    separator: str,
    notes: Notes,
) -> None:
    """A separator too many or too few moves numbers into the wrong column."""
    width = len(header.headings)
    lengths = all_lengths[numbers - 1]
    long = (cells[:, width:] != "").any(axis=1)
    if separator == "," and len(lengths):
        # An empty last cell hides the overflow of an unquoted 1,234.
        for index in np.flatnonzero(lengths > max(all_lengths[header.start], lengths.min())):
            long[index] |= _has_split_number(cells[index])
    short = (lengths < width) & (lengths > 1)
    uneven = long | short if separator == " " else long
    if uneven.any():
        raise InputError(
            f"{file}, row {listing(numbers[uneven])}: the cells do not fit the {counted(width, 'column')} of "
            f"the header in row {header.start + 1}; put quotes round cells that hold {separator!r}, "
            "name every column, or set separator or header_row"
        )
    if short.any():
        rows, where = counted(short.sum(), "row"), listing(numbers[short])
        said = Message("{rows} had too few cells, and the last were read as empty (row {row}).", rows=rows, row=where)
        notes.append(noted(said, share=short.mean(), of="its rows").about(file))


def _has_split_number(row: Sequence[Cell]) -> bool:
    return re.search(r"(^|,)\d{1,3},\d{3}(\.\d+)?(,|$)", ",".join(map(str, row))) is not None
