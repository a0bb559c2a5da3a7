"""Which unit a table's id or name stands for."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from mapcube.errors import InputError, counted, listing
from mapcube.io.tables.countries import Countries
from mapcube.io.tables.reader import Table
from mapcube.io.tables.spelling import FOOTNOTE_MARKS, cell_text, nearest, whole_number, without_accents, without_case

NO_UNIT = -1
_SEVERAL_UNITS = -2
_FOOTNOTE = re.compile(rf"(?:(?<=[^\W\d]|\))\d\d?(?:, ?\d\d?)*|(?:[ ,]?[{re.escape(FOOTNOTE_MARKS)}])+)$")


@dataclass(frozen=True)
class UnitMatching:
    """How a table's rows are paired with units. The field names are the user's config keys."""

    match: Literal["id", "name", "country"] = "id"  # what the table's id column holds
    id_prefix: int | None = None  # compare only the first n characters of both
    unmatched: Literal["refuse", "drop"] = "refuse"
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)  # keep rows that hold one of these values


class UnitIndex:
    """Looks up a text as spelt, else as a whole number, else ignoring case, else (for names) accents."""

    def __init__(self, unit_ids: Sequence[str], unit_names: Sequence[str], matching: UnitMatching) -> None:
        self.ids, self.names, self.matching = list(unit_ids), list(unit_names), matching
        self._by_name = matching.match == "name"
        self._spellings = [cell_text(text or "") for text in (self.names if self._by_name else self.ids)]
        rules: list[Callable[[str], str]] = [str, whole_number, without_case]
        self._lookups = [(rule, self._lookup(rule)) for rule in rules + [without_accents] * self._by_name]

    def __len__(self) -> int:
        return len(self.ids)

    def units(self, table: Table, column: str, needed: np.ndarray) -> np.ndarray:
        """Each row's unit, or NO_UNIT. A `needed` row that two units could claim is an error."""
        codes, texts = pd.factorize(table.text(column))
        found = {text: self._candidates(text) for text in texts}
        if self._by_name:
            found |= self._without_footnotes(found)
        distinct = [units[0] if len(units) == 1 else _SEVERAL_UNITS if units else NO_UNIT for units in found.values()]
        units = np.array(distinct, dtype=np.int64)[codes]
        if (unclear := needed & (units == _SEVERAL_UNITS)).any():
            raise InputError(self._ambiguity(table, texts[codes], unclear, found))
        used = texts[np.unique(codes[needed & (units >= 0)])]
        pairs = [(text, self._spellings[found[text][0]]) for text in used]
        prefix = self.matching.id_prefix
        if loose := [f"{text!r} as {own!r}" for text, own in pairs if text[:prefix] != own[:prefix]]:
            table.note(f"matched {counted(len(loose), 'other spelling')}: {listing(loose, 4)}.")
        return np.maximum(units, NO_UNIT)

    def nearest(self, text: str) -> str | None:
        return nearest(text, self._spellings + self.names * (self.matching.match == "country"))

    def advice(self, unmatched: Sequence[str]) -> str:
        """The setting that would match most of these texts, as the start of a remedy; or ""."""
        if self.matching.match == "country":
            return "add these countries to [[denominators]], "
        others = {without_accents(text or "") for text in (self.ids if self._by_name else self.names)}
        if 2 * sum(without_accents(text) in others for text in unmatched) > len(unmatched):
            return f'set match = "{"id" if self._by_name else "name"}", '
        if self._by_name or self.matching.id_prefix or not self._spellings:
            return ""
        length = min(Counter(map(len, texts)).most_common(1)[0][0] for texts in (unmatched, self._spellings))
        prefixes = {text[:length] for text in self._spellings}
        if len(prefixes) == len(self) and 2 * sum(text[:length] in prefixes for text in unmatched) > len(unmatched):
            return f"set id_prefix = {length} to compare only the first {length} characters, "
        return "set id_prefix if only the codes' first characters should agree, "

    def _lookup(self, rule: Callable[[str], str]) -> dict[str, list[int]]:
        lookup = defaultdict(list)
        for unit, text in enumerate(self._spellings):
            if key := rule(text[: self.matching.id_prefix]):
                lookup[key].append(unit)
        return lookup

    def _candidates(self, text: str) -> list[int]:
        if self.matching.match == "country" and text not in self._spellings:
            text = Countries().find(text) or text
        text = text[: self.matching.id_prefix]
        return next((units for rule, lookup in self._lookups if (units := lookup.get(rule(text)))), [])

    def _without_footnotes(self, found: dict[str, list[int]]) -> dict[str, list[int]]:
        """`Algeria1,2` is Algeria. But `Zone1` and `Zone2` are two places, even if a unit is called Zone."""
        stems = {text: self._candidates(_FOOTNOTE.sub("", text)) for text, units in found.items() if not units}
        claims = Counter(unit for units in (found | stems).values() for unit in units)
        return {text: units for text, units in stems.items() if all(claims[unit] == 1 for unit in units)}

    def _ambiguity(self, table: Table, texts: np.ndarray, unclear: np.ndarray, found: dict[str, list[int]]) -> str:
        first_rows = pd.Series(table.rows[unclear]).groupby(texts[unclear], sort=False).first()
        cases = (
            f"{text!r} (row {row}) could be unit {' or '.join(self.ids[unit] for unit in found[text][:4])}"
            for text, row in first_rows.items()
        )
        remedy = 'use a column of ids with match = "id"' if self._by_name else "write the ids as the boundaries do"
        if self.matching.id_prefix:
            remedy += ", or raise id_prefix"
        return f"{table.name}: {listing(cases)}; {remedy}"
