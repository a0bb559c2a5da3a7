"""Adding entries up: never a total with its parts, and never part of a year as the whole."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mapcube.io.tables.figures.entries import PERIOD, Entries, Rules
from mapcube.io.tables.figures.stakes import of_total
from mapcube.io.tables.figures.values import Value
from mapcube.io.tables.periods import DAY, MONTH, PERIOD_NAMES, YEAR, RowPeriods, as_months, first_days, periods_in_year
from mapcube.messages import InputError, Message, Notes, counted, joined, listing, routine

_LEAST_TELLING = 30  # smaller counts add up to one another by chance
_A_LITTLE_OFF = 0.03  # of a total that only its size gives away
_OFF_THOUGH_LABELLED = 0.1
_MOST_DESCRIBED = 4
_TWICE = "so summing would count the cases twice"


def by_period(entries: Entries, rules: Rules, notes: Notes, by: Sequence[str] = ()) -> Entries:
    """One entry for each unit, period and text of `by`."""
    path, keys, frame = entries.path, ["unit_id", *by, *PERIOD], entries.frame
    lead = next((name for name, value in entries.values.items() if value.adds_up), None)
    if lead:
        frame = _without_totals(frame, frame["_whole"].astype(np.int8), ["unit_id", *by, "year"], lead, path, notes)
        frame = _without_totals(frame, frame["_total"], keys, lead, path, notes)
    repeated = frame.duplicated(keys, keep=False).to_numpy()
    if not repeated.any():
        return replace(entries, frame=frame)
    repeats = frame if repeated.all() else frame[repeated]
    rows = counted(int((~repeats.duplicated(["_file", "_row"])).sum()), "row")
    are_parts = lead and entries.values[lead].kind == "events" and not repeats.duplicated([*keys, "_part"]).any()
    if rules.repeated != "sum" and not are_parts:
        same = repeats[repeats.duplicated([*keys, "_part"], keep=False)]
        raise InputError(
            f"{path}: has {rows} that share a unit and period: {describe(same if len(same) else repeats, keys)}. "
            'Remove the repeats, choose rows with where, or set repeated = "sum" to add them up'
        )
    summed = Message("summed {rows} that share a unit and period: {groups}", rows=rows, groups=describe(repeats, keys))
    note = routine("{file}: {summed}.", file=path, summed=summed)
    if lead:
        _refuse_unlabelled_totals(repeats, keys, lead, path)
        if entries.has_other_places:
            _refuse_namesakes(frame, keys, path)
        if len(copies := repeats[lead][repeats.duplicated([*keys, "_label", lead]) & (repeats[lead] > 0)]):
            said = Message(
                "{file}: {summed}; the same count recurs in {rows}, which may be copies.",
                file=path,
                summed=summed,
                rows=counted(len(copies), "row"),
            )
            note = of_total(said, copies.sum(), frame[lead].sum(), Message("Remove any rows that are copies."))
        _note_absent_parts(frame, keys, lead, rules, path, notes)
    notes.append(note)
    return replace(entries, frame=add_up(frame, keys, entries.values, path))


def by_year(entries: Entries, rules: Rules, notes: Notes, by: Sequence[str] = ()) -> pd.DataFrame:
    """unit_id, `by`, year and the values, from entries that are one to a period. NaN is unknown."""
    path, keys, frame = entries.path, ["unit_id", *by, "year"], entries.frame
    kinds = frame.drop_duplicates([*keys, "per_year"])
    if len(mixed := kinds[kinds.duplicated(keys, keep=False)]):
        names = " and ".join(PERIOD_NAMES[kind] for kind in sorted(mixed["per_year"].unique()))
        raise InputError(
            f"{path}: rows for {names} overlap, and may count the same cases twice: {describe(mixed, keys)}; "
            "keep one kind of period for each unit and year, or choose rows with where"
        )
    yearly = add_up(frame, keys, entries.values, path, over_periods=True)
    events = [name for name, value in entries.values.items() if value.kind == "events"]
    if events and (frame["per_year"] != YEAR).any():
        yearly.loc[_incomplete(entries, keys, events[0], rules, notes), events] = np.nan
    texts = [name for name in yearly.select_dtypes("category") if not name.startswith("_")]
    yearly = yearly.astype(dict.fromkeys(texts, str))[list(dict.fromkeys([*keys, *texts, *entries.values]))]
    return yearly.sort_values(keys, ignore_index=True)


def by_month(entries: Entries, rules: Rules, notes: Notes, by: Sequence[str] = ()) -> pd.DataFrame:
    """The entries with a column `month`, from entries that are one to a period. A date stands for its month."""
    path, frame = entries.path, entries.frame
    if others := sorted(set(frame["per_year"].unique()) - {MONTH, DAY}):
        kinds = " and ".join(PERIOD_NAMES[kind] for kind in others)
        raise InputError(f"{path}: has counts for {kinds}, and months are needed; export it by month, or set month")
    if (frame["per_year"] == DAY).any():
        months = as_months(RowPeriods(*(frame[name].to_numpy() for name in PERIOD)))
        frame = by_period(replace(entries, frame=frame.assign(**months._asdict())), rules, notes, by).frame
    return frame.rename(columns={"number": "month"})


def add_up(
    frame: pd.DataFrame, keys: list[str], values: Mapping[str, Value], path: str, over_periods: bool = False
) -> pd.DataFrame:
    """The first entry of each group, in their order, with the group's values. A sum with a NaN in it is NaN."""
    group = _groups(frame, keys)
    first = np.unique(group, return_index=True)[1]
    sums = {}
    for name, value in values.items():
        cells = frame[name].to_numpy()
        if value.kind == "covariate":
            sums[name] = frame[name].groupby(group).median().to_numpy()
        elif value.kind == "rate":
            rates = frame[name].groupby(group)
            if (differs := (rates.max() > rates.min()).to_numpy()).any():
                raise InputError(
                    f"{path}: {name} cannot be added up, and differs between the rows of "
                    f"{describe(frame[differs[group]], keys)}; give one figure for each unit and year"
                )
            sums[name] = rates.max().to_numpy()
        elif value.kind == "people" and over_periods:
            sums[name] = frame[name].groupby(group).mean().to_numpy()
        elif value.is_sparse:
            sums[name] = frame[name].groupby(group).sum(min_count=1).to_numpy()
        else:
            sums[name] = np.bincount(group, cells, len(first)).astype(float)
    return frame.iloc[first].reset_index(drop=True).assign(**sums)


