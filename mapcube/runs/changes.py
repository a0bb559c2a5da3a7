"""How two runs differ: in what they were made from, and in their units' cases."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from mapcube.messages import listing
from mapcube.quantities.ranking import largest_first
from mapcube.runs.format import NOT_IN_RESULTS
from mapcube.runs.stored_run import StoredRun

# Tables of cases by unit and year, besides the levels', and the columns that tell their rows apart.
_ESTIMATES = ("timeseries", "sdg333", "surveillance")
_KEYS = ("level", "unit_id", "year")


def changed_sources(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """A line for each input, setting or program that differs between two manifests."""
    lines = []
    before, after = old["inputs"], new["inputs"]
    for verb, paths in (
        ("changed", [path for path in after if before.get(path, after[path]) != after[path]]),
        ("added", [path for path in after if path not in before]),
        ("removed", [path for path in before if path not in after]),
    ):
        lines += [f"input {verb}: {path}" for path in paths]
    was, now = (dict(_settings(manifest["config"])) for manifest in (old, new))
    for key in dict.fromkeys([*was, *now]):
        if was.get(key) != now.get(key) and key.partition(".")[0] not in NOT_IN_RESULTS:
            lines.append(f"setting {key}: {_shown(was.get(key))} -> {_shown(now.get(key))}")
    versions = [(name, old["versions"].get(name), version) for name, version in new["versions"].items()]
    lines += [f"version of {name}: {first} -> {last}" for name, first, last in versions if first not in (None, last)]
    if old.get("code") != new.get("code") and old["versions"]["mapcube"] == new["versions"]["mapcube"]:
        lines.append("code of mapcube: another build of the same version")
    return lines


def cases_by_unit(run: StoredRun) -> pd.DataFrame:
    """`level`, `unit_id`, `year`, `name` and `cases`: the map's, or else those of the last stage that estimates any."""
    if run.has_unit_tables:
        tables = [run.table(level).assign(level=level) for level in run.levels]
    else:
        estimates = (run.table(name) for name in _ESTIMATES if name in run.tables)
        tables = [table.assign(level=table.get("level", "country")) for table in estimates if "cases" in table][:1]
    columns = [*_KEYS, "name", "cases"]
    return pd.concat([table[columns] for table in tables]) if tables else pd.DataFrame(columns=columns)


def moved_units(old: StoredRun, new: StoredRun) -> pd.DataFrame:
    """Each unit-year of either run with its cases `before` and `after`.

    The coarsest level is first, and within a level the largest `change`. Equal changes go by id and year.
    `relative` is a share of `before`. Both are NaN where only one run has an estimate.
    """
    before, after = (cases_by_unit(run).drop_duplicates(list(_KEYS)).set_index(list(_KEYS)) for run in (old, new))
    both = pd.DataFrame({"before": before["cases"], "after": after["cases"]}).astype(float)
    both.insert(0, "name", after["name"].combine_first(before["name"]))
    both["change"] = both["after"] - both["before"]
    both["relative"] = (both["change"] / both["before"]).where(both["change"] != 0, 0.0)
    both = both.sort_index().reset_index()
    levels = dict.fromkeys([*after.index.unique("level"), *before.index.unique("level")])
    parts = [both[both["level"] == level] for level in levels]
    ranked = [part.iloc[largest_first(part["change"].abs(), part[["before", "after"]].max(axis=1))] for part in parts]
    return pd.concat(ranked, ignore_index=True) if ranked else both


def _settings(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting under its dotted key. An empty one is left out: keys that one version lacks are no change."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _settings(inner, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list | tuple) and any(isinstance(inner, dict) for inner in value):
        for number, inner in enumerate(value, 1):
            yield from _settings(inner, f"{key}[{number}]")
    elif value not in (None, [], ()):
        yield key, list(value) if isinstance(value, tuple) else value


def _shown(value: Any) -> str:
    return "unset" if value is None else f"[{listing(value, 20)}]" if isinstance(value, list) else str(value)
