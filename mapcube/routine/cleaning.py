"""From an extract to the reports that are believed, with a list of all that was changed or doubted."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from mapcube.messages import InputError, Message, Note, Notes, counted, listing, noted, routine
from mapcube.routine.extract import PRESUMED_FROM, Counts, Extract, Series, in_words
from mapcube.routine.outliers import find_outliers
from mapcube.routine.reporting import find_expected, find_reports
from mapcube.routine.settings import RoutineSettings

# In each chain a count should not exceed the nearest one before it that the extract has.
_CHAINS = (
    ("outpatients", "suspected", "tested", "confirmed"),
    ("all_admissions", "admissions", "deaths"),
)


@dataclass(frozen=True)
class Cleaned:
    extract: Extract
    counts: Counts  # zero where there is no report
    reported: np.ndarray
    expected: np.ndarray
    changes: pd.DataFrame
    contradictions: pd.DataFrame  # between the counts of one report; they are listed, and not changed

    def of_age(self, age: str) -> dict[str, np.ndarray]:
        """The counts that the steps need."""
        counts = {series.indicator: cells for series, cells in self.counts.items() if series.age == age}
        nothing = np.zeros(self.reported.shape, np.float32)
        if "presumed" not in counts and (pair := _presumed_from(self.counts, age)):
            counts["presumed"] = np.maximum(counts[pair[0]] - counts[pair[1]], 0)
        raw = np.nan_to_num(self.extract.counts[Series("confirmed", age)])
        return {"tested": nothing, "presumed": nothing, "confirmed_raw": raw} | counts


def clean(extract: Extract, groups: Sequence[np.ndarray], settings: RoutineSettings, notes: Notes) -> Cleaned:
    """Find the reports and mend their typing errors. `groups` has each facility's unit by level, coarsest first."""
    reported = find_reports(extract, settings, notes)
    expected = find_expected(extract, reported, settings, notes)
    counts = {series: np.nan_to_num(cells) for series, cells in extract.counts.items()}
    _check_testing(extract, notes)
    failed = _contradictions(counts)
    if len(failed):
        tally = failed["check"].value_counts().items()
        checks = listing(Message("{check} ({count:,})", check=in_words(check), count=count) for check, count in tally)
        note = routine("routine_checks lists counts that contradict each other: {checks}.", checks=checks)
        notes.append(note.about(extract.source))
    if settings.outliers == "ignore":
        changes = pd.DataFrame({"facility": 0, "month": 0, "indicator": "", "age": "", "old": 0.0, "new": 0.0}, [])
        changes["reason"] = ""
    else:
        changes = find_outliers(counts, reported, groups, _kept(extract, settings))
    changes["applied"] = settings.outliers == "replace"
    if len(changes):
        notes.append(_note_of_changes(extract, changes, settings))
    for (indicator, age), rows in changes[changes["applied"]].groupby(["indicator", "age"]):
        counts[Series(indicator, age)][rows["facility"], rows["month"]] = rows["new"]
    return Cleaned(extract, counts, reported, expected, changes, failed)


def _presumed_from(counts: Counts, age: str) -> tuple[str, str] | None:
    """The two counts whose difference stands for presumed cases."""
    given = [(whole, part) for whole, part in PRESUMED_FROM if Series(whole, age) in counts]
    return given[0] if given and Series("tested", age) in counts else None


def _check_testing(extract: Extract, notes: Notes) -> None:
    for age in ["", *extract.ages]:
        presumed, tested = Series("presumed", age), Series("tested", age)
        where = Message("{source}, ages {age}", source=extract.source, age=age) if age else extract.source
        if presumed in extract.counts:
            if tested not in extract.counts:
                raise InputError(f"{where}: presumed cases need the number tested. Name `tested`, or drop `presumed`.")
        elif pair := _presumed_from(extract.counts, age):
            whole, part = map(in_words, pair)
            note = routine("presumed cases are {whole} less {part}, and never below zero.", whole=whole, part=part)
            notes.append(note.about(where))
        else:
            fix = Message("If some fevers go untested, name `tested` and one of `presumed`, `treated` and `suspected`.")
            notes.append(Note("there are no presumed cases, so N1 is N0.", remedy=fix).about(where))


def _contradictions(counts: Counts) -> pd.DataFrame:
    """A row for each failed check of all ages, with the positions of its `facility` and `month`."""
    pairs = []
    for chain in _CHAINS:
        given = [name for name in chain if Series(name) in counts]
        pairs += [(low, high, counts[Series(high)]) for high, low in pairwise(given)]
    if Series("treated") in counts:
        bounds = [name for name in ("confirmed", "presumed") if Series(name) in counts]
        pairs.append(("treated", " + ".join(bounds), np.sum([counts[Series(name)] for name in bounds], axis=0)))
    found = [pd.DataFrame({"facility": 0, "month": 0, "check": "", "value": 0.0, "limit": 0.0}, index=[])]
    for name, bound, limit in pairs:
        facility, month = where = np.nonzero(counts[Series(name)] > limit)
        cells = {"check": f"{name} > {bound}", "value": counts[Series(name)][where], "limit": limit[where]}
        found.append(pd.DataFrame({"facility": facility, "month": month} | cells))
    return pd.concat(found, ignore_index=True).sort_values(["facility", "month"], kind="stable")


def _kept(extract: Extract, settings: RoutineSettings) -> np.ndarray:
    kept = np.zeros(extract.listed.shape, bool)
    months = [extract.month_name(month) for month in range(12 * len(extract.years))]
    for facility, kept_months in settings.keep.items():
        rows = (extract.facilities["facility"] == facility).to_numpy()
        unknown = [] if rows.any() else [facility]
        unknown += [month for month in kept_months if month not in months]
        if unknown:
            raise InputError(
                f"keep: {extract.source} has no {listing(unknown)}. Give a facility as in routine_changes, and its "
                'months as "2020-01".'
            )
        kept[np.ix_(rows, np.isin(months, kept_months))] = True
    return kept


def _note_of_changes(extract: Extract, changes: pd.DataFrame, settings: RoutineSettings) -> Note:
    confirmed = changes[(changes["indicator"] == "confirmed") & (changes["age"] == "")]
    cases, cells = float((confirmed["old"] - confirmed["new"]).sum()), counted(len(changes), "cell")
    if settings.outliers == "replace":
        done = Message("replaced {cells} that look like typing errors", cells=cells)
    else:
        done = Message("kept {cells} that look like typing errors", cells=cells)
    return noted(
        Message("{done}, with {cases:,.0f} confirmed cases too many.", done=done, cases=cases),
        share=cases / max(np.nansum(extract.counts[Series("confirmed")]), 1),
        of="cases",
        remedy=Message("Check them in the table routine_changes, and name any that are right in `keep`."),
    ).about(extract.source)