def describe(frame: pd.DataFrame, keys: list[str]) -> Message:
    """The first few groups of entries, with their rows."""
    group, has_several_files = _groups(frame, keys), frame["_file"].nunique() > 1
    described = []
    for _, entries in frame[group < _MOST_DESCRIBED].groupby(group[group < _MOST_DESCRIBED]):
        rows = [Message("row {row}", row=row) for row in entries["_row"]]
        if has_several_files:
            rows = [joined(place) for place in zip(entries["_file"], rows, strict=True)]
        unit, year = repr(entries["_id"].iloc[0]), entries["year"].iloc[0]
        place = Message("{unit} in {year}", unit=unit, year=year) if year > 1 else unit
        described.append(Message("{place} ({details})", place=place, details=listing(rows, 4)))
    return listing([*described, *range(_MOST_DESCRIBED, group.max() + 1)], _MOST_DESCRIBED)


def _groups(frame: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """Numbered in order of appearance."""
    return frame.groupby(keys, sort=False, observed=True, dropna=False).ngroup().to_numpy()


def _without_totals(
    frame: pd.DataFrame, rank: pd.Series, keys: list[str], lead: str, path: str, notes: Notes
) -> pd.DataFrame:
    """Rows that say Total give way to their parts, if those are all there."""
    if rank.nunique() < 2:
        return frame
    group = _groups(frame, keys)
    is_total = (rank > rank.groupby(group).transform("min")).to_numpy()
    if not is_total.any():
        return frame
    cells = frame[lead].fillna(0)
    parts = cells.where(~is_total, 0).groupby(group).transform("sum")
    total = cells.where(rank == rank.groupby(group).transform("max"), 0).groupby(group).transform("sum")
    if (off := is_total & (total > 0) & ((total - parts).abs() > np.maximum(_OFF_THOUGH_LABELLED * total, 2))).any():
        raise InputError(
            f"{path}: a row is a total, and the other rows of its unit and period do not add up to it: "
            f"{describe(frame[off], keys)}; keep the totals or their parts, with where"
        )
    totals, groups = counted(is_total.sum(), "total"), describe(frame[is_total], keys)
    note = routine("set aside {totals} whose parts are there too: {groups}.", totals=totals, groups=groups)
    notes.append(note.about(path))
    return frame[~is_total]


def _refuse_unlabelled_totals(repeats: pd.DataFrame, keys: list[str], lead: str, path: str) -> None:
    """A row for all ages is half the sum of its unit and period; with a split by sex too, a third or a quarter."""
    group, cells = _groups(repeats, keys), repeats[lead].fillna(0).to_numpy()
    size, total = np.bincount(group, cells > 0), np.bincount(group, cells)
    largest = pd.Series(cells).groupby(group).max().to_numpy()
    telling = (size > 2) & (largest >= _LEAST_TELLING)
    slack = _A_LITTLE_OFF if telling.sum() > 2 else _A_LITTLE_OFF / 3
    times = np.round(total / np.maximum(largest, 1))
    alone = np.bincount(group, cells >= (1 - slack / 3) * largest[group]) == 1
    fits = np.isin(times, [2, 3, 4]) & (size >= 2 * times - 1) & (np.abs(total - times * largest) <= slack * largest)
    if 2 * (found := telling & alone & fits).sum() > telling.sum():
        totals = repeats[found[group] & (cells == largest[group])]
        raise InputError(
            f"{path}: a row is the total of the others of its unit and period, {_TWICE}: {describe(totals, keys)}; "
            "keep the totals or their parts, with where"
        )


def _note_absent_parts(frame: pd.DataFrame, keys: list[str], lead: str, rules: Rules, path: str, notes: Notes) -> None:
    """A facility's missing month leaves no gap in its unit's year, so it would go unseen."""
    year = _groups(frame, keys[:-1])
    parts = frame.assign(group=year).groupby(["group", "_part"]).agg(held=("number", "nunique"), total=(lead, "sum"))
    due = frame["number"].groupby(year).nunique().to_numpy()[parts.index.get_level_values("group")]
    if absent := int((due - parts["held"]).sum()):
        missing = 0 if rules.absent == "zero" else (parts["total"] * (due / parts["held"] - 1)).sum()
        said = Message(
            "{file}: its facilities or categories have no row for {absent:,} of their {due:,} periods, "
            "which add nothing to their units.",
            file=path,
            absent=absent,
            due=due.sum(),
        )
        remedy = Message(
            'Set absent = "zero" if they had nothing to report. [routine] fills the reports that were not sent.'
        )
        notes.append(of_total(said, missing, missing + frame[lead].sum(), remedy))


def _refuse_namesakes(frame: pd.DataFrame, keys: list[str], path: str) -> None:
    """A region that is named after one of its districts gives that one, and few others, every row twice."""
    twice = frame.duplicated([*keys, "_label"], keep=False)
    share = twice.groupby(frame["unit_id"], observed=True).mean()
    if len(doubled := share.index[share == 1]) and 2 * (share > 0).sum() < len(share):
        raise InputError(
            f"{path}: has every row twice for {describe(frame[frame['unit_id'].isin(doubled)], keys)}, unlike for "
            f"other units. One may be a region of the same name, {_TWICE}; remove its rows, choose rows with where, "
            "or set parent"
        )


def _incomplete(entries: Entries, keys: list[str], lead: str, rules: Rules, notes: Notes) -> np.ndarray:
    """For each group of `keys`, whether its periods fall short of its year."""
    path, group = entries.path, _groups(entries.frame, keys)
    slots = _slots(entries.frame).assign(group=group).drop_duplicates()
    short, gaps = np.zeros((2, group.max() + 1), dtype=bool)
    given = np.bincount(group, entries.frame[lead].fillna(0))
    full = given.copy()  # as if the missing periods were like the others
    partial = []
    held = entries.held_years or sorted(set(slots["year"]))
    for (year, kind, whole), periods in slots.groupby(["year", "per_year", "whole"]):
        numbers, reported = periods["number"].unique(), periods["group"].value_counts()
        gaps[reported.index] = reported < (len(numbers) if rules.partial == "keep" else max(whole, len(numbers)))
        full[reported.index] *= np.maximum(whole / reported.to_numpy(), 1)
        is_short = (numbers <= whole).sum() < whole
        if rules.absent == "zero":  # only where the table begins or ends can a period be beyond its reach
            is_short = (year - 1 not in held and numbers.min() > 1) or (year + 1 not in held and numbers.max() < whole)
        if is_short:
            reach = {"held": len(numbers), "whole": whole, "periods": PERIOD_NAMES[kind]}
            partial.append(Message("{year} ({held} of {whole} {periods})", year=year, **reach))
            short[reported.index] = True
    unknown = short & (rules.partial != "keep")
    if partial:
        covered = Message("{file}: covers only part of {years}", file=path, years=listing(partial))
        keep = Message('partial = "keep" takes them as they are')
        if unknown.all():
            raise InputError(f"{covered}; give the counts of whole calendar years, or else {keep}")
        if rules.partial == "keep":
            said = Message("{covered}, so those counts were not scaled up.", covered=covered)
        else:
            said = Message("{covered}, so those counts are unknown; {keep}.", covered=covered, keep=keep)
        notes.append(of_total(said, (full - given * ~unknown)[short].sum(), full.sum()))
    if (gaps := gaps & ~unknown).any():
        years = counted(gaps.sum(), "unit-year")
        which = describe(entries.frame[gaps[group]].drop_duplicates(keys), keys)
        fate = _absence(rules, any(value.kind == "people" for value in entries.values.values()))
        said = Message("lacks periods in {years} ({which}), {fate}.", years=years, which=which, fate=fate)
        at_stake = full - given if rules.absent == "zero" else full
        notes.append(of_total(said, at_stake[gaps].sum(), full.sum()).about(path))
    return unknown if rules.absent == "zero" else unknown | gaps


def no_row(figures: Message, rules: Rules, are_people: bool = False) -> Message:
    return Message("has no row for {figures}, {fate}.", figures=figures, fate=_absence(rules, are_people))


def _absence(rules: Rules, are_people: bool) -> Message:
    """What becomes of counts that have no row. Zero is not offered for people: a unit with no row still has some."""
    if rules.absent == "zero":
        return Message('read as zero, since absent = "zero"')
    return Message("left unknown") if are_people else Message('left unknown; absent = "zero" reads them as zero')


def _slots(frame: pd.DataFrame) -> pd.DataFrame:
    """Each entry's period, and how many make its year whole. Dates go by month, or by week if on one weekday."""
    year, kind, number = (frame[name].to_numpy().copy() for name in PERIOD)
    whole = periods_in_year(year, kind)
    if (dated := kind == DAY).any():
        days = first_days(RowPeriods(year[dated], kind[dated], number[dated]))
        if len(np.unique(days)) > 4 and len(np.unique(days.astype(np.int64) % 7)) == 1:
            passed = number[dated] - 1
            whole[dated], number[dated] = (whole[dated] - 1 - passed % 7) // 7 + 1, passed // 7 + 1
        else:
            kind[dated], whole[dated], number[dated] = MONTH, MONTH, days.astype("M8[M]").astype(np.int64) % 12 + 1
    return pd.DataFrame({"year": year, "per_year": kind, "number": number, "whole": whole})
