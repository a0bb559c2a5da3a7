"""The few figures and sentences that open a report, and a run's display in a notebook."""

import math
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapcube.errors import counted
from mapcube.pipeline.result import StoredRun
from mapcube.report.checks import convergence
from mapcube.report.estimates import ENDS, Burden, Estimates
from mapcube.report.layers import MONTHS

_SYNTHETIC_RECORD = "synthetic.txt"  # lies beside the demo's inputs
_NO_INTERVAL = "No interval: the units' bounds do not add up"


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
    year: int  # the latest with an estimate


def headline_of(run: StoredRun, burden: Burden) -> Headline:
    config, years = run.manifest["config"], burden.years
    estimated = np.isfinite(burden.levels[0].columns["cases"]).any(axis=1) if burden.levels else []
    latest = int(max(np.flatnonzero(estimated), default=len(years) - 1))
    figures, findings = [], []
    if burden.total:
        figures = _burden_figures(burden.total, years, latest)
    if burden.levels:
        findings = _findings(burden, latest)
    for more, sentences in (_seasons(run), _scenarios(run)):
        figures, findings = figures + (more if not burden.total else []), findings + sentences
    facts = [f"P. {own}"] if (own := species_of(run)) else []
    facts += [f"{level.name}: {len(level.ids):,}" for level in burden.levels[: burden.principal]]
    return Headline(
        name=PurePath(config["output"] or "").name,
        title=_title(run),
        period=period(years),
        facts=facts,
        is_synthetic=any(
            (Path(path).parent / _SYNTHETIC_RECORD).is_file() for path in list(run.manifest["inputs"])[:1]
        ),
        figures=figures,
        findings=findings,
        convergence=convergence(run),
        year=years[latest],
    )


def species_of(run: StoredRun) -> str | None:
    config = run.manifest["config"]
    return (config["prevalence"] or config["surveillance"] or {}).get("species")


def period(years: list[int]) -> str:
    return f"{years[0]}\u2013{years[-1]}" if len(years) > 1 else str(years[0])


