"""The transmission model against simulated truths and the Asia-Pacific's burden: `python -m validation.transmission`.

Name `simulated`, `held_out` or `countries` to run only those. `countries` reads the run in runs/asia-pacific, or in the
folder that follows its name.
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import mapcube
from mapcube.downloads import read_annex_estimates
from mapcube.stages.transmission.config import TransmissionConfig
from mapcube.stages.transmission.given import Earlier, Given
from mapcube.stages.transmission.joining import make_setting
from mapcube.transmission import Intervention, Member, Setting, at_equilibrium, calibrate, compare, simulate
from mapcube.transmission.parameters import draw_values, parameter_ranges
from mapcube.workflow.runner import read_inputs

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "config" / "asia-pacific.toml"
KEYS = ["unit_id", "species", "year"]
LAST_OBSERVED = 2009
SCENARIO = [Intervention(start=2010, nets=0.5, village_workers=0.3)]


def simulated_truth(parameters: dict, interventions: tuple = (), gain: float = 0.15) -> tuple[Setting, Member]:
    """Three synthetic patches with constant mosquitoes. Over ten years two of their health systems reach further."""
    patches = {"unit_id": list("abc"), "population_at_risk": [2e5, 1e6, 5e5], "longitude": [100, 102, 105]}
    patches = pd.DataFrame(patches | {"latitude": 15, "peak_month": [3, 8, 10], "g6pd_deficiency": 0.1})
    flat = Setting(patches.drop(columns="peak_month"), range(1990, 2015))
    member = at_equilibrium(flat, {"falciparum": [60, 20, 5], "vivax": [10, 30, 15]}, parameters)
    start = simulate(Setting(patches, flat.years), member).states[120]  # on the seasonal cycle by then
    reach = member.health_system[10:] + np.outer(np.minimum(np.arange(15) / 9, 1), [gain, 0, gain / 2])
    member = replace(member, start=start, mosquitoes=member.mosquitoes[10:], health_system=reach)
    return Setting(patches, range(2000, 2015), interventions), member


def observed(setting: Setting, truth: Member) -> pd.DataFrame:
    return simulate(setting, truth).yearly().query("year <= @LAST_OBSERVED")[[*KEYS, "cases"]]


def truly_averted(setting: Setting, truth: Member) -> np.ndarray:
    """By patch and species."""
    baseline, scenario = (simulate(setting, truth, own).yearly() for own in ([], SCENARIO))
    return (baseline["cases"] - scenario["cases"]).groupby([baseline["unit_id"], baseline["species"]]).sum().to_numpy()


def averted(calibration: mapcube.transmission.Calibration) -> pd.DataFrame:
    return compare(calibration, {"scenario": SCENARIO}).averted.query("unit_id != 'total' and species != 'both'")


def simulated(truths: int = 10) -> None:
    """Every parameter is unknown, and each patch's burden is off by a factor within its bounds."""
    rng, rows, number = np.random.default_rng(1), [], 0
    while len(rows) < truths:
        number += 1
        try:
            setting, truth = simulated_truth(draw_values(parameter_ranges(), 99, number))
        except mapcube.InputError:  # these mosquitoes cannot give so many cases
            continue
        cases = observed(setting, truth)
        cases["cases"] *= np.exp(rng.normal(0, 0.1, 6)).repeat(10)
        cases = cases.assign(cases_lower=cases["cases"] / np.exp(0.196), cases_upper=cases["cases"] * np.exp(0.196))
        calibration = calibrate(setting, cases, sets=60, ensemble=20, seed=number, notes=[])
        rows.append(averted(calibration).assign(truth=truly_averted(setting, truth)))
    table = pd.concat(rows)
    ratio = (table["cases_averted"] / table["truth"]).quantile([0.1, 0.5, 0.9]).round(2).tolist()
    inside = table["truth"].between(table["cases_averted_lower"], table["cases_averted_upper"])
    print(f"Cases averted: {inside.sum()} of {len(table)} truths lie in the interval")
    print(f"Estimate / truth, at 10, 50 and 90%: {ratio}")


