"""The annex tables of WHO's World Malaria Report, as workbooks or CSV."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mapcube.io.providers.annex_layout import COUNTRY, UNUSED, read_annex, variable_of, without_ceilings
from mapcube.io.tables import Table, TableSource, tidy
from mapcube.io.tables.cells import is_number
from mapcube.io.tables.countries import Countries, split_footnotes
from mapcube.io.tables.rows import fill_blocks
from mapcube.io.tables.spelling import of_each
from mapcube.messages import InputError, Note, Notes, counted, listing, routine
from mapcube.quantities.unit_frames import KEYS

_KIND = "that annex table"
_KEEP_ONE = "keep one row, and read each edition apart"

_DENOMINATOR = ("Population denominator for incidence and mortality rate", "Population at risk")
_POPULATION = {"population": "UN population", "population_at_risk": "At risk (low + high)"}
_POPULATION_DETAILS = {
    "population_at_high_risk": "At risk (high)",
    "population_in_active_foci": "Number of people living in active foci",
    **{
        f"{sector.split()[0].lower()}_{kind.lower()}": f"{sector} {kind}"
        for sector in ("Public sector", "Private sector", "Community level")
        for kind in ("Presumed", "Confirmed")
    },
}
_SOUGHT = "Health sector where treatment was sought"
_SECTORS = {
    "public_facility": "Public excluding community health workers",
    "community_worker": "Community health workers",
    "private_facility": "Formal medical private excluding pharmacies",
    "pharmacy": "Pharmacies or accredited drug stores",
    "informal_private": "Informal private",
    "no_treatment": "No treatment seeking",
    "any": "Trained provider",
}


def read_annex_reported(source: TableSource, notes: Notes, *, countries: Countries | None = None) -> pd.DataFrame:
    """Reported cases by method or by species: unit_id (ISO3), year, and a column for each variable."""
    table = read_annex(source, notes, [])
    years = [column for column in table.columns if re.fullmatch(r"(19|20)\d\d", column)]
    label = max(table.columns, key=lambda column: (_variables(table, column) != "").sum())
    if not years or (_variables(table, label) == "").all():
        raise InputError(
            f"{table.name}: needs a column per year, and rows such as 'Microscopy positive'; "
            "give the annex of reported cases by method or by species"
        )
    table, ids = _country_rows(table, label, countries)
    labels, variables = table.text(label), _variables(table, label)
    for variable, share in (("", None), (UNUSED, 0)):  # a row that is not known may have mattered
        if len(skipped := labels[variables == variable]):
            rows, shown = counted(len(skipped), "row"), listing(pd.unique(skipped))
            table.note(Note("skipped {rows} of {labels}.", rows=rows, labels=shown, share=share))
    kept = ~np.isin(variables, ["", UNUSED])
    table, ids, variables = table.select(kept), ids[kept], variables[kept]
    values = tidy.count_block(table, years)
    percent = (variables == "reporting_completeness")[:, None]
    table.refuse(years, np.where(percent & (values > 100), "is above 100%; correct it", ""))
    by_year = dict(zip(years, np.where(percent, values / 100, values).T, strict=True))
    wide = tidy.located(table, unit_id=ids, variable=variables, **by_year)
    wide = tidy.combine([wide], ["unit_id", "variable"], source.path, _KEEP_ONE)
    long = wide.melt(["unit_id", "variable"], var_name="year").astype({"year": np.int64})
    frame = long.pivot(index=KEYS, columns="variable", values="value").dropna(how="all")
    return frame.rename_axis(columns=None).reset_index()


def read_annex_estimates(source: TableSource, notes: Notes, *, countries: Countries | None = None) -> pd.DataFrame:
    """WHO's estimates: unit_id, year, footnotes, population_at_risk, and cases and deaths with bounds."""
    table, ids = _country_rows(without_ceilings(read_annex(source, notes, ["Year"])), "Year", countries)
    # The 2017 edition has the estimates and the people at risk in two tables.
    has_estimates = table.has("cases Point")
    denominator = (
        tidy.find_column(table, _DENOMINATOR) if has_estimates else tidy.need_column(table, _DENOMINATOR, _KIND)
    )
    if denominator is None:
        table.note(Note("has no population at risk; the 2017 edition gives it in a table of its own."))
    elif not has_estimates:
        table.note(Note("has the population at risk, and no estimates of cases."))
    frame = tidy.located(
        table,
        unit_id=ids,
        year=table.years("Year").astype(np.int64),
        footnotes=[split_footnotes(text)[1] for text in table.text(COUNTRY)],
        population_at_risk=tidy.count_block(table, [denominator])[:, 0] if denominator else np.nan,
        **(_estimate(table, "cases") if has_estimates else dict.fromkeys(_with_bounds("cases"), np.nan)),
        **(_estimate(table, "deaths") if has_estimates else dict.fromkeys(_with_bounds("deaths"), np.nan)),
    )
    return tidy.combine([frame], KEYS, source.path, _KEEP_ONE)


