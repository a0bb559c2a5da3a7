"""Which unit a table's id or name stands for."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from mapcube.io.tables.countries import Countries
from mapcube.io.tables.figures.labels import is_total
from mapcube.io.tables.names import Stems, compact, likeness
from mapcube.io.tables.reader import Table, TableSource, read_table
from mapcube.io.tables.spelling import FOOTNOTE_MARKS, cell_text, nearest, whole_number, without_accents, without_case
from mapcube.messages import InputError, Message, counted, listing, noted, routine

NO_UNIT = -1
SET_ASIDE = -2  # a total, or a place that the user leaves out
_SEVERAL_UNITS = -3
LEAVE_OUT = "drop"  # as a unit_id in a key of names
_CANDIDATES = 3
_TAKEN = 20  # what it costs a candidate, of a likeness of 100, that another name has matched it
_FOOTNOTE = re.compile(rf"(?:(?<=[^\W\d]|\))\d\d?(?:, ?\d\d?)*|(?:[ ,]?[{re.escape(FOOTNOTE_MARKS)}])+)$")


@dataclass(frozen=True)
class UnitMatching:
    """How a table's rows are paired with units."""

    match: Literal["id", "name", "country"] = "id"
    """What that column holds: ids; names, as in the level's `label`; or countries spelt in any way, where the units'
    ids are ISO3 codes."""
    id_prefix: Annotated[int, Field(ge=1)] | None = None
    """Compare only the first so many characters of both ids, as for 6-digit codes against 7-digit ones."""
    unmatched: Literal["refuse", "drop"] = "refuse"
    parent: str | None = None
    """The column of the province or other unit above, within which names are matched. By default, a column that
    plainly holds those."""
    names: Mapping[str, str] = field(default_factory=dict)
    """The id of each place that the table calls something else, or "" to leave it out: `{ "Bo City" = "4191" }`."""
    name_key: str | None = None  # a table of the same
    folder: str | None = None  # where a key is drafted


