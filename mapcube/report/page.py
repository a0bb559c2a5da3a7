"""The HTML report: one file that needs no network and no other file."""

import base64
import hashlib
import re
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mapcube.messages import Note, Rank, ranked, reworded
from mapcube.report.atlas import atlas_of
from mapcube.report.changes import surest_rises
from mapcube.report.checks import comparisons, held_out
from mapcube.report.drawing import drawing
from mapcube.report.estimates import BurdenView, burden_of
from mapcube.report.gather import checklist, file_name
from mapcube.report.headline import headline_of
from mapcube.report.layers import MONTHS, SERIES_COLOURS
from mapcube.report.packing import frame, pack
from mapcube.report.routine import routine_data
from mapcube.runs.format import REPORT, notes_of
from mapcube.runs.stored_run import StoredRun
from mapcube.translation import Translator, translated_html

if TYPE_CHECKING:
    import jinja2

_ASSETS = Path(__file__).parent / "assets"
_SCRIPTS = (
    *("data", "language", "controls", "charts", "table", "canvas"),
    *("map", "burden", "routine", "seasons", "scenarios", "checks", "main"),
)
# The tables that the script shows, apart from the estimates, with a pattern for the columns that it needs of each.
_PLACE, _BOUNDS = "level|unit_id|name", "(_lower|_upper)?"
_TABLES = {
    **dict.fromkeys(["coefficients", "fits", "timeseries_fits", "learners", "treatment_seeking", "validation"], ".*"),
    **dict.fromkeys(
        ["seasonality_model", "seasonality_test", "transmission_averted", "transmission_elimination"], ".*"
    ),
    "transmission_held_out": "year|observed|predicted|last_value|inside",
    "seasonality": f"{_PLACE}|seasons|.*_probability|months|(start|peak|end|spray_by)_month|length|window_share.*",
    "seasonality_months": f"{_PLACE}|month|share{_BOUNDS}|observed_share",
    "transmission": f"{_PLACE}|scenario|species|year|(cases|reported|deaths){_BOUNDS}",
    "transmission_fit": "unit_id|species|year|observed(_reported)?",
}


_NAMING = ["unit_id", "name", "facility_name", "age", "scenario", "region"]
_OUR_NAMES = {"total", "baseline", "all", "All together"}


def write_report(folder: Path) -> None:
    """Write report.html into the folder of a run that is whole but for it."""
    run = StoredRun(folder)
    burden = burden_of(run)
    headline, data = headline_of(run, burden), _data(run, burden)
    translate = Translator(run.manifest["config"].get("language", "en"), names_in(run))
    sources = run.manifest.get("sources", {})
    script = "\n".join(['"use strict";', *(_asset(f"{name}.js") for name in _SCRIPTS)])
    page = (
        _templates()
        .get_template("page.html")
        .render(
            headline=headline,
            sections=_sections(data),
            manifest=run.manifest,
            notes=_notes(run),
            inputs=[(file_name(path), digest, sources.get(path)) for path, digest in run.manifest["inputs"].items()],
            credits=list(
                dict.fromkeys((origin["source"], origin["licence"], origin["credit"]) for origin in sources.values())
            ),
            checklist=checklist(run),
            style=_asset("headline.css") + _asset("page.css"),
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            data=pack(data | {"language": translate.for_script()}),
            translate=translate,
        )
    )
    (folder / REPORT).write_bytes(translated_html(page, translate).encode())


def summary_html(run: StoredRun) -> str:
    """The headline and the way to everything else, for a notebook."""
    template = _templates().get_template("summary.html")
    return template.render(
        headline=headline_of(run, burden_of(run)), run=run, notes=_notes(run), style=_asset("headline.css")
    )


def _notes(run: StoredRun) -> dict[Rank, list[Note]]:
    return ranked(reworded(note, _without_folders(note, run)) for note in notes_of(run.manifest))


def names_in(run: StoredRun) -> set[str]:
    """What the user has named. It is never translated, even if it reads like a word or a number."""
    config, tables = run.manifest["config"], [name for name in run.tables if not name.endswith("months")]
    names = {section["name"] for key in ("levels", "groups", "regions") for section in config[key]} | set(
        config["covariates"]
    )
    names |= set((config.get("seasonality") or {}).get("covariates", []))
    for table in map(run.table, tables):
        names.update(
            name for _, column in table.filter(_NAMING).items() for name in column.dropna().astype(str).unique()
        )
    return names - _OUR_NAMES


def _data(run: StoredRun, burden: BurdenView) -> dict[str, Any]:
    atlas, total = atlas_of(run, burden), burden.total()
    return {
        "years": burden.years,
        "months": MONTHS,
        "colours": SERIES_COLOURS,
        "levels": [vars(level) for level in burden.levels],
        "principal": burden.principal,
        "latest": burden.latest,
        "firstForecast": burden.first_forecast,
        "rises": surest_rises(run),
        "total": total and vars(total),
        "map": atlas and drawing(atlas),
        "routine": routine_data(run),
        "comparisons": comparisons(run, burden),
        "heldOut": held_out(run),
        "tables": _tables(run),
    }


def _tables(run: StoredRun) -> dict[str, Any]:
    tables = {name: run.table(name).filter(regex=f"^({_TABLES[name]})$") for name in _TABLES if name in run.tables}
    return {name: frame(table) for name, table in tables.items() if len(table)}


def _sections(data: dict[str, Any]) -> dict[str, str]:
    """The titles of the sections that the script has something to draw in, by their ids."""
    levels, tables = data["levels"], data["tables"]
    possible = {
        "map": ("Map", data["map"]),
        "plan": ("Sheet for planning", data["routine"] and data["map"]),
        "steps": ("Four steps", data["routine"] and data["map"]),
        "quality": ("Data quality", data["routine"]),
        "trends": ("Trends", levels and len(data["years"]) > 1),
        "rises": ("Rises", data["rises"] is not None),
        "units": ("Units", levels),
        "risk": ("People at risk", levels and "population_stable" in levels[0]["columns"]),
        "seeking": ("Treatment seeking", "treatment_seeking" in tables),
        "seasons": ("Seasons", "seasonality" in tables),
        "scenarios": ("Scenarios", "transmission" in tables),
        "checks": (
            "Model checks",
            data["comparisons"] or {"fits", "timeseries_fits", "seasonality_model"} & set(tables),
        ),
    }
    return {key: title for key, (title, present) in possible.items() if present}


def _without_folders(note: str, run: StoredRun) -> str:
    folders = {path.removesuffix(file_name(path)) for path in run.manifest["inputs"]} - {"", "/"}
    return re.sub("|".join(map(re.escape, sorted(folders, key=len, reverse=True))), "", note)


@cache
def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    loader = jinja2.FileSystemLoader(_ASSETS)
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
