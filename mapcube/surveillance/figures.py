"""What each report itself says about one species, before any fallback (Battle et al. 2019, 1.2.3.2-5).

A mixed infection counts as a case of both species.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mapcube.quantities.report_columns import BREAKDOWN, KEYS, PUBLISHED, SPECIES, TOTALS

METHODS = ("microscopy", "rdt")
_LEAST_TYPED = 0.01  # of a report's cases, for their species to speak for the others


class _Count(NamedTuple):
    confirmed_from: str
    of_species: pd.Series
    to_share: pd.Series  # of any species
    untyped: pd.Series
    is_indigenous: bool = False


def report_figures(reports: pd.DataFrame, species: str) -> pd.DataFrame:
    """A row per report, NaN where it is silent."""
    groups = {name: _group(reports, name, species) for name in TOTALS}
    imported = _imported(groups["imported"])
    parts = [
        reports[[*KEYS, PUBLISHED, "api"]],
        _confirmed(groups),
        imported,
        _unconfirmed(reports, groups, imported["imported_all"]),
        _positivity(reports, groups["microscopy"]),
        _shares(reports, groups, species),
    ]
    return pd.concat(parts, axis=1).assign(
        has_microscopy=groups["microscopy"]["at_least"].notna(),
        has_rdt=groups["rdt"]["at_least"].notna(),
        has_both_species=np.any([groups[name]["both"] for name in TOTALS if name != "imported"], axis=0),
        completeness=_completeness(reports),
    )


def all_species(reports: pd.DataFrame) -> pd.DataFrame:
    """A row per report, with its figures for all species together. `confirmed` includes imported cases."""
    groups = {name: _group(reports, name, SPECIES[0]) for name in TOTALS}
    imported = groups["imported"]["at_least"]
    figures = {
        "confirmed": groups["confirmed"]["all"].fillna(_add(*(groups[name]["all"] for name in METHODS))),
        "imported": imported,
        "indigenous": groups["indigenous"]["all"],
        "presumed": _unconfirmed(reports, groups, imported.fillna(0))["unconfirmed"],
        "tested": _add(*(reports[f"{name}_tested"] for name in METHODS)),
        "positivity": reports["slide_positivity"],
        "completeness": _completeness(reports),
    }
    return pd.DataFrame(figures)


def _add(*terms: pd.Series) -> pd.Series:
    """The sum of what is known; NaN if nothing is."""
    values = np.array(terms, dtype=np.float64)
    total = np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0))
    return pd.Series(total, index=terms[0].index)


def _group(reports: pd.DataFrame, name: str, species: str) -> pd.DataFrame:
    """One group of columns: cases of the species (`of_species`), of any named species (`typed`), and `all`."""
    parts = {part: reports[f"{name}_{part}"] for part in BREAKDOWN}
    stated, typed = reports[TOTALS[name]], _add(*parts.values())
    both = parts["falciparum"].notna() & parts["vivax"].notna()
    none_left = parts[species].isna() & (typed >= stated)
    of_species = parts[species].mask(none_left, 0) + parts["mixed"].fillna(0)
    others = _add(*(parts[part] for part in BREAKDOWN if part not in (species, "mixed")))
    return pd.DataFrame(
        {
            "of_species": of_species,
            "mixed": parts["mixed"],
            "typed": typed,
            "both": both,
            "all": stated.fillna(typed.where(both)),
            "at_least": np.fmax(stated, typed),
            "share": of_species / typed.where(both, np.maximum(stated, typed)),
            "untyped": (stated - typed).where(of_species.notna()),
            "most_share": 1 - others / np.maximum(stated, typed),
        }
    )


def _confirmed(groups: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The best count of confirmed cases that each report has, as the columns of a `_Count`."""
    methods = [groups[name] for name in METHODS]
    of_species = _add(*(method["of_species"] for method in methods))
    to_share = _add(*(method["all"].where(method["of_species"].isna()) for method in methods))
    untyped = _add(*(method["untyped"] for method in methods))
    indigenous, confirmed = groups["indigenous"], groups["confirmed"]
    nothing = pd.Series(np.nan, index=of_species.index)
    options = [
        _Count("indigenous cases by species", indigenous["of_species"], nothing, indigenous["untyped"], True),
        _Count("test results by species", of_species.where(to_share.isna()), nothing, untyped),
        _Count("confirmed cases by species", confirmed["of_species"], nothing, confirmed["untyped"]),
        _Count("test results, partly by species", of_species, to_share.where(of_species.notna()), untyped),
        _Count("indigenous cases", nothing, indigenous["all"], nothing, True),
        _Count("test results", nothing, to_share, nothing),
        _Count("confirmed cases", nothing, confirmed["all"], nothing),
    ]
    usable = [option.of_species.notna() | option.to_share.notna() for option in options]
    columns = zip(_Count._fields, zip(*options, strict=True), _Count("", nothing, nothing, nothing), strict=True)
    return pd.DataFrame({name: np.select(usable, choices, none) for name, choices, none in columns}, nothing.index)


