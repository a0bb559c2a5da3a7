"""The tables of the admin units and the sites."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.errors import counted, listing
from mapcube.geo.hierarchy import Level
from mapcube.runtime.cache import arrays_of
from mapcube.seasonality.summaries import Grading
from mapcube.seasonality.tables import Places, season_tables
from mapcube.stages.estimates import Estimates
from mapcube.stages.maps import MappedBurden
from mapcube.stages.seasonality.config import SITE
from mapcube.stages.seasonality.fitting import Choice, Fitted
from mapcube.stages.seasonality.maps import Mapped
from mapcube.stages.seasonality.reading import Observations
from mapcube.stages.seasonality.sampling import at_sites, require_incidence
from mapcube.stages.stage import Context
from mapcube.variables import PER_PEOPLE

_TABLES = ("seasonality", "seasonality_months")
_NO_CASES = 1e-15  # a weight that leaves a unit its curve, and adds nothing to its parent's


@dataclass(frozen=True)
class _Job:
    """The sites, or the units of a level."""

    level: Level
    mapped: Mapped | None = None
    incidence: np.ndarray | None = None  # at the sites
    member_cases: str | None = None  # the entry with the run's own cases by leaf


def tabulate(
    context: Context,
    observations: Observations,
    estimates: Estimates | None,
    burden: MappedBurden | None,
    fitted: Fitted,
    mapped: Mapped | None,
) -> dict[str, pd.DataFrame]:
    sites, jobs, incidence = observations.placed, [], None
    if mapped and estimates:
        own_cases = None
        if burden and not observations.incidence:
            own_cases = context.cache.arrays("membercases", {"cases": burden.member_cases[:, -1]})
        jobs = [_Job(level, mapped, None, own_cases) for level in estimates.hierarchy.levels]
    elif observations.incidence:
        incidence = at_sites(context, observations, [observations.incidence], None)[0].T
        require_incidence(incidence, observations.incidence)
    level = Level(SITE, sites["unit_id"].to_numpy(str), sites["name"].to_numpy(str), np.arange(len(sites)))
    jobs.append(_Job(level, None, incidence))
    threshold = observations.section.error_threshold
    entry = context.cache.entry("seasontables", fitted.members, jobs, threshold)
    if not entry.is_complete:
        found = context.workers.map("Seasonal tables", _tables, jobs, fitted=fitted, threshold=threshold)
        seasons, months = zip(*found, strict=True)
        months[-1]["observed_share"] = observations.shares.T.ravel()
        entry.begin()
        for name, parts in zip(_TABLES, (seasons, months), strict=True):
            pd.concat(parts, ignore_index=True).to_parquet(entry.path / f"{name}.parquet")
        entry.finish()
    tables = {name: pd.read_parquet(entry.path / f"{name}.parquet") for name in _TABLES}
    if mapped and mapped.has_incidence:
        context.notes += _without_cases(tables["seasonality_months"])
    return tables


def site_table(observations: Observations, choice: Choice) -> pd.DataFrame:
    """Every site, with the part that it played or why it played none."""
    sites, fitted = observations.sites.drop(columns="placed"), observations.placed.index[observations.used]
    outliers = np.isnan(observations.log_shares[:, observations.used]).sum(axis=0)
    played = {"role": pd.Series(choice.roles, fitted, object), "outliers": pd.Series(outliers, fitted)}
    return sites.assign(**played).fillna({"role": "left out"})


def _tables(job: _Job, fitted: Fitted, threshold: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    level = job.level
    if job.mapped:
        sums = arrays_of(fitted.design.root, job.mapped.entry)
        grading = Grading(float(sums["highest_incidence"]), sums["quartiles"]) if job.mapped.has_incidence else None
        return season_tables(_units(job, job.mapped, fitted.design.root), threshold, grading)
    sites = fitted.design.placed
    shares = fitted.shares(sites.points, sites.terms)
    return season_tables(Places(level.name, level.ids, level.names, shares, job.incidence), threshold)


def _units(job: _Job, mapped: Mapped, root: Path) -> Places:
    level, sums = job.level, arrays_of(root, mapped.entry)
    curves, cases, incidence = sums["curves"], None, None
    if job.member_cases:  # they know how the pieces of one pixel differ, so the months add up to the level's table
        by_leaf = arrays_of(root, job.member_cases)["cases"]
        factor = np.divide(
            np.fmax(by_leaf, _NO_CASES), sums["cases"], out=np.ones_like(by_leaf), where=sums["cases"] > 0
        )
        curves, cases = curves * factor[:, None], level.total(by_leaf)
    elif mapped.has_incidence:
        cases = np.where(level.total(sums["known"])[:, None] > 0, level.total(sums["cases"]), np.nan)
    if cases is not None:
        incidence = PER_PEOPLE * cases / np.maximum(level.total(sums["counted"]), 1e-30)[:, None]
    curves = level.total(curves).transpose(1, 0, 2)
    total = curves.sum(axis=0)
    return Places(level.name, level.ids, level.names, curves / np.where(total > 0, total, np.nan), incidence, cases)


def _without_cases(months: pd.DataFrame) -> list[str]:
    units = months[(months["level"] != SITE) & months["share"].notna()].groupby(["level", "unit_id"], sort=False)
    if not len(idle := units["name"].first()[~(units["cases"].sum() > 0)]):
        return []
    return [
        f"No cases are mapped in {counted(len(idle), 'unit')} ({listing(idle, 4)}). Their seasons are those that "
        "transmission would have, averaged over where their people live."
    ]