class UnitIndex:
    """Looks up a text as spelt, else as a whole number, else ignoring case, else (for names) its form.

    `parents` has, for each unit, the ids and names of the units that it lies in.
    """

    def __init__(
        self,
        unit_ids: Sequence[str],
        unit_names: Sequence[str],
        matching: UnitMatching,
        parents: Sequence[Sequence[str]] = (),
    ) -> None:
        self.ids, self.names, self.matching = list(unit_ids), list(unit_names), matching
        self.drafted: Path | None = None  # the key of names that was last written for the user
        self._by_name = matching.match == "name"
        self._spellings = [cell_text(text or "") for text in (self.names if self._by_name else self.ids)]
        rules: list[Callable[[str], str]] = [str, whole_number, without_case]
        if self._by_name:
            rules += [without_accents, compact]
        self._lookups = [(rule, self._lookup(rule)) for rule in rules]
        self._children: dict[str, set[int]] = defaultdict(set)
        for unit, ancestors in enumerate(parents):
            for parent in ancestors:
                self._children[parent].add(unit)

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def key(self) -> dict[tuple[str, str], str]:
        """The user's own matches, by name and parent."""
        key: dict[tuple[str, str], str] = {}
        if self.matching.name_key:
            table = read_table(TableSource(self.matching.name_key), [], ["name", "unit_id"])
            parents = table.text("parent") if table.has("parent") else [""] * len(table)
            for row, (name, parent, unit) in enumerate(
                zip(table.text("name"), parents, table.text("unit_id"), strict=True)
            ):
                unit_id = "" if unit.casefold() == LEAVE_OUT else unit
                if unit and key.setdefault((name, parent), unit_id) != unit_id:
                    raise InputError(f"{table.where(row)}: {name!r} already has another unit_id; keep one row")
        return key | {(cell_text(name), ""): unit for name, unit in self.matching.names.items()}

    def units(self, table: Table, column: str, needed: np.ndarray) -> np.ndarray:
        """Each row's unit, or NO_UNIT. A `needed` row that two units could claim is an error."""
        return np.maximum(self.places(table, column, needed)[0], NO_UNIT)

    def places(self, table: Table, column: str, needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `units`, with SET_ASIDE too; and each row's parent as it is written."""
        codes, texts = pd.factorize(table.text(column))
        by_text = self._find(texts.tolist())
        parent = self.matching.parent or self._evident_parent(table, column, codes, list(by_text.values()))
        parents = table.text(parent) if parent else np.full(len(table), "", dtype=object)
        above, parent_texts = pd.factorize(parents)
        codes, pairs = pd.factorize(codes * len(parent_texts) + above)
        places = [(texts[pair // len(parent_texts)], parent_texts[pair % len(parent_texts)]) for pair in pairs]
        found = self._within_parents(table, places, by_text) if parent else [by_text[text] for text, _ in places]
        given = [self.key.get(place, self.key.get((place[0], ""))) for place in places]
        distinct = [
            self._given(text, unit_id) if unit_id is not None else self._sole(text, units)
            for (text, _), units, unit_id in zip(places, found, given, strict=True)
        ]
        units = np.array(distinct, dtype=np.int64)[codes]
        if (unclear := needed & (units == _SEVERAL_UNITS)).any():
            first = pd.Series(table.rows[unclear]).groupby(codes[unclear], sort=False).first()
            raise InputError(self._ambiguity(table, [(places[k][0], row, found[k]) for k, row in first.items()]))
        used = [k for k in np.unique(codes[needed & (units >= 0)]) if given[k] is None]
        spelt, prefix = [(places[k][0], self._spellings[distinct[k]]) for k in used], self.matching.id_prefix
        loose = [
            Message("{text!r} as {unit!r}", text=text, unit=unit)
            for text, unit in spelt
            if text[:prefix] != unit[:prefix]
        ]
        if loose:
            spellings = counted(len(loose), "other spelling")
            table.note(routine("matched {spellings}: {pairs}.", spellings=spellings, pairs=listing(loose, 4)))
        return np.where(units == _SEVERAL_UNITS, NO_UNIT, units), parents

    def parent_column(self, table: Table, column: str) -> str | None:
        """The one that `places` finds by itself."""
        codes, texts = pd.factorize(table.text(column))
        return self._evident_parent(table, column, codes, list(self._find(texts.tolist()).values()))

    def candidates(self, texts: Sequence[str], parents: Sequence[str], matched: pd.DataFrame) -> list[list[int]]:
        """The likeliest units for each text, those in its parent first. `matched` has every row's _id and unit_id."""
        theirs, ours = Stems(matched["_id"].unique()), Stems(self._spellings)
        scores = likeness(
            [theirs.split(text)[0] for text in texts], [ours.split(spelling)[0] for spelling in self._spellings]
        )
        scores[:, pd.Index(self.ids).isin(matched["unit_id"].unique())] -= _TAKEN
        inside = self._inside(list(dict.fromkeys(parents)))
        for of_text, parent in zip(scores, parents, strict=True):
            of_text[list(inside[parent])] += 100
        return list(np.argsort(-scores, axis=1, kind="stable")[:, :_CANDIDATES].tolist())

    def nearest(self, text: str) -> str | None:
        return nearest(text, self._spellings + self.names if self.matching.match == "country" else self._spellings)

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

    def _find(self, texts: list[str]) -> dict[str, list[int]]:
        """`Algeria1,2` is Algeria, and `07 Bo District` is Bo, unless that makes one unit of two of the texts."""
        found = {text: self._candidates(text) for text in texts}
        if not self._by_name or all(found.values()):
            return found
        theirs, loose = Stems(texts), {}
        for text in (text for text in texts if not found[text]):
            stem, word = theirs.split(text)
            alike = [
                unit for unit, unit_word in self._by_stem.get(compact(stem), []) if not word or unit_word in ("", word)
            ]
            loose[text] = self._candidates(_FOOTNOTE.sub("", text)) or alike
        claims = Counter(unit for units in (found | loose).values() for unit in units)
        return found | {text: units for text, units in loose.items() if all(claims[unit] == 1 for unit in units)}

    @cached_property
    def _by_stem(self) -> dict[str, list[tuple[int, str]]]:
        ours, lookup = Stems(self._spellings), defaultdict(list)
        for unit, (stem, word) in enumerate(map(ours.split, self._spellings)):
            if stem:
                lookup[compact(stem)].append((unit, word))
        return lookup

    def _sole(self, text: str, units: list[int]) -> int:
        if units:
            return units[0] if len(units) == 1 else _SEVERAL_UNITS
        return SET_ASIDE if is_total(text) else NO_UNIT

    def _given(self, text: str, unit: str) -> int:
        """A spreadsheet may have taken the zeros off an id in the key."""
        if not unit:
            return SET_ASIDE
        if unit in self.ids:
            return self.ids.index(unit)
        alike = [k for k, unit_id in enumerate(self.ids) if whole_number(unit_id) == whole_number(unit) != ""]
        if len(found := alike or self._candidates(unit)) != 1:
            raise InputError(
                f"{self.matching.name_key or 'names'}: gives {text!r} the id {unit!r}, which no unit has; "
                f"use one like {listing(self.ids, 3)}"
            )
        return found[0]

    def _inside(self, parents: list[str]) -> dict[str, set[int]]:
        """The units in each of these places; none if it is not known."""
        known = list(self._children)
        found = UnitIndex(known, known, UnitMatching("name"))._find(parents)
        return {text: set().union(*(self._children[known[k]] for k in places)) for text, places in found.items()}

    def _evident_parent(self, table: Table, column: str, codes: np.ndarray, found: list[list[int]]) -> str | None:
        """The column that most often names a place in which the row's unit lies, the finest among equals."""
        if not (self._by_name and self._children):
            return None
        rows = [row for row in np.unique(codes, return_index=True)[1][:300] if found[codes[row]]]
        ranks = {}
        for position, name in enumerate(table.columns):
            texts = [cell_text(cell) for cell in table.cells[rows, position]]
            if position != table.position(column) and table.columns.count(name) == 1:
                inside = self._inside(list(dict.fromkeys(texts)))
                agree = sum(
                    not inside[text].isdisjoint(found[codes[row]]) for row, text in zip(rows, texts, strict=True)
                )
                if agree > 0.7 * len(rows):
                    ranks[name] = len(inside), agree
        return max(ranks, key=ranks.__getitem__, default=None)

    def _within_parents(
        self, table: Table, places: list[tuple[str, str]], by_text: dict[str, list[int]]
    ) -> list[list[int]]:
        """A name in the wrong parent is another place, if `parent` is set or the name is also in the right one."""
        if not self._children:
            raise InputError(f"{table.name}: parent is set, but no level above these units is known; remove it")
        inside = self._inside(list(dict.fromkeys(parent for _, parent in places)))
        if unknown := [repr(parent) for parent, units in inside.items() if parent and not units]:
            said = Message(
                "no unit lies in {parents}, so those rows were matched by their own name alone.",
                parents=listing(unknown),
            )
            share = np.mean([repr(parent) in unknown and bool(by_text[name]) for name, parent in places])
            remedy = Message("Check that they are the same places.")
            table.note(noted(said, share=float(share), of="its places", remedy=remedy))
        members = defaultdict(list)
        for text, parent in places:
            members[parent].append(text)
        within = {}
        for parent, texts in members.items():
            units = sorted(inside[parent])
            index = UnitIndex([self.ids[k] for k in units], [self.names[k] for k in units], self.matching)
            for text, found in index._find(texts).items():
                within[text, parent] = [units[k] for k in found] or [k for k in by_text[text] if k in inside[parent]]
        settled = {text for (text, _), units in within.items() if units}
        return [
            within[text, parent]
            or ([] if text in settled or (self.matching.parent and inside[parent]) else by_text[text])
            for text, parent in places
        ]

    def _ambiguity(self, table: Table, unclear: list[tuple[str, int, list[int]]]) -> str:
        cases = (
            f"{text!r} (row {row}) could be unit {' or '.join(self.ids[unit] for unit in units[:4])}"
            for text, row, units in unclear
        )
        remedy = "write the ids as the boundaries do"
        if self._by_name:
            remedy = 'set parent to the column of the level above, give its id in names, or use ids with match = "id"'
        if self.matching.id_prefix:
            remedy += ", or raise id_prefix"
        return f"{table.name}: {listing(cases)}; {remedy}"
