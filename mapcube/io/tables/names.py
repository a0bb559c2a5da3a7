"""Place names that differ only in form, and the likeliest units for those that differ in more."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from rapidfuzz import fuzz, process

from mapcube.io.tables.spelling import without_accents

_ROMAN = "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv xvi xvii xviii xix xx"
_NUMERALS = {numeral: str(number) for number, numeral in enumerate(_ROMAN.split(), 1)}
# Not City, Town, Urban or Rural, which tell neighbours apart.
_KIND = (
    r"(?:health |sub )?(?:district|county|zone|region)(?: sanitaire| de sante)?|distrito|chiefdom|provinc(?:e|ia)"
    r"|regiao|state|estado|local government area|lga|woreda|commune|municip(?:ality|io)|departe?ment|departamento"
    r"|prefecture|division|governorate|cercle|territoire|township|ward|ds|zs"
)
_CODE = re.compile(r"^(?:[A-Za-z]{0,3}\d[\d.]*[\s_:)-]+|[a-z]{2} (?=[A-Z]))(?=\D)")


def words(name: str) -> str:
    """A name's words, without accents, punctuation or Roman numerals.

    >>> words("N'Gowahun-Est  II")
    'ngowahun est 2'
    """
    text = without_accents(name).replace("'", "").replace("&", " and ")
    first, *rest = "".join(" " if unicodedata.category(sign)[0] == "P" else sign for sign in text).split() or [""]
    return " ".join([first, *(_NUMERALS.get(word, word) for word in rest)])


def compact(name: str) -> str:
    return re.sub(r"(?<!\d) | (?!\d)", "", words(name))


class Stems:
    """Takes a code, and the word that a list of names shares, such as District, off each of them."""

    def __init__(self, names: Iterable[str]) -> None:
        plain = {words(_CODE.sub("", name)) for name in names}
        kinds = Counter(match[1] or match[2] for name in plain if (match := self._edges(_KIND).search(name)))
        ends = Counter(word for name in plain if " " in name for word in {name.split()[0], name.split()[-1]})
        shared = [word for word, count in ends.items() if count >= 4 and 3 * count > 2 * len(plain)]
        shared += [kind for kind, count in kinds.items() if count == max(kinds.values())]
        self._shared = self._edges("|".join(map(re.escape, sorted(shared, key=len, reverse=True))) or "(?!)")

    def split(self, name: str) -> tuple[str, str]:
        """The name's own words, and the shared one."""
        plain = words(_CODE.sub("", name))
        match = self._shared.search(plain)
        return self._shared.sub("", plain), (match[1] or match[2]) if match else ""

    @staticmethod
    def _edges(pattern: str) -> re.Pattern[str]:
        return re.compile(rf"^({pattern}) (?:(?:of|de|du|da|do) )?| ({pattern})$")


def likeness(stems: Sequence[str], choices: Sequence[str]) -> np.ndarray:
    """(stems, choices), from 0 to 100: by letters, and by words in any order."""
    scores = [process.cdist(stems, choices, scorer=scorer) for scorer in (fuzz.ratio, fuzz.token_set_ratio)]
    return np.asarray((scores[0] + scores[1]) / 2)