def _imported(imported: pd.DataFrame) -> pd.DataFrame:
    """Where only other species are listed and there is no total, none of this one was imported."""
    only_others = imported["typed"] >= imported["at_least"]
    of_species = imported["of_species"].fillna(imported["mixed"].fillna(0).where(only_others))
    return pd.DataFrame({"imported_of_species": of_species, "imported_all": imported["at_least"].fillna(0)})


def _unconfirmed(reports: pd.DataFrame, groups: dict[str, pd.DataFrame], imported: pd.Series) -> pd.DataFrame:
    """U, of all species. A total loses the largest count of confirmed cases, so that none counts twice."""
    tested = _add(*(groups[name]["at_least"] for name in METHODS))
    confirmed = np.fmax(tested, groups["confirmed"]["at_least"])
    confirmed = np.fmax(confirmed, groups["indigenous"]["at_least"] + imported).fillna(0)
    local = reports["total_local"] - (confirmed - imported).clip(lower=0)
    unconfirmed = local.fillna(reports["unconfirmed"]).fillna(reports["total"] - confirmed)
    stated = [reports[name].notna() for name in ("total_local", "unconfirmed", "total")]
    origins = ["local total less confirmed", "stated", "total less confirmed"]
    return pd.DataFrame(
        {
            "unconfirmed": unconfirmed,
            "unconfirmed_from": np.select(stated, origins, ""),
            "is_local": stated[0],
            "any_confirmed": confirmed > 0,
        }
    )


def _positivity(reports: pd.DataFrame, microscopy: pd.DataFrame) -> pd.DataFrame:
    """A rate above 1 is no rate: such a report has left some of its tests out."""
    slides, rdts = reports["microscopy_tested"], reports["rdt_tested"]
    too_many = microscopy["at_least"] > slides
    return pd.DataFrame(
        {
            "species_positivity": (microscopy["of_species"] / slides).mask(too_many),
            "counted_positivity": (microscopy["all"] / slides).mask(too_many),
            "stated_positivity": reports["slide_positivity"],
            "rdt_positivity": (reports["rdt_positive"] / rdts).where(reports["rdt_positive"] <= rdts),
            "too_many_positives": too_many,
            "slides": slides,
            "has_slides": slides.notna(),
            "has_rdts": rdts.notna(),
        }
    )


def _shares(reports: pd.DataFrame, groups: dict[str, pd.DataFrame], species: str) -> pd.DataFrame:
    """The species' share, the cases that it rests on, and the most that the report's counts allow."""
    (other,) = set(SPECIES) - {species}
    methods = [groups[name] for name in METHODS]
    positive = _add(*(method["at_least"] for method in methods))
    cases = groups["indigenous"]["at_least"].fillna(groups["confirmed"]["at_least"]).fillna(positive)
    pooled = _add(*(method["most_share"].fillna(1) * method["at_least"] for method in methods)) / positive
    most = groups["indigenous"]["most_share"].fillna(groups["confirmed"]["most_share"]).fillna(pooled).fillna(1)
    counted, sample = _counted_share(groups)
    stated = reports[f"{species}_share"]
    sample = sample.fillna(reports["typed"])
    return pd.DataFrame(
        {
            "counted_share": counted,
            "stated_share": stated,
            "remaining_share": 1 - reports[f"{other}_share"],
            "most_share": most,
            "typed": sample,
            "few_typed": counted.fillna(stated).notna() & (sample < _LEAST_TYPED * cases),
            "all_cases": cases.fillna(reports["total"]),
        }
    )


def _counted_share(groups: dict[str, pd.DataFrame]) -> tuple[pd.Series, pd.Series]:
    """The species' share of the cases whose species is known, pooled over microscopy and RDT, and those cases."""
    bases = {
        name: group["typed"].where(group["both"], group["at_least"]).where(group["share"].notna())
        for name, group in groups.items()
    }
    tested = _add(*(bases[name] for name in METHODS))
    pooled = _add(*(groups[name]["of_species"].where(bases[name].notna()) for name in METHODS)) / tested
    share = groups["indigenous"]["share"].fillna(pooled).fillna(groups["confirmed"]["share"])
    return share, bases["indigenous"].fillna(tested).fillna(bases["confirmed"])


def _completeness(reports: pd.DataFrame) -> pd.Series:
    counted = reports["reports_received"] / reports["reports_expected"].replace(0, np.nan)
    return reports["reporting_completeness"].fillna(counted)
