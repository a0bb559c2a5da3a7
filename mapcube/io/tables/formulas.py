"""Formulas in a workbook that a script wrote and no spreadsheet has calculated."""

import io
import re
import zipfile
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from mapcube.io.limits import column_number
from mapcube.io.tables.cells import UNCALCULATED

_FORMULA = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>]*)>\s*<f\b(?:[^>]*/>|[^>]*>[^<]*</f>)\s*(?:<v>([^<]*)</v>)?')


def mark_uncalculated(content: bytes, sheets: dict[str, list[list[Any]]]) -> None:
    """Such a cell has no result, or 0 in a workbook that asks to be calculated when it is opened."""
    # Other kinds of workbook than xlsx are written by spreadsheets.
    with (
        suppress(zipfile.BadZipFile, KeyError, ElementTree.ParseError),
        zipfile.ZipFile(io.BytesIO(content)) as archive,
    ):
        book = archive.read("xl/workbook.xml")
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', book)
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"].removeprefix("/xl/") for link in links}
        for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet"):
            if (rows := sheets.get(sheet.attrib["name"])) is not None:
                link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
                formulas = _FORMULA.findall(archive.read(f"xl/{targets[link]}"))
                # A script may have given its formulas their results.
                zero_is_a_result = not is_stale or any(result not in (b"", b"0") for *_, result in formulas)
                for letters, number, attributes, result in formulas:
                    if (not result and b't="str"' not in attributes) or (result == b"0" and not zero_is_a_result):
                        column = column_number(letters)
                        rows.extend([] for _ in range(int(number) - len(rows)))
                        row = rows[int(number) - 1]
                        row.extend([""] * (column - len(row)))
                        row[column - 1] = UNCALCULATED