def number(value: float) -> str:
    """Three significant digits, but every digit before the point.

    >>> [number(own) for own in (0, 0.012345, 5, 99.96, 98110.64, 1234567.8)]
    ['0', '0.0123', '5.00', '100', '98,111', '1.23 million']
    """
    rounded = float(f"{value:.3g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size - 0.5:
            return f"{number(value / size)} {word}"
    return f"{value:,.{max(2 - math.floor(math.log10(abs(rounded))), 0)}f}" if rounded else "0"


def _title(run: StoredRun) -> str:
    titles = {
        "fits": "Malaria burden",
        "sdg333": "Malaria incidence (SDG 3.3.3)",
        "timeseries": "Malaria trends",
        "surveillance": "Adjusted malaria reports",
        "transmission": "Malaria scenarios",
        "seasonality": "Malaria seasons",
        "treatment_seeking": "Treatment seeking",
    }
    return next((title for table, title in titles.items() if table in run.tables), "Malaria")


def _burden_figures(total: Estimates, years: list[int], t: int) -> list[Figure]:
    now = {name: values[t, 0] for name, values in total.columns.items()}

    def estimate(label: str, measure: str, factor: float = 1, sign: str = "") -> Figure:
        value, lower, upper = (factor * now.get(measure + end, np.nan) for end in ENDS)
        detail = _NO_INTERVAL if np.isnan(lower) else "Fixed by the counts, so without an interval"
        if upper - lower > 1e-5 * value:
            detail = f"95% interval {number(lower)}{sign} to {number(upper)}{sign}"
        return Figure(label, number(value) + sign, detail)

    figures = [estimate(f"Cases in {years[t]}", "cases")]
    if np.isfinite(now["incidence"]):
        figures.append(estimate("Cases per 1,000 at risk", "incidence"))
    if "prevalence" in now:
        figures.append(estimate("Prevalence", "prevalence", 100, "%"))
    if np.isfinite(at_risk := now["population_at_risk"]):
        everybody = now.get("population", 0)
        share = f"{at_risk / everybody:.0%} of {number(everybody)} people" if everybody > 0 else f"In {years[t]}"
        figures.append(Figure("People at risk", number(at_risk), share))
    incidence = total.columns["incidence"][:, 0]
    first = int(np.isfinite(incidence).argmax())
    if first < t and incidence[first] > 0 and np.isfinite(incidence[t]):
        change = f"{incidence[t] / incidence[first] - 1:+,.0%}".replace("-", "\u2212")
        detail = f"From {number(incidence[first])} per 1,000; central estimates"
        figures.append(Figure(f"Incidence since {years[first]}", change, detail))
    return figures


def _findings(burden: Burden, t: int) -> list[str]:
    top, found = burden.levels[0], []
    if burden.left_out and burden.total:
        found.append(
            f"These totals leave out {burden.left_out:,} of the {len(top.ids):,} units of level {top.name}, "
            "which lack an estimate in some or all years."
        )
    level = max(burden.levels[: burden.principal], key=lambda own: np.isfinite(own.columns["cases"][t]).sum())
    cases, at_risk, incidence = (level.columns[name][t] for name in ("cases", "population_at_risk", "incidence"))
    known = np.flatnonzero(np.isfinite(cases + at_risk + incidence))
    if len(known) < 2 or not cases[known].sum() > 0:
        return found
    ranked = known[np.argsort(-cases[known], kind="stable")]
    half = ranked[: np.searchsorted(np.cumsum(cases[ranked]), cases[known].sum() / 2) + 1]
    where = level.names[half[0]] if len(half) == 1 else f"{len(half):,}"
    found.append(
        f"Of {len(known):,} units of level {level.name} with an estimate, {where} had "
        f"{cases[half].sum() / cases[known].sum():.0%} of the cases in {burden.years[t]} and "
        f"{at_risk[half].sum() / at_risk[known].sum():.0%} of the people at risk."
    )
    highest = known[incidence[known].argmax()]
    free = int((cases[known] == 0).sum())
    found.append(
        f"Incidence was highest in {level.names[highest]}, at {number(incidence[highest])} per 1,000."
        + (f" {counted(free, 'unit')} had no malaria." if free else "")
    )
    return found


def _seasons(run: StoredRun) -> tuple[list[Figure], list[str]]:
    if "seasonality" not in run.tables or (table := run.table("seasonality")).empty:
        return [], []
    level = table["level"].value_counts(sort=False).idxmax()
    units = table[table["level"] == level].dropna(subset="seasons")
    seasonal = units[units["seasons"] > 0].dropna(subset="peak_month")
    figures = [Figure("With a clear season", f"{len(seasonal):,}", f"Of {len(units):,} at level {level}")]
    if seasonal.empty:
        return figures, []
    peaks = np.bincount(((seasonal["peak_month"].to_numpy(float) - 0.5) % 12).astype(int))
    month = MONTHS[peaks.argmax()]
    figures.append(Figure("Commonest peak", month, f"In {peaks.max():,} of them"))
    if "length" in seasonal:
        figures.append(Figure("Months in a season", f"{seasonal['length'].median():.1f}", "The median"))
    return figures, [
        f"{len(seasonal):,} of {len(units):,} units of level {level} have a clear season; the commonest peak is in {month}."
    ]


def _scenarios(run: StoredRun) -> tuple[list[Figure], list[str]]:
    if "transmission_averted" not in run.tables:
        return [], []
    table: pd.DataFrame = run.table("transmission_averted")
    totals = table[(table["unit_id"] == "total") & (table["species"] == "both")].dropna(subset="cases_averted")
    figures = []
    for own in totals.nlargest(4, "cases_averted").to_dict("records"):
        value, lower, upper = (own.get(f"cases_averted{end}", np.nan) for end in ENDS)
        detail = f"95% interval {number(lower)} to {number(upper)}" if np.isfinite(lower + upper) else ""
        figures.append(Figure(f"Cases averted by {own['scenario']}", number(value), detail))
    return figures, [f"{own.label}, in the transmission model: {own.value} ({own.detail})." for own in figures[:1]]