def read_annex_population(source: TableSource, notes: Notes, *, countries: Countries | None = None) -> pd.DataFrame:
    """The edition's latest year: unit_id, population, population_at_risk, and cases by place of care."""
    table, ids = _country_rows(read_annex(source, notes, [*_POPULATION.values()]), None, countries)
    columns = _POPULATION | {name: heading for name, heading in _POPULATION_DETAILS.items() if table.has(heading)}
    counts = tidy.count_block(table, list(columns.values())).T
    frame = tidy.located(table, unit_id=ids, **dict(zip(columns, counts, strict=True)))
    return tidy.combine([frame], ["unit_id"], source.path, _KEEP_ONE)


def read_annex_care_seeking(source: TableSource, notes: Notes, *, countries: Countries | None = None) -> pd.DataFrame:
    """Where fevers were taken, as fractions with _lower and _upper: unit_id, year, survey and each sector.

    `any` is a trained provider. `public` is public facilities, with their interval, plus community workers.
    """
    table, ids = _country_rows(read_annex(source, notes, ["Survey"]), "Survey", countries)
    surveys = pd.Series(table.text("Survey"), dtype=object)
    years = surveys.str.extract(r"((?:19|20)\d\d)", expand=False)
    tidy.refuse_rows(table, "Survey", years.isna().to_numpy(), "has no year; write it like 2017 DHS")
    rates: dict[str, np.ndarray] = {}
    for name, sector in _SECTORS.items():
        names = [f"{_SOUGHT}{whose} {sector}" for whose in ("", " for children aged <5 years")]
        column = tidy.need_column(table, names, _KIND)
        parts = np.array(table.intervals(column)) / 100
        outside = (np.fmin.reduce(parts) < 0) | (np.fmax.reduce(parts) > 1)
        tidy.refuse_rows(table, column, outside, "is no percentage; correct it")
        rates |= dict(zip(_with_bounds(name), parts, strict=True))
    for public, facility, anywhere in zip(*map(_with_bounds, ("public", "public_facility", "any")), strict=True):
        # Rounding to whole percentages can lift the sum above `any`.
        rates[public] = np.minimum(rates[facility] + np.nan_to_num(rates["community_worker"]), rates[anywhere])
    frame = tidy.located(table, unit_id=ids, year=years.astype(np.int64), survey=surveys, **rates)
    return tidy.combine([frame], [*KEYS, "survey"], source.path, _KEEP_ONE)


def _variables(table: Table, column: str) -> np.ndarray:
    return of_each(table.text(column), variable_of)


def _country_rows(table: Table, key: str | None, countries: Countries | None) -> tuple[Table, np.ndarray]:
    """The rows about countries. A country may be named on its first row only; `key` tells its rows apart."""
    position = table.position(tidy.need_column(table, [COUNTRY], _KIND))
    filled = np.array([any(map(is_number, row[position + 1 :])) for row in table.cells], dtype=bool)
    if key:
        filled |= table.text(key) != ""
    if not filled.all():
        rows = counted((~filled).sum(), "row")
        table.note(routine("skipped {rows} of headings or remarks, with no figures.", rows=rows))
    table = table.select(filled)
    if key:
        tidy.refuse_rows(table, key, table.text(key) == "", "is empty beside figures; fill it in")
        table = fill_blocks(table, [COUNTRY, key], [])
    return tidy.unit_rows(table, COUNTRY, countries or Countries())


def _estimate(table: Table, name: str) -> dict[str, np.ndarray]:
    """WHO leaves a bound out where it equals the point estimate."""
    point, lower, upper = tidy.count_block(table, [f"{name} {part}" for part in ("Point", "Lower", "Upper")]).T
    if bare := int((~np.isnan(point) & (np.isnan(lower) | np.isnan(upper))).sum()):
        rows = counted(bare, "row")
        table.note(routine("took the point estimate of {name} for an absent bound in {rows}.", name=name, rows=rows))
    if outside := int(((lower > point) | (upper < point)).sum()):
        rows = counted(outside, "row")
        table.note(routine("widened the bounds of {name} to hold the point estimate in {rows}.", name=name, rows=rows))
    return dict(zip(_with_bounds(name), (point, np.fmin(lower, point), np.fmax(upper, point)), strict=True))


def _with_bounds(name: str) -> Sequence[str]:
    return name, f"{name}_lower", f"{name}_upper"
