"""The GATHER checklist (Stevens et al. 2016), answered from a run's manifest where it can be."""

import re
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from mapcube.messages import counted, listing
from mapcube.report.headline import period, species_of
from mapcube.runs.stored_run import StoredRun


class Item(NamedTuple):
    asks: str
    answer: str  # what the run knows
    to_add: str  # what only its authors know


_METHODS = {
    "treatment_seeking": "Treatment seeking was estimated from surveys or assumed (docs/methods/treatment-seeking.md).",
    "surveillance": "Reports were adjusted for testing, completeness and care seeking (docs/methods/surveillance.md).",
    "routine": "Facility reports were cleaned, and adjusted in steps (docs/methods/routine.md).",
    "timeseries": "Time series were fitted to the yearly counts (docs/methods/time-series.md).",
    "sdg333": "Cases were estimated by WHO's methods for SDG indicator 3.3.3 (docs/methods/sdg333.md).",
    "surveillance route": "Counts were mapped by disaggregation regression (docs/methods/disaggregation.md).",
    "cartographic route": "Prevalence was mapped from surveys and converted to incidence (docs/methods/prevalence.md).",
    "seasonality": "Seasonal profiles were fitted to monthly counts (docs/methods/seasonality.md).",
    "transmission": "Scenarios were run in a compartmental transmission model (docs/methods/transmission.md).",
}
_HEALTH_DATA = ("routine", "cases", "reports", "surveys", "seasonality", "transmission", "sdg333", "treatment_seeking")
_OTHER_DATA = ("population", "denominators", "levels", "covariates", "indicators", "mask", "groups")


def checklist(run: StoredRun) -> dict[str, list[Item]]:
    """The 18 items in their order, under their four headings."""
    manifest, config, steps = run.manifest, run.manifest["config"], _steps(run)
    notes, validated = counted(len(manifest["warnings"]), "note"), "validation" in run.tables
    filters = ", and rows were selected by `where` in the config" if _values(config, "where") else ""
    return {
        "Objectives and funding": [
            Item(
                "What is estimated, for whom, where and when", _scope(run), "Say which ages and sexes the data cover."
            ),
            Item("Who paid for the work", "", "Name the funders."),
        ],
        "Data": [
            Item("How the data were found and obtained", "", "Describe the search, and how access was gained."),
            Item(
                "Which data were kept or left out, and why",
                f"The run recorded {notes} on what it dropped, filled or repaired{filters}.",
                "Add whatever was left out before the run.",
            ),
            Item(
                "Each source of health data, and what it is like",
                _files(config, _HEALTH_DATA),
                "For each, give its owner, population, years, diagnostic method and sample size.",
            ),
            Item("Which data may be biased", _biases(run, steps), "Add what is known of your own sources."),
            Item("Other inputs, and their sources", _files(config, _OTHER_DATA), "Cite each."),
            Item(
                "The inputs, in files that others can use",
                f"manifest.json has the SHA-256 of {counted(len(manifest['inputs']), 'input')}.",
                "Publish them, or say who holds those that cannot be shared.",
            ),
        ],
        "Analysis": [
            Item("The method in outline", " ".join(re.sub(r" \(docs.*\)", "", _METHODS[step]) for step in steps), ""),
            Item("Every step in full, with its formulas", _details(run, steps), ""),
            Item(
                "How the model was chosen among candidates",
                "Learners were compared by their error; see the table learners." * ("learners" in run.tables),
                "Describe any other configs that were tried, and why this one was kept.",
            ),
            Item(
                "How well the model does, and how sensitive it is",
                "Tests on held-out data are under Model checks." * (validated or "seasonality_test" in run.tables),
                "Add any sensitivity analysis." if validated or not run.has_map else "Run mapcube validate.",
            ),
            Item("How uncertainty was found, and what it leaves out", _uncertainty(run), ""),
            Item(
                "Where the code can be had",
                f"mapcube {manifest['versions']['mapcube']}, under the MIT licence, with seed {manifest['seed']}. "
                "manifest.json has the config and the libraries' versions.",
                "Say where your copy and your config are kept.",
            ),
        ],
        "Results and discussion": [
            Item(
                "The estimates, in files that others can use",
                f"tables/ has {counted(len(run.tables), 'table')} as CSV and Parquet."
                + " cube.zarr has the maps." * run.has_map,
                "",
            ),
            Item("The estimates' uncertainty, in numbers", "95% intervals are in the _lower and _upper columns.", ""),
            Item("How the results sit with other evidence", "", "Compare them with earlier estimates, and explain."),
            Item("Limitations", _limits(steps), "Add those of your own data and assumptions."),
        ],
    }


