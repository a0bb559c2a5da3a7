"""The largest tables and boundary files that are read. Each limit is checked before the memory is spent."""

import io
import re
import zipfile
from contextlib import suppress

from mapcube.io.files import locate
from mapcube.messages import InputError

MOST_BYTES = 10**9  # of a table, unpacked
MOST_CELLS = 50_000_000  # ten years of months at 40,000 facilities, in ten columns
MOST_FEATURES = 1_000_000

_SMALLER = "keep only the rows and columns that the run needs, or add them up by unit and period first"
_USED_RANGE = re.compile(rb'dimension ref="(?:[A-Z]+\d+:)?([A-Z]+)(\d+)"')


def check_file_size(path: str) -> None:
    system, name = locate(path)
    size = None
    with suppress(Exception):  # reading the file says what is wrong with it
        size = system.size(name)
    check_bytes(size or 0, path)


def check_bytes(size: int, path: str) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path}: holds {size:,} bytes, and the limit for a table is {MOST_BYTES:,}; {_SMALLER}")


def check_cells(cells: int, path: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{path}: has {cells:,} cells, and the limit for a table is {MOST_CELLS:,}; {_SMALLER}")


def check_workbook(content: bytes, path: str) -> None:
    """A sheet is read as a full rectangle, so one stray cell in its far corner would take all the memory."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), path)
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            with archive.open(name) as sheet:
                used = _USED_RANGE.search(sheet.read(4096))
            if used and column_number(used[1]) * int(used[2]) > MOST_CELLS:
                raise InputError(
                    f"{path}: a sheet reaches to cell {(used[1] + used[2]).decode()}, and the limit for a table is "
                    f"{MOST_CELLS:,} cells; delete the rows and columns beyond the data, or save the sheet as CSV"
                )


def check_features(features: int, path: str) -> None:
    if features > MOST_FEATURES:
        raise InputError(
            f"{path}: has {features:,} features, and the limit is {MOST_FEATURES:,}. Use a coarser level, or export "
            "only the area of the run."
        )


def column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