def asia_pacific() -> tuple[Setting, pd.DataFrame, dict]:
    """The config's setting, burden and parameters."""
    found = read_inputs(CONFIG)
    found.reading.problems.raise_any()
    section, given = found.config.transmission, found.get(Given)
    return make_setting(section, found.get(TransmissionConfig), given, Earlier(), []), given.burden, section.parameters


def scored(ours: pd.DataFrame, burden: pd.DataFrame, first: int = 2010) -> pd.DataFrame:
    """The country-species-years with any cases, from the `first` on."""
    rows = ours[[*KEYS, "cases"]].merge(burden.query("cases > 0 and year >= @first"), on=KEYS, suffixes=("_ours", ""))
    inside = rows["cases_ours"].between(rows["cases_lower"], rows["cases_upper"])
    return rows.assign(inside=inside, error=np.abs(np.log(rows["cases_ours"] / rows["cases"])))


def _show(label: str, rows: pd.DataFrame) -> None:
    factor = np.exp(rows["error"].median())
    print(f"{label}: {rows['inside'].sum()} of {len(rows)} inside; the median error is a factor of {factor:.2f}")


def held_out(sets: int = 40, ensemble: int = 4) -> None:
    """What the model gets right without a year's own data."""
    setting, burden, parameters = asia_pacific()
    earlier = burden.query("year <= 2012")
    for projection in ("trend", "steady"):
        fitted = calibrate(setting, earlier, parameters, sets=sets, ensemble=ensemble, projection=projection, notes=[])
        _show(f'2013-2014 from 2000-2012, "{projection}"', scored(compare(fitted, {}).yearly, burden, 2013))
    fitted, runs = calibrate(setting, burden, parameters, sets=sets, ensemble=ensemble, notes=[]), []
    for member in fitted.members:
        constant = np.broadcast_to(np.median(member.mosquitoes[:15], axis=0), member.mosquitoes.shape)
        runs.append(simulate(setting, replace(member, mosquitoes=constant)).yearly())
    mean = pd.concat(runs).groupby(KEYS, as_index=False)["cases"].mean()
    _show("2010-2014 with each patch's mosquitoes held at their median", scored(mean, burden))


def countries(folder: str | Path = ROOT / "runs" / "asia-pacific") -> None:
    run, (_, burden, _) = mapcube.open_run(folder), asia_pacific()
    baseline = run.table("transmission").query("scenario == 'baseline'")
    rows = scored(baseline, burden)
    _show("2010-2014", rows)
    _show("2000-2014", scored(baseline, burden, 2000))
    totals = run.table("transmission_averted").query("unit_id == 'total' and species == 'both'")
    print(totals.set_index("scenario").loc[:, "cases_averted":].T.round(1).to_string())
    ended = run.table("transmission_elimination").query("unit_id != 'total' and species == 'both'")
    print("Countries rid of both species by 2030:", ended.groupby("scenario", sort=False)["year"].count().to_dict())
    who = read_annex_estimates(Path(os.environ["MAPCUBE_DATA"]) / "wmr_annex_csv" / "wmr2020_estimates.csv", notes=[])
    for label, table in (("Ours", baseline), ("WHO's", who[who["unit_id"].isin(baseline["unit_id"])])):
        cases, deaths = table.query("year == 2014")[["cases", "deaths"]].sum()
        print(f"{label} in 2014: {cases:,.0f} cases, {deaths:,.0f} deaths, {1000 * deaths / cases:.1f} per 1,000")


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["simulated", "held_out", "countries"]
    if "simulated" in chosen:
        simulated()
    if "held_out" in chosen:
        held_out()
    if "countries" in chosen:
        countries(*chosen[chosen.index("countries") + 1 :][:1])
