"""What a heading counts, and which columns add up to a whole count without overlapping."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from mapcube.io.tables.spelling import without_accents
from mapcube.stages.routine import USUAL_COUNT_NAMES
from mapcube.starter.names import PARTS_OF_YEAR, TIME, names_people, vocabulary, words

CASES = vocabulary("cases case cas casos malaria palu paludisme paludismo")
CONFIRMED = USUAL_COUNT_NAMES["confirmed"] | vocabulary("confirme confirmes confirmados")
POSITIVE = vocabulary("pos positive positives positif positifs positivos")
TESTED = USUAL_COUNT_NAMES["tested"] | vocabulary("tes tests testes testados examined examines examinados slides")
LOWER, UPPER = vocabulary("lower low lo min lb lci"), vocabulary("upper high hi max ub uci")
NO_COUNT = vocabulary(
    "rate rates taux taxa tasa perc percent pct share ratio per api incidence prevalence pr positivity completeness "
    "density dens growth death deaths deces obitos maldth adm maladm admitted admissions inpatient hospitalises severe "
    "grave stock area length leng lat latitude lon long longitude altitude elevation weight id uid iso code cod fid "
    "objectid sd level cluster rain rainfall temperature"
)
# The first that fits decides, so that "confirmed cases treated" and "suspected cases tested" are what they end with.
_KINDS = {
    "treated": USUAL_COUNT_NAMES["treated"] | vocabulary("traites tratados"),
    "negative": vocabulary("neg negative negatives negatif negatifs negativos"),
    "presumed": USUAL_COUNT_NAMES["presumed"]
    | vocabulary("presumes presumidos clinical cliniques probable unconfirmed"),
    "confirmed": CONFIRMED | POSITIVE,
    "tested": TESTED,
    "suspected": USUAL_COUNT_NAMES["suspected"] | vocabulary("suspect suspects suspeitos sospechosos fever fevers"),
    "cases": CASES | vocabulary("falciparum vivax pf pv"),
    "outpatients": USUAL_COUNT_NAMES["outpatients"] | vocabulary("outpatient opd consultations consultas"),
}
_SPLITS = {
    "test": ("rdt rdts mrdt tdr", "mic micro microscopy microscopie microscopia ge slides"),
    "place": ("hf facility fosa", "com community chw communaute asc"),
    "sector": ("public", "private prive privado"),
    "sex": ("male males m men hommes masculin masculino", "female females fem f women femmes feminin feminino"),
    "species": ("pf falciparum", "pv vivax", "pm malariae", "po ovale", "mixed mix mixte"),
    "origin": ("imported importes importados", "indigenous local autochtones autoctonos"),
    "pregnant": ("preg pregnant pw enceintes gravidas embarazadas",),
}
_SPLIT_WORDS = {word: (split, part) for split, kinds in _SPLITS.items() for part in kinds for word in part.split()}
_YEARS = r"(?: ?(?:years?|yrs?|y|ans|anos))?"
_AGE = re.compile(
    r"(?:(?<![a-z])(?:u|under|below|lt|moins de|menores de)|<) ?(?P<under>\d\d?)(?!\d)"
    r"|(?:(?<![a-z])(?:o|ov|over|above|plus de|maiores de|mayores de)|>=?|≥) ?(?P<over>\d\d?)(?!\d)"
    rf"|(?<!\d)(?P<start>\d\d?){_YEARS} ?(?:\+|plus|(?:and|&|et|e|y) (?:above|over|older|plus|mais|mas))"
    r"|(?<!\d)(?P<first>\d\d?)(?: ?(?:-|to|a) ?| )(?P<last>\d\d?)(?!\d)(?P<months> ?m(?:onths?|ois|eses)\b)?"
)

Ages = tuple[float, float]  # from, and below
ALL_AGES: Ages = 0, math.inf


@dataclass(frozen=True)
class HeadingSense:
    kind: str  # one of _KINDS, or "people"; "" if the heading does not say, and "other" if it is no count of these
    ages: Ages
    splits: dict[str, str]  # the part that it counts, of each other way to split a count

    @property
    def depth(self) -> int:
        return len(self.splits) + (self.ages != ALL_AGES)

    def overlaps(self, other: "HeadingSense") -> bool:
        if self.ages[1] <= other.ages[0] or other.ages[1] <= self.ages[0]:
            return False
        is_same_part = all(other.splits.get(split, part) == part for split, part in self.splits.items())
        return is_same_part and (self.kind == "negative") == (other.kind == "negative")


@cache
def meaning(heading: str) -> HeadingSense:
    """What a column of this name counts.

    >>> [(found.kind, found.ages) for found in map(meaning, ["Cas confirmés 5-14 ans", "Suspected cases tested <5"])]
    [('confirmed', (5, 15)), ('tested', (0, 5))]
    """
    plain = heading.replace("{year}", "")
    said = set(words(plain))
    found = list(_AGE.finditer(without_accents(plain).replace("_", " ")))
    splits = dict(_SPLIT_WORDS[word] for word in words(plain) if word in _SPLIT_WORDS)
    if len(found) > 1:  # as in treated_u24_u5: within 24 hours, and under five years
        splits["delay"] = found[0][0]
    barred = NO_COUNT | LOWER | UPPER | (set() if found else {"age", *TIME, *PARTS_OF_YEAR})
    kind = next((kind for kind, marks in _KINDS.items() if said & marks), "")
    if said & barred or "%" in plain:
        kind = "other"
    elif names_people(plain):
        kind = "people"
    elif kind == "confirmed" and said & {"non", "not", "nao"}:
        kind = "presumed"
    return HeadingSense(kind, _ages(found[-1]) if found else ALL_AGES, splits)


def _ages(match: re.Match[str]) -> Ages:
    if match["under"]:
        return 0, int(match["under"])
    if match["first"]:
        per_year = 12 if match["months"] else 1
        return int(match["first"]) // per_year, math.ceil((int(match["last"]) + 1) / per_year)
    return int(match["over"] or match["start"]), math.inf


def parts_of(kind: str, headings: Iterable[str], ages: Ages = ALL_AGES) -> list[str]:
    """The columns that come nearest to the whole count: its own, or else parts of it. Tests are also their results.

    >>> parts_of("confirmed", ["susp", "conf_u5", "conf_5_14", "conf_ov5", "conf_preg"])
    ['conf_u5', 'conf_ov5']
    """
    known = {name: meaning(name) for name in headings}
    known = {name: counts for name, counts in known.items() if ages[0] <= counts.ages[0] and counts.ages[1] <= ages[1]}
    choices = _choices({name: counts for name, counts in known.items() if counts.kind == kind})
    if kind == "tested" and (negative := parts_of("negative", known, ages)):
        choices += [positive + negative for positive in [parts_of("confirmed", known, ages)] if positive]
    best = min(choices, key=lambda columns: (*_shortfall(columns, ages), len(columns)), default=[])
    return [name for name in known if name in best]


def is_whole(columns: list[str], ages: Ages = ALL_AGES) -> bool:
    """Whether they leave out no age and no sex."""
    return not _shortfall(columns, ages)[0]


def age_groups(headings: list[str]) -> dict[str, Ages]:
    """The narrowest groups that have confirmed cases and do not overlap, each by a name such as u5."""
    held = {heading.ages for heading in map(meaning, headings) if heading.kind == "confirmed"} - {ALL_AGES}
    groups: list[Ages] = []
    for start, end in sorted(held, key=lambda ages: (ages[1], -ages[0])):
        if not groups or start >= groups[-1][1]:
            groups.append((start, end))
    return {_group_name(*ages): ages for ages in groups}


def _group_name(start: float, end: float) -> str:
    if end == math.inf:
        return f"ov{start}"
    return f"{start}_{end - 1}" if start else f"u{end}"


def _choices(known: dict[str, HeadingSense]) -> list[list[str]]:
    """Each column, with as many others as do not overlap. The plainest headings come first."""
    order = sorted(known, key=lambda name: (known[name].depth, not CONFIRMED & set(words(name)), len(words(name))))
    choices = [[first] for first in order]
    for chosen in choices:
        for name in order:
            if not any(known[name].overlaps(known[other]) for other in chosen):
                chosen.append(name)
    return choices


def _shortfall(columns: list[str], ages: Ages) -> tuple[bool, int]:
    """Whether some people are left out; and in how many ways the count is split with only one part given."""
    known, reached = list(map(meaning, columns)), ages[0]
    for start, end in sorted(heading.ages for heading in known):
        reached = max(reached, end) if start <= reached else reached
    parts = {split: {heading.splits.get(split) for heading in known} for split in _SPLITS}
    lone = {split for split, given in parts.items() if len(given) == 1 and None not in given}
    return reached < ages[1] or bool(lone & {"sex", "pregnant"}), len(lone)
