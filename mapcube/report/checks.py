"""How the map compares with the data that it was given, and whether its fits converged."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mapcube.messages import counted, listing
from mapcube.quantities.variables import PER_PEOPLE
from mapcube.report.estimates import BurdenView, LevelView
from mapcube.report.layers import MONTHS
from mapcube.report.packing import frame
from mapcube.report.pixels import PixelReader
from mapcube.runs.format import SUMMARY_CUBE
from mapcube.runs.stored_run import StoredRun

_FITS = {"fits": "map fit", "timeseries_fits": "time series fit", "seasonality_model": "seasonal fit"}
_FOLDS = {"unit_years": "folds of unit-years", "last_year": "the last year forecast"}
_MOST_POINTS = 2000  # in one chart
_RATE, _SHARE, _PREVALENCE = "per 1,000", "share of cases", "prevalence"  # units
_IN_SAMPLE = "{} was fitted to these {}, so this shows how closely it follows them, not how well it predicts."


def comparisons(run: StoredRun, burden: BurdenView) -> list[dict[str, Any]]:
    """Observed against fitted: each level of a map that has counts, finest first, and then the other models."""
    found = [*_of_levels(run, burden), _of_surveys(run, burden.years)] if run.has_map else []
    return [comparison for comparison in [*found, _of_seasons(run), _of_calibration(run)] if comparison]


def held_out(run: StoredRun) -> list[dict[str, Any]]:
    """Observed against predicted, for each scheme of validation and kind of data, and for the transmission model."""
    found, table = [], run.table("validation_points") if "validation_points" in run.tables else None
    for (scheme, data), of_scheme in () if table is None else table.groupby(["scheme", "data"], sort=False):
        points = of_scheme.rename(columns={"predicted": "fitted"}).dropna(subset=["observed", "fitted"])
        points = points.rename(columns={"name": "label"})
        unit = _PREVALENCE if "survey" in str(data) else _RATE
        folds = _FOLDS.get(str(scheme), f"{scheme} folds")
        found.append(_comparison(f"{str(data).capitalize()}, {folds}", unit, points))
    if "transmission_held_out" in run.tables:
        years = run.table("transmission_held_out").dropna(subset=["observed", "predicted"])
        points = years.assign(label=years["name"] + ", " + years["species"], fitted=years["predicted"])
        found.append(_comparison("The transmission model, in years held out", "cases", points))
    return [comparison for comparison in found if comparison]


def convergence(run: StoredRun) -> list[tuple[bool, str]]:
    """For each kind of fit, whether all of them converged, and a sentence that says so."""
    found = []
    for name, noun in _FITS.items():
        if name not in run.tables:
            continue
        fits = run.table(name)
        fits = fits.head(1) if "term" in fits else fits  # such rows are all of one fit
        if name == "fits" and run.manifest["config"]["model"].get("time") == "joint":
            fits = fits.drop_duplicates(["region", "converged"])  # a joint fit has a row for each year
        if failed := int((~fits["converged"]).sum()):
            which = f"The {noun}" if len(fits) == 1 else f"{failed:,} of {counted(len(fits), noun)}"
            found.append((False, f"{which} did not converge"))
        elif members := int(np.sum(fits.get("members_not_converged", 0))):
            found.append((False, f"{counted(members, 'member')} of the {noun}s did not converge"))
        else:
            found.append((True, f"The {noun} converged" if len(fits) == 1 else f"Every {noun} converged"))
    return found


def _of_levels(run: StoredRun, burden: BurdenView) -> Iterator[dict[str, Any] | None]:
    levels, rake = burden.levels[: burden.principal], run.manifest["config"]["rake"]
    model = run.manifest["config"]["model"]
    raked = [level.name for level in levels].index(rake["level"]) if rake else -1
    for depth, level in reversed(list(enumerate(levels))):
        note = _IN_SAMPLE.format("The map", "counts")
        if anchors := model["anchor_years"]:
            note = f"The map was fitted to the counts of {listing(anchors)}, and blends those fits in other years."
        elif model["iid"] == "polygon":
            note += " The smallest units with counts each have an effect of their own, so a close match is expected."
        if depth <= raked:
            how = "this level" if depth == raked else f"level {rake['level']}, which adds up to this one"
            note = (
                f"The map is raked to {how}, so it matches its totals by construction. Agreement here is no evidence "
                "that the model is right. A point leaves the line only where its total is not its count."
            )
        if "reported" in level.columns:
            yield _of_counts(level, burden.years, note)


def _of_counts(level: LevelView, years: list[int], note: str) -> dict[str, Any] | None:
    count, at_risk = level.columns["reported"], level.columns["population_at_risk"]
    year, unit = given = np.nonzero(np.isfinite(count) & (at_risk > 0))
    points = {
        "label": np.array(level.names, object)[unit],
        "year": np.array(years)[year],
        "observed": PER_PEOPLE * count[given] / at_risk[given],
        "fitted": level.columns["incidence"][given],
    }
    return _comparison(f"Counts by {level.name}", _RATE, pd.DataFrame(points), note)


def _of_surveys(run: StoredRun, years: list[int]) -> dict[str, Any] | None:
    if "surveys" not in run.tables:
        return None
    surveys = run.table("surveys")
    surveys = surveys[(surveys["species"] == run.manifest["config"]["prevalence"]["species"])]
    surveys = surveys[surveys["year"].isin(years)]
    place = (
        pd.Index(years).get_indexer(surveys["year"]),
        surveys["longitude"].to_numpy(),
        surveys["latitude"].to_numpy(),
    )
    points = {
        "label": [f"{examined:,.0f} examined" for examined in surveys["examined"]],
        "year": surveys["year"],
        "observed": surveys["prevalence"],
        "fitted": PixelReader(run.path / SUMMARY_CUBE, ["prevalence"]).at("prevalence", *place),
    }
    note = "Surveys of the mapped years, against the map at their pixels. Small surveys scatter widely by chance. "
    note += "Surveys that informed the map cannot show how well it predicts."
    return _comparison("Surveys", _PREVALENCE, pd.DataFrame(points).dropna(), note)


def _of_seasons(run: StoredRun) -> dict[str, Any] | None:
    if "seasonality_months" not in run.tables or "observed_share" not in (months := run.table("seasonality_months")):
        return None
    months = months.dropna(subset=["observed_share", "share"])
    labels = [f"{name}, {MONTHS[month - 1]}" for name, month in zip(months["name"], months["month"], strict=True)]
    points = pd.DataFrame({"label": labels, "observed": months["observed_share"], "fitted": months["share"]})
    return _comparison("Monthly shares at sites", _SHARE, points, _IN_SAMPLE.format("The seasonal model", "sites"))


def _of_calibration(run: StoredRun) -> dict[str, Any] | None:
    if "transmission_fit" not in run.tables:
        return None
    fit = run.table("transmission_fit").dropna(subset=["observed", "cases"])
    points = fit.assign(label=fit["name"] + ", " + fit["species"], fitted=fit["cases"])
    note = "The transmission model is tuned to match these cases, so agreement is no evidence for its scenarios."
    return _comparison("Calibration of the transmission model", "cases", points, note)


def _comparison(title: str, unit: str, points: pd.DataFrame, note: str = "") -> dict[str, Any] | None:
    """The summary is of all points, though only some may be drawn."""
    if points.empty:
        return None
    observed, fitted = points["observed"].to_numpy(float), points["fitted"].to_numpy(float)
    summary, positive = counted(len(points), "point"), observed > 0
    if len(points) > _MOST_POINTS:
        summary += f", of which {_MOST_POINTS:,} are drawn"
    if is_share := unit in (_SHARE, _PREVALENCE):
        summary += f". Half are within {100 * np.median(np.abs(fitted - observed)):.1f} percentage points of the line"
    elif positive.any():
        error = np.median(np.abs(fitted[positive] / observed[positive] - 1))
        summary += f". For half of those above zero, the model is within {error:.1%} of the observation"
    drawn = np.sort(np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS])
    shown = points.iloc[drawn].filter(["label", "year", "observed", "fitted"])
    return {
        "title": title,
        "unit": unit,
        "isShare": is_share,
        "note": note,
        "summary": f"{summary}.",
        "points": frame(shown),
    }
