"""The few figures and sentences that open a report, and a run's display in a notebook."""

import math
import os
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from mapcube.messages import counted, listing
from mapcube.quantities.ranking import ROUNDING, largest_first
from mapcube.report.changes import change_findings
from mapcube.report.checks import convergence
from mapcube.report.estimates import ENDS, NO_WIDTH, BurdenView, LevelView, how_many
from mapcube.report.layers import MONTHS
from mapcube.report.routine import routine_findings
from mapcube.runs.stored_run import StoredRun
from mapcube.seasonality.summaries import SMC_MONTHS, SMC_SHARE

_SYNTHETIC_RECORD = "synthetic.txt"  # lies beside the demo's inputs
_FEWEST_MEMBERS = 39  # the lowest and the highest of so many are a 95% interval


class Figure(NamedTuple):
    label: str
    value: str
    detail: str


@dataclass(frozen=True)
class Headline:
    name: str
    title: str
    period: str
    facts: list[str]
    is_synthetic: bool
    figures: list[Figure]
    findings: list[str]
    convergence: list[tuple[bool, str]]
    alarms: list[str]


def headline_of(run: StoredRun, burden: BurdenView) -> Headline:
    config, total = run.manifest["config"], burden.total(burden.latest)
    figures, findings = list[Figure](), list[str]()
    if total:
        members = config["members"] if run.has_unit_tables else math.inf
        figures, findings = _burden_figures(burden, total, members == 1), _findings(burden)
        findings += change_findings(run, burden)
        if members < _FEWEST_MEMBERS:
            findings.append(
                f"With only {counted(int(members), 'member')}, the intervals are narrower than 95% intervals."
            )
        if run.has_unit_tables and not run.has_map:
            findings.append("No map was fitted to a population raster, so there is no detail within units.")
    findings += routine_findings(run)
    for more, sentences in (_seasons(run), _scenarios(run)):
        # Figures about the burden come first; without them, the later stages have the room.
        figures, findings = (figures, findings + sentences) if total else (figures + more, findings)
    facts = [f"P. {species}"] if (species := species_of(run)) else []
    facts += [how_many(len(level.ids), level.name) for level in burden.levels[: burden.principal]]
    verdicts = convergence(run)
    folders = {Path(path).parent for path in run.manifest["inputs"]}
    return Headline(
        name=PurePath(config["output"] or "").name,
        title=_title(run),
        period=period(burden.years),
        facts=facts,
        is_synthetic=any(os.path.isfile(folder / _SYNTHETIC_RECORD) for folder in folders),
        figures=figures,
        findings=findings,
        convergence=verdicts,
        alarms=[f"{sentence}. Treat the estimates with care." for converged, sentence in verdicts if not converged]
        + [f"This run failed a check. {check}" for check in run.manifest.get("failed_checks", [])],
    )


def species_of(run: StoredRun) -> str | None:
    config = run.manifest["config"]
    return (config["prevalence"] or config["surveillance"] or {}).get("species")


def period(years: list[int]) -> str:
    return f"{years[0]}\u2013{years[-1]}" if len(years) > 1 else str(years[0])


