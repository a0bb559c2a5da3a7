"""The baselines' predictions, and the stage's two tables."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mapcube.messages import Message, Note, Notes
from mapcube.stages.validation.config import IN_TIME
from mapcube.stages.validation.points import places
from mapcube.stats.holdout.scores import PREDICTION, from_own_years, nearest_mean, overall_mean, scores

MAP, OVERALL, NEAREST = "mapcube", "overall mean", "nearest neighbours"
LINE, LAST = "straight line", "last value"
_BASELINES = (OVERALL, NEAREST, LINE, LAST)
_COLUMNS = {MAP: PREDICTION} | {baseline: [f"{baseline}: {name}" for name in PREDICTION] for baseline in _BASELINES}
_UNITS = {"counts": "cases per 1,000 people at risk per year", "surveys": "prevalence"}


def with_baselines(points: pd.DataFrame) -> pd.DataFrame:
    """The hidden points, with predictions from the region's other folds and `distance_km` to the nearest of those."""
    located, observed = places(points), points["observed"].to_numpy()
    fold, year, is_count = points["fold"].to_numpy(), points["year"].to_numpy(), points["data"].to_numpy() == "counts"
    weight = np.where(is_count, points["exposure"], 1.0)  # a large survey says little more of its neighbours
    overall, nearest = np.full((2, len(points), len(PREDICTION)), np.nan)
    distance = np.empty(len(points))
    for region in points.groupby("number").indices.values():
        for number in np.setdiff1d(fold[region], 0):
            held, seen = region[fold[region] == number], region[fold[region] != number]
            distance[held] = KDTree(located[seen]).query(located[held])[0]
            for of_year in (held[year[held] == held_year] for held_year in np.unique(year[held])):
                gap = np.abs(year[seen] - year[of_year[0]])
                same_year = seen[gap == 0] if (gap == 0).any() else seen
                overall[of_year] = overall_mean(observed[same_year], weight[same_year])
                near = seen[gap == gap.min()] if is_count[of_year[0]] else seen  # one year's surveys are too sparse
                nearest[of_year] = nearest_mean(located[near], observed[near], weight[near], located[of_year])
    columns = zip([*_COLUMNS[OVERALL], *_COLUMNS[NEAREST]], [*overall.T, *nearest.T], strict=True)
    points = points.assign(distance_km=distance, **dict(columns))
    return (_with_own_years(points) if points["scheme"].iloc[0] in IN_TIME else points)[fold > 0]


def _with_own_years(points: pd.DataFrame) -> pd.DataFrame:
    """Adds the straight line and the last value. A unit with no other year takes its nearest neighbours' mean."""
    found = np.tile(points[_COLUMNS[NEAREST][0]].to_numpy(), (2, 1))
    fold, year, observed, exposure = (points[name].to_numpy() for name in ("fold", "year", "observed", "exposure"))
    for unit in points.groupby(["depth", "row"]).indices.values():
        for number in np.setdiff1d(fold[unit], 0):
            if (seen := fold[unit] != number).any():
                found[:, unit[~seen]] = from_own_years(year[unit], observed[unit], exposure[unit], seen)
    for model, predicted in zip((LINE, LAST), found, strict=True):
        points = points.assign(**dict(zip(_COLUMNS[model], (predicted, predicted, np.nan, np.nan), strict=True)))
    return points


def score_table(points: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    rows = []
    for (scheme, data), group in points.groupby(["scheme", "data"], sort=False):
        observed, exposure = group["observed"].to_numpy(), group["exposure"].to_numpy()
        models = [model for model in _COLUMNS if scheme in IN_TIME or model not in (LINE, LAST)]
        found = {model: scores(observed, group[_COLUMNS[model]].to_numpy(), exposure) for model in models}
        shared = {"distance_km": group["distance_km"].median(), "units": _UNITS[data]}
        for model, figures in found.items():
            converged = model != MAP or bool(group["converged"].all())
            named = {"scheme": scheme, "data": data, "model": model, "points": len(group)}
            rows.append(named | figures | shared | {"converged": converged})
        if found[MAP]["rmse"] > found[OVERALL]["rmse"]:
            notes.append(
                Note(
                    "Validation: in {scheme} folds the map predicts {held_out} worse than their overall mean does "
                    "(RMSE {of_map:.3g} against {of_mean:.3g}). Treat it with care away from the data, and consider "
                    "other covariates.",
                    scheme=scheme,
                    held_out=Message("held-out counts") if data == "counts" else Message("held-out surveys"),
                    of_map=found[MAP]["rmse"],
                    of_mean=found[OVERALL]["rmse"],
                )
            )
    return pd.DataFrame(rows)


def points_table(points: pd.DataFrame) -> pd.DataFrame:
    place = ["region", "level", "unit_id", "name", "year", "longitude", "latitude", "distance_km"]
    baselines = {_COLUMNS[model][0]: model.replace(" ", "_") for model in _BASELINES if _COLUMNS[model][0] in points}
    return points[["scheme", "data", "fold", *place, "observed", *PREDICTION, *baselines]].rename(columns=baselines)