def file_name(path: str) -> str:
    """A report is passed around, so it names files without their folders."""
    return PurePosixPath(path.replace("\\", "/")).name


def _steps(run: StoredRun) -> list[str]:
    routes = [f"{route} route" for route in run.table("fits")["route"]] if run.has_map else []
    return [step for step in _METHODS if step in routes or step in run.tables]


def _scope(run: StoredRun) -> str:
    config, species = run.manifest["config"], species_of(run)
    subjects = {
        "cases, and cases per 1,000 people at risk": run.has_unit_tables
        or bool({"timeseries", "sdg333", "surveillance"} & set(run.tables)),
        "parasite prevalence": run.has_map and config["prevalence"],
        "treatment seeking": "treatment_seeking" in run.tables,
        "each month's share of cases": "seasonality" in run.tables,
        "cases and deaths under scenarios": "transmission" in run.tables,
    }
    places = [level["name"] for level in config["levels"]] + ["pixel"] * run.has_map
    estimated = "; ".join(subject for subject, given in subjects.items() if given)
    of, by = f" (P. {species})" if species else "", f", by {listing(places)}" if places else ""
    return f"Malaria{of}: {estimated}. For {period(config['years'])}{by}."


def _biases(run: StoredRun, steps: list[str]) -> str:
    known = {
        "Counts in [[cases]] are taken as given, so they miss any cases that were never reported.": bool(
            run.manifest["config"]["cases"]
        ),
        "Adjusted reports are only as good as the rates of treatment seeking, positivity and completeness.": bool(
            {"routine", "surveillance", "sdg333"} & set(steps)
        ),
        "Survey sites are treated as if chosen without regard to malaria.": "cartographic route" in steps,
    }
    return " ".join(sentence for sentence, applies in known.items() if applies)


def _details(run: StoredRun, steps: list[str]) -> str:
    pages = re.findall(r"docs/[\w/-]+\.md", " ".join(_METHODS[step] for step in steps))
    config, text = run.manifest["config"], f"See {listing(pages)} in mapcube's manual."
    if "surveillance route" in steps:
        keys = ("likelihood", "link", "priors", "field", "iid", "uncertainty", "time")
        settings = [f"{key} = {str(config['model'][key]).lower()}" for key in keys if key in config["model"]]
        text += f" Settings: {listing(settings)}."
    return text + (f" The map is raked to level {config['rake']['level']}." if config["rake"] else "")


def _uncertainty(run: StoredRun) -> str:
    config = run.manifest["config"]
    if not run.has_map:
        return "Intervals are quantiles of random draws. They take the inputs and the form of the model as right."
    text = (
        f"A unit's interval is the 2.5% and 97.5% quantiles of its sums in {counted(config['members'], 'member')}. "
        "Members vary the fitted model, and any raking totals that have bounds. Population, covariates, boundaries "
        "and the form of the model are taken as exact."
    )
    narrow = " Members of the count model are bootstrap refits, whose pixel intervals are far too narrow."
    return text + narrow * (config["model"]["uncertainty"] == "bootstrap")


def _limits(steps: list[str]) -> str:
    limits = {
        "surveillance route": "Detail within a unit comes from covariates and a smooth field, not from data there.",
        "cartographic route": "Incidence from surveys rests on a fixed relation to prevalence.",
        "routine": "Cases count where the facility is, not where the patient lives.",
        "timeseries": "Years without reports are filled from trends.",
        "sdg333": "These are not WHO's official estimates.",
        "seasonality": "Seasons are of reported cases, which also follow access to care.",
        "transmission": "Scenarios compare assumptions, and are not forecasts. Deaths follow from cases.",
    }
    return " ".join(limits[step] for step in steps if step in limits)


def _files(config: dict[str, Any], sections: tuple[str, ...]) -> str:
    named = {key: dict.fromkeys(map(file_name, _values(config.get(key), "path"))) for key in sections}
    return " ".join(f"{key.replace('_', ' ').capitalize()}: {listing(files)}." for key, files in named.items() if files)


def _values(section: Any, key: str) -> list[Any]:
    """Every value that is given for a key, at any depth."""
    if isinstance(section, dict):
        here = [section[key]] if section.get(key) and (key != "path" or isinstance(section[key], str)) else []
        return here + _values(list(section.values()), key)
    return [value for part in section for value in _values(part, key)] if isinstance(section, list) else []
