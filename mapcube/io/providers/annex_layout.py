"""What differs between the editions of the World Malaria Report's annexes since 2017: headings, labels and footers."""

import re
from dataclasses import replace

import numpy as np

from mapcube.io.tables import Table, TableSource, read_table
from mapcube.io.tables.countries import split_footnotes
from mapcube.io.tables.header import Heading
from mapcube.io.tables.spelling import cell_text, column_key
from mapcube.messages import Note, Notes, counted, routine

COUNTRY = "Country/area"
UNUSED = "unused"  # the variable of rows that no method needs

_COUNTRY_HEADING = re.compile(r"(who region\W*)?country(\W*(area|territory))*\d*")
_SPECIES = {"p falciparum|pf": "falciparum", "p vivax|pv": "vivax", "mixed": "mixed", "other": "other"}
# From 2020 the rows by species mostly add up to the indigenous cases, although they are called totals.
_VARIABLES = {
    "suspected": "suspected",
    "presumed and confirmed": "total",
    "confirmed": "confirmed",
    "microscopy examined": "microscopy_tested",
    "microscopy positive|confirmed with microscopy": "microscopy_positive",
    "rdt examined": "rdt_tested",
    "rdt positive|confirmed with rdt": "rdt_positive",
    "imported": "imported",
    "relapse": "relapses",
    "reporting completeness": "reporting_completeness",
    "indigenous": "indigenous",
    **{f"(total|indigenous|no) ({words})": f"indigenous_{name}" for words, name in _SPECIES.items()},
    "unknown": "unknown_species",
    "(total )?introduced": UNUSED,
}


def read_annex(source: TableSource, notes: Notes, expect: list[str]) -> Table:
    """With its column of countries named COUNTRY, and without the regional summary at its foot."""
    table = read_table(source, notes, [COUNTRY, *expect])
    headings = list(table.headings)
    found = [index for index, heading in enumerate(headings) if _COUNTRY_HEADING.fullmatch(column_key(heading.name))]
    if found and not table.has(COUNTRY):
        headings[found[0]] = Heading(COUNTRY)
    table = replace(table, headings=headings)
    summary = np.zeros(len(table), dtype=bool)
    for row, cells in enumerate(table.cells[:, :3]):
        if any(column_key(cell_text(cell)).startswith("regional summary") for cell in cells):
            summary[row:] |= table.files[row:] == table.files[row]
    if summary.any():
        table.note(routine("set aside the {rows} of its regional summary.", rows=counted(summary.sum(), "row")))
    return table.select(~summary)


def variable_of(label: str) -> str:
    """The column for a row of reported cases; "" if the label is not known.

    >>> [variable_of(label) for label in ("No Pf", "Total: P. vivax", "Imported cases***", "Deaths")]
    ['indigenous_falciparum', 'indigenous_vivax', 'imported', '']
    """
    words = " ".join(re.findall("[a-z]+", column_key(split_footnotes(label)[0])))
    return next(
        (name for pattern, name in _VARIABLES.items() if re.fullmatch(f"({pattern})( cases| species)?", words)), ""
    )


def without_ceilings(table: Table) -> Table:
    """The 2017 edition prints small estimates as "≤100", which is no figure."""
    capped = np.frompyfunc(lambda cell: cell_text(cell).startswith(("≤", "<")), 1, 1)(table.cells).astype(bool)
    if capped.any():
        estimates, first = counted(capped.sum(), "estimate"), table.cells[capped][0]
        table.note(Note("took {estimates} such as {text!r} as unknown.", estimates=estimates, text=first))
    return replace(table, cells=np.where(capped, "", table.cells))
