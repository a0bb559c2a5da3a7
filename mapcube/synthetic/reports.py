"""What a synthetic health system makes of its true cases: partial, conflicting reports, and a few surveys."""

from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.stats.streams import stream
from mapcube.synthetic.world import World

_PUBLIC, _ANY = 0.55, 0.8  # shares of fevers taken to care
_VIVAX, _POSITIVITY = 0.7, 0.2
_CLUSTERS, _CHILDREN = 60, 15

REPORT_SECTIONS = """\
[[reports]]  # laboratories: by species, but with gaps
level = "district"
path = "laboratories.csv"
id = "district"
columns = { microscopy_tested = "slides", microscopy_vivax = "Pv", microscopy_falciparum = "Pf" }

[[reports]]  # a later bulletin: only suspected cases, and one misprint
level = "district"
path = "bulletin.csv"
id = "district"
columns = { total = "suspected" }

[[reports]]
level = "province"
path = "provinces.csv"
id = "province"

[[reports]]  # two editions of a yearbook, and a year that is in neither
path = "yearbooks.csv"
id = "country"

[surveillance]
species = "vivax"

[[treatment_seeking.surveys]]
format = "children"
path = "children.csv"
id = "country"

[[timeseries.subnational]]
level = "province"
total = "modelled"

[publish]
allow_lost_cases = true  # the misprint is most of the districts' reported cases, and is rightly excluded
"""


def write_reports(world: World, truth: pd.DataFrame, folder: Path) -> None:
    """`truth` has the P. vivax `cases` of each district and year, with its province and country."""
    rng, years = stream(world.seed, "health system"), world.years
    completeness = np.interp(truth["year"], [years[0], years[-1] + 1], [0.75, 0.95])
    # Fevers that are taken nowhere are malaria half as often as the others.
    seen = rng.binomial(truth["cases"], completeness * _PUBLIC / ((1 + _ANY) / 2))
    rows = truth.assign(Pv=seen, Pf=rng.poisson(seen * (1 / _VIVAX - 1)), reporting_completeness=completeness.round(3))
    rows["slides"] = rows["Pv"] + rows["Pf"] + rng.poisson((rows["Pv"] + rows["Pf"]) * (1 / _POSITIVITY - 1) + 1)
    rows["suspected"] = (rows["slides"] * rng.lognormal(0, 0.15, len(rows))).round()
    free = rows.groupby(["province", "year"])["cases"].transform("sum") == 0
    silent = free.groupby(rows["district"]).cumsum() > 1  # a province stops reporting after its first zero
    tested = (rng.random(len(rows)) < 0.8) | free
    rows.loc[rows["suspected"].where(~tested).fillna(0).idxmax(), "suspected"] *= 1000
    rows.loc[tested & ~silent, ["district", "year", "slides", "Pv", "Pf"]].to_csv(
        folder / "laboratories.csv", index=False
    )
    listed = (rng.random(len(rows)) < 0.9) & ~free
    rows.loc[listed, ["district", "year", "suspected"]].to_csv(folder / "bulletin.csv", index=False)

    provinces = _sums(rows[~silent], "province")
    kept = (rng.random(len(provinces)) < 0.85) | (provinces["microscopy_vivax"] == 0)
    provinces[kept].to_csv(folder / "provinces.csv", index=False)
    final = _sums(rows, "country").assign(source="final yearbook", published=years[-1] + 2)
    early = final.assign(source="early yearbook", published=years[-1] + 1)
    early["microscopy_vivax"] = (0.9 * early["microscopy_vivax"]).round()
    books = pd.concat([final, early])
    books[books["year"] != (years[1] if len(years) > 2 else 0)].to_csv(folder / "yearbooks.csv", index=False)
    _children(sorted(set(rows["country"])), years[-1], rng).to_csv(folder / "children.csv", index=False)


def _sums(rows: pd.DataFrame, level: str) -> pd.DataFrame:
    return rows.groupby([level, "year"], as_index=False).agg(
        microscopy_tested=("slides", "sum"),
        microscopy_vivax=("Pv", "sum"),
        microscopy_falciparum=("Pf", "sum"),
        reporting_completeness=("reporting_completeness", "first"),
    )


def _children(countries: list[str], last: int, rng: np.random.Generator) -> pd.DataFrame:
    design = [countries, [last - 6, last - 3, last], range(_CLUSTERS), range(_CHILDREN)]
    rows = pd.MultiIndex.from_product(design, names=["country", "year", "cluster", "child"]).to_frame(index=False)
    del rows["child"]
    reluctance = rng.random(len(rows))
    rows["weight"] = np.repeat(rng.uniform(0.5, 1.5, len(rows) // _CHILDREN), _CHILDREN).round(3)
    return rows.assign(public=(reluctance < _PUBLIC).astype(int), any=(reluctance < _ANY).astype(int))
