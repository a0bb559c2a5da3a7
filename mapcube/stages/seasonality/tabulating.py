"""The tables of the admin units and the sites."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.cases import Cases
from mapcube.geo.hierarchy import Level
from mapcube.io.rasters import Raster
from mapcube.messages import Message, Note, Notes, counted, joined, listing, routine
from mapcube.quantities.variables import PER_PEOPLE
from mapcube.runtime.cache import arrays_of
from mapcube.seasonality.summaries import Grading
from mapcube.seasonality.tables import Places, season_tables
from mapcube.stages.seasonality.config import SITE
from mapcube.stages.seasonality.fitting import Choice, SeasonalFit
from mapcube.stages.seasonality.maps import Mapped
from mapcube.stages.seasonality.observations import ObservedSites
from mapcube.stages.seasonality.sampling import at_places, require_incidence
from mapcube.stages.stage import Context
from mapcube.stages.units import Census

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
    observations: ObservedSites,
    raster: Raster | None,
    census: Census | None,
    cases: Cases | None,
    fitted: SeasonalFit,
    mapped: Mapped | None,
) -> dict[str, pd.DataFrame]:
    """The seasons and the months of every unit and site. `raster` is of annual incidence."""
    sites, jobs, incidence = observations.placed, [], None
    if mapped and census:
        member_cases = None
        if cases and cases.by_leaf is not None and not raster:
            member_cases = context.cache.arrays("membercases", {"cases": cases.by_leaf[:, -1]})
        jobs = [_Job(level, mapped, None, member_cases) for level in census.hierarchy.levels]
    elif raster:
        ground = fitted.design.ground
        incidence = ground.at_sites(at_places(context, ground.spots, [raster], None)[0].T)
        require_incidence(incidence, raster)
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


def site_table(
    observations: ObservedSites, choice: Choice, fitted: SeasonalFit, months: pd.DataFrame, notes: Notes
) -> pd.DataFrame:
    """Every site, with the part that it played or why it played none, and whether its counts contradict its curve."""
    used, counts = observations.used, fitted.design.counts.select(observations.used)
    shares = months["share"][months["level"] == SITE].to_numpy().reshape(-1, 12).T[:, used]
    log_shares, contradicted = observations.log_shares, counts.contradict(shares)
    played = {
        "role": choice.roles.astype(object),
        "outliers": 0 if log_shares is None else np.isnan(log_shares[:, used]).sum(axis=0),
        "dispersion": counts.dispersion,
    }
    table = observations.published.join(pd.DataFrame(played, rows := observations.placed.index[used]))
    if contradicted.any():
        cases = pd.Series(np.nansum(counts.cases, axis=(0, 2)), table["name"][rows])
        named = cases[contradicted].sort_values(ascending=False, kind="stable")
        remedy = Message(
            "Compare `share` with `observed_share` in the table seasonality_months before you plan for them."
        )
        if log_shares is not None:
            remedy = joined([remedy, Message("Without seasonality.preset, a site weighs as much as its cases.")])
        note = Note(
            "The fitted season contradicts the counts of {sites} ({names}).",
            sites=counted(len(named), "site"),
            names=listing(named.index),
            share=named.sum() / cases.sum(),
            of="cases",
            remedy=remedy,
        )
        notes.append(note)
    return table.fillna({"role": "left out"}).assign(contradicted=table.index.isin(rows[contradicted]))


def _tables(job: _Job, fitted: SeasonalFit, threshold: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    level = job.level
    if job.mapped:
        sums = arrays_of(fitted.design.root, job.mapped.entry)
        grading = Grading(float(sums["highest_incidence"]), sums["quartiles"]) if job.mapped.has_incidence else None
        return season_tables(_units(job, job.mapped, fitted.design.root), threshold, grading)
    return season_tables(Places(level.name, level.ids, level.names, fitted.at_sites(), job.incidence), threshold)


def _units(job: _Job, mapped: Mapped, root: Path) -> Places:
    level, sums = job.level, arrays_of(root, mapped.entry)
    curves, cases, incidence = sums["curves"], None, None
    if job.member_cases:  # they know how the pieces of one pixel differ, so the months add up to the level's table
        by_leaf = arrays_of(root, job.member_cases)["cases"]
        wanted = np.fmax(by_leaf, _NO_CASES)
        factor = np.divide(wanted, sums["cases"], out=np.ones_like(by_leaf), where=sums["cases"] > 0)
        curves, cases = curves * factor[:, None], level.total(by_leaf)
    elif mapped.has_incidence:
        cases = np.where(level.total(sums["known"])[:, None] > 0, level.total(sums["cases"]), np.nan)
    if cases is not None:
        incidence = PER_PEOPLE * cases / np.maximum(level.total(sums["counted"]), 1e-30)[:, None]
    curves = level.total(curves).transpose(1, 0, 2)
    total = curves.sum(axis=0)
    return Places(level.name, level.ids, level.names, curves / np.where(total > 0, total, np.nan), incidence, cases)


def _without_cases(months: pd.DataFrame) -> Iterator[Note]:
    units = months[(months["level"] != SITE) & months["share"].notna()].groupby(["level", "unit_id"], sort=False)
    if len(idle := units["name"].first()[~(units["cases"].sum() > 0)]):
        yield routine(
            "No cases are mapped in {units} ({names}). Their seasons are those that transmission would have, averaged "
            "over where their people live.",
            units=counted(len(idle), "unit"),
            names=listing(idle, 4),
        )