def number(value: float) -> str:
    """Three significant digits, but every digit before the point.

    >>> [number(value) for value in (0, 0.012345, 5, 99.96, 98110.64, 1234567.8)]
    ['0', '0.0123', '5.00', '100', '98,111', '1.23 million']
    """
    rounded = float(f"{value:.3g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size - 0.5:
            return f"{number(value / size)} {word}"
    return f"{value:,.{max(2 - math.floor(math.log10(abs(rounded))), 0)}f}" if rounded else "0"


def _title(run: StoredRun) -> str:
    titles = {
        "populations_at_risk": "Malaria burden",
        "sdg333": "Malaria incidence (SDG 3.3.3)",
        "timeseries": "Malaria trends",
        "surveillance": "Adjusted malaria reports",
        "transmission": "Malaria scenarios",
        "seasonality": "Malaria seasons",
        "treatment_seeking": "Treatment seeking",
    }
    return next((title for table, title in titles.items() if table in run.tables), "Malaria")


def _burden_figures(burden: BurdenView, total: LevelView, has_one_member: bool) -> list[Figure]:
    t = burden.latest
    now = {name: values[t, 0] for name, values in total.columns.items()}

    def estimate(label: str, measure: str, factor: float = 1, sign: str = "") -> Figure:
        value, lower, upper = (factor * now.get(measure + end, np.nan) for end in ENDS)
        detail = "A sum, so without an interval" if np.isnan(lower) else "Fixed by the counts"
        if has_one_member:
            detail = ""
        elif upper - lower > NO_WIDTH * value:
            detail = _interval(lower, upper, sign)
        return Figure(label, number(value) + sign, detail)

    where = "" if burden.estimated[t].all() else f", in {total.names[0]}"
    figures = [estimate(f"Cases in {burden.years[t]}{where}", "cases")]
    if np.isfinite(now["incidence"]):
        figures.append(estimate("Cases per 1,000 at risk", "incidence"))
    if "prevalence" in now:
        figures.append(estimate("Prevalence", "prevalence", 100, "%"))
    if np.isfinite(at_risk := now["population_at_risk"]):
        everybody = now.get("population", 0)
        share = f"{at_risk / everybody:.0%} of {number(everybody)} people" if everybody > 0 and not where else ""
        figures.append(Figure("People at risk", number(at_risk), share))
    return figures + _change(burden, total)


def _change(burden: BurdenView, total: LevelView) -> list[Figure]:
    if not (comparable := burden.total()):
        return []
    incidence, t = comparable.columns["incidence"][:, 0], burden.latest
    first = int(np.isfinite(incidence).argmax())
    if not (first < t and incidence[first] > 0 and np.isfinite(incidence[t])):
        return []
    percent = round(100 * (incidence[t] / incidence[first] - 1))
    where = "" if comparable.names == total.names else f", in the {comparable.names[0]} with every year"
    change = f"{percent:+,}%".replace("-", "\u2212") if percent else "0%"
    detail = f"From {number(incidence[first])} to {number(incidence[t])}{where}"
    return [Figure(f"Incidence since {burden.years[first]}", change, detail)]


def _interval(lower: float, upper: float, sign: str = "") -> str:
    low, high = number(lower), number(upper)
    if low.partition(" ")[2] == high.partition(" ")[2]:
        low = low.partition(" ")[0]
    return f"95% interval {low}{sign} to {high}{sign}"


def _findings(burden: BurdenView) -> list[str]:
    top, t, found = burden.levels[0], burden.latest, []
    if lacking := [name for name, known in zip(top.names, burden.estimated[t], strict=True) if not known]:
        found.append(
            f"These totals leave out {how_many(len(lacking), top.name)} with no estimate: {listing(lacking, 4)}."
        )
    level = max(burden.levels[: burden.principal], key=lambda level: np.isfinite(level.columns["cases"][t]).sum())
    cases, at_risk, incidence = (level.columns[name][t] for name in ("cases", "population_at_risk", "incidence"))
    known = np.flatnonzero(np.isfinite(cases + at_risk + incidence))
    if len(known) < 2 or not min(cases[known].sum(), at_risk[known].sum()) > 0:
        return found
    ranked = known[largest_first(cases[known])]
    half = ranked[: np.searchsorted(np.cumsum(cases[ranked]), (1 - ROUNDING) * cases[known].sum() / 2) + 1]
    where = " and ".join(level.names[unit] for unit in half) if len(half) < 3 else f"{len(half):,}"
    found.append(
        f"Of {how_many(len(known), level.name)}{' with an estimate' * (len(known) < len(cases))}, {where} had "
        f"{cases[half].sum() / cases[known].sum():.0%} of the cases in {burden.years[t]}, among "
        f"{at_risk[half].sum() / at_risk[known].sum():.0%} of the people at risk."
    )
    highest, free = known[largest_first(incidence[known])[0]], int((cases[known] == 0).sum())
    found.append(
        f"Incidence was highest in {level.names[highest]}, at {number(incidence[highest])} per 1,000."
        + (f" There were no cases in {how_many(free, level.name)}." if free else "")
    )
    return found


def _seasons(run: StoredRun) -> tuple[list[Figure], list[str]]:
    if "seasonality" not in run.tables or (table := run.table("seasonality").dropna(subset="seasons")).empty:
        return [], []
    level = str(table["level"].value_counts(sort=False).idxmax())
    units = table[table["level"] == level]
    seasonal, among = units[units["seasons"] > 0].dropna(subset="peak_month"), how_many(len(units), level)
    # Almost any uneven curve has a season, so their number would say little.
    sharp, criterion = int((units["smc_probability"] > 0.5).sum()), f"{SMC_SHARE:.0%} of cases in {SMC_MONTHS} months"
    figures = [Figure(f"Over {criterion}", f"{sharp:,}", f"Of {among}")]
    if seasonal.empty:
        return figures, [f"None of {among} has a season."]
    peaks = np.bincount(((seasonal["peak_month"].to_numpy(float) - 0.5) % 12).astype(int))
    month = MONTHS[peaks.argmax()]
    figures.append(Figure("Commonest peak", month, f"In {peaks.max():,} of them"))
    if "length" in seasonal and np.isfinite(length := seasonal["length"].median()):
        figures.append(Figure("Months in a season", f"{length:.1f}", "The median"))
    return figures, [f"Seasons most often peak in {month}. Of {among}, {sharp:,} probably had over {criterion}."]


def _scenarios(run: StoredRun) -> tuple[list[Figure], list[str]]:
    if "transmission_averted" not in run.tables:
        return [], []
    table = run.table("transmission_averted")
    totals = table[(table["unit_id"] == "total") & (table["species"] == "both")].dropna(subset="cases_averted")
    figures, sentences, last = [], list[str](), run.table("transmission")["year"].max()
    for row in totals.iloc[largest_first(totals["cases_averted"])[:4]].to_dict("records"):
        value, lower, upper = (row.get(f"cases_averted{end}", np.nan) for end in ENDS)
        detail = _interval(lower, upper) if np.isfinite(lower + upper) else ""
        figures.append(Figure(f"Cases averted by {last}: {row['scenario']}", number(value), detail))
        if value > 0 and not sentences:
            sentences.append(
                f"The scenario that averts most by {last} is \u201c{row['scenario']}\u201d, with {number(value)} cases"
                + (f" ({detail})." if detail else ".")
            )
    return figures, sentences
