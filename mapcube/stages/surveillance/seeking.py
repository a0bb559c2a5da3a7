"""Treatment seeking for every top-level unit and year: modelled from surveys, or as the config assumes."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from mapcube.errors import InputError, counted, listing
from mapcube.stages.estimates import Estimates
from mapcube.stages.geography.reading import Inputs
from mapcube.stages.stage import Context
from mapcube.surveillance import SeekingSettings, fit_treatment_seeking
from mapcube.unit_frames import KEYS, as_frame


def estimate_seeking(context: Context, inputs: Inputs, estimates: Estimates) -> None:
    config, keys, section = context.config, estimates.keys, context.config.treatment_seeking
    assert section is not None
    years, regions, parts = report_years(context, inputs), regions_of(section.regions, inputs, estimates), []
    surveys, countries = inputs.sources.get("surveys", pd.DataFrame(columns=KEYS)), estimates.countries()
    surveyed = {countries[unit] for unit in surveys["unit_id"]}
    covered = {regions[unit] for unit in surveyed} if section.regions else set()
    assumed = {unit: own for own in section.assumed for unit in keys.named(own.units, "treatment_seeking.assumed")}
    if default := next((own for own in section.assumed if not own.units), None):
        bare = [unit for unit in keys.by_level[0] if unit not in surveyed and regions[unit] not in covered]
        assumed = dict.fromkeys(bare, default) | assumed
    if len(surveys):
        wanted = {unit: regions[unit] for unit in (*keys.by_level[0], *surveys["unit_id"])}
        wanted = {unit: own for unit, own in wanted.items() if unit not in assumed or unit in set(surveys["unit_id"])}
        settings = section.as_a(SeekingSettings)
        names = sorted({*settings.public_covariates, *settings.any_covariates})
        indicators = indicators_of(names, list(wanted), inputs, estimates) if names else None
        fit = partial(fit_treatment_seeking, indicators=indicators, settings=settings, seed=config.seed)
        fitted = context.cached_table("seeking", fit, surveys, wanted, years)
        parts.append(fitted[~fitted["unit_id"].isin(list(assumed))])
    elif lacking := [unit for unit in keys.by_level[0] if unit not in assumed]:
        raise InputError(f"treatment_seeking: no rate for {listing(lacking)}. Add an `assumed` without `units`.")
    for unit, own in assumed.items():
        parts.append(
            as_frame([unit], np.array(years)).assign(**own.rates, public_source="assumed", any_source="assumed")
        )
    if assumed:
        units = f"{counted(len(assumed), 'unit')} ({listing(assumed)})"
        context.notes.append(f"Treatment seeking is assumed, not measured, in {units}.")
    estimates.treatment_seeking = rates = pd.concat(parts, ignore_index=True)
    estimates.tables["treatment_seeking"] = keys.published(rates[rates["year"].isin(config.years)])


def report_years(context: Context, inputs: Inputs) -> list[int]:
    reported = inputs.sources["reports"]["year"].unique().tolist() if "reports" in inputs.sources else []
    return sorted({*context.config.years, *reported})


def regions_of(grouping: str | None, inputs: Inputs, estimates: Estimates) -> Mapping[str, str]:
    """Each unit's region in one of [[groups]]. A top-level unit in none is a region of its own."""
    top = estimates.keys.by_level[0]
    labels = dict(zip(top, inputs.groups[grouping] if grouping else ["all"] * len(top), strict=True))
    return {unit: labels[country] or country for unit, country in estimates.countries().items()}


def indicators_of(names: Sequence[str], units: Sequence[str], inputs: Inputs, estimates: Estimates) -> pd.DataFrame:
    """A unit that has no value of an indicator takes its top-level unit's."""
    given, countries = inputs.sources.get("indicators", pd.DataFrame(columns=KEYS)), estimates.countries()
    if unknown := [name for name in names if name not in given.columns[2:]]:
        held = listing(given.columns[2:], 12) or "none"
        raise InputError(f"covariates: {listing(unknown)} is in no [[indicators]] table; they have {held}. Add it.")
    columns = []
    for name in names:
        known = given[[*KEYS, name]].dropna().rename(columns={"unit_id": "lender"})
        own = set(known["lender"])
        lenders = pd.DataFrame({"unit_id": units, "lender": [u if u in own else countries[u] for u in units]})
        columns.append(lenders.merge(known).set_index(KEYS)[name])
    return pd.concat(columns, axis=1).reset_index()
