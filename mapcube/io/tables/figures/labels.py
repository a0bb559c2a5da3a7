"""What the other columns say of a row: which facility or category it is for, and whether it is a total."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mapcube.io.tables.cells import is_missing, is_number
from mapcube.io.tables.reader import Table
from mapcube.io.tables.spelling import cell_text, column_key

_TOTAL = re.compile(
    r"((grand|sub|sous|annual|year|district|national)[ -]?)?tota(l|ls|le|ux)( gen?eral| geral)?|ensemble|overall"
    r"|(all|both|tous|toutes|todos|todas|ambos)( (les |os |as |los |las )?(ages|age groups|sexes|sexos|idades"
    r"|edades|months|facilities))?"
)
_FACILITY = re.compile(
    r"((health )?(facility|centre|center|post)|hf|clinic|hospital|ward|village|fosa|formation sanitaire"
    r"|unidade sanitaria|establecimiento)( ?(name|id|uid|code))?"
)


def is_total(text: str) -> bool:
    """Whether a label stands for a total.

    >>> [is_total(text) for text in ("Sous-total", "All ages", "Totalan")]
    [True, True, False]
    """
    return _TOTAL.fullmatch(column_key(text).strip(" :*()")) is not None


def may_label(column: str) -> bool:
    """Whether a column of numbers may say which place a row is for, or that it is deleted."""
    key = column_key(column)
    return bool(_FACILITY.fullmatch(key) or re.search(r"(\bu?id|code|deleted)$", key))


def row_labels(table: Table, read: Sequence[str], parts: Sequence[str]) -> dict[str, np.ndarray]:
    """For each row, from the columns that are not `read`: a hash of its facility and `parts`, a hash of all its
    words, and how many of them say Total."""
    part, label = np.zeros((2, len(table)), dtype=np.uint64)
    total = np.zeros(len(table), dtype=np.int8)
    skipped = {table.position(name) for name in read}
    for position, name in enumerate(table.columns):
        if position in skipped:
            continue
        codes, distinct = pd.factorize(table.cells[:, position])
        is_part = name in parts or _FACILITY.fullmatch(column_key(name))
        words = (cell for cell in distinct if isinstance(cell, str) and not cell.replace(".", "").isdecimal())
        if is_part or any(not is_missing(word) and not is_number(word) for word in words):
            texts = np.array([cell_text(cell) for cell in distinct], dtype=object)
            hashes = pd.util.hash_array(texts + column_key(name))[codes]
            label += hashes
            if is_part:
                part += hashes
            total += np.array([is_total(text) for text in texts], dtype=bool)[codes]
    return {"_part": part, "_label": label, "_total": total}
