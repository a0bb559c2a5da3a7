"""The routine analysis on real reports, with some hidden or mistyped: python -m validation.routine [SEED]

docs/methods/routine.md has the results. It needs MAPCUBE_DATA.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from mapcube.routine import RoutineSettings, analyse_reports

COUNTS = {"allout": "outpatients", "susp": "suspected", "test": "tested", "conf": "confirmed", "maltreat": "treated"}
LEVELS = ["district", "chiefdom"]
KEYS = ["facility", "year", "month"]
REPEATS = 3


def sierra_leone(data: Path) -> pd.DataFrame:
    """Every row of the extract."""
    names = {"adm1": "district", "adm3": "chiefdom", "hf_uid": "facility", "pres": "presumed", **COUNTS}
    rows = pd.read_csv(data / "sle_dhis2_facilities/facility_months.csv", usecols=[*names, "year", "month"])
    return rows.rename(columns=names).sort_values(KEYS, ignore_index=True)


def ifanadiana(data: Path) -> pd.DataFrame:
    """21 clinics with a sharp season and small counts, as one unit."""
    rows = pd.read_csv(data / "madagascar_ifanadiana/malaria-u5-modelData.csv", parse_dates=["date"])
    when = {"year": rows["date"].dt.year, "month": rows["date"].dt.month}
    rows = pd.DataFrame({"facility": rows["csb"], **when, "confirmed": rows["n_palu"]}).dropna()
    return rows.assign(district="Ifanadiana", chiefdom="all").query("2016 <= year <= 2023").reset_index(drop=True)


def amazon(data: Path) -> pd.DataFrame:
    """Municipalities stand in for facilities, and states for units. Their outbreaks are real."""
    rows = pd.read_csv(data / "bra_amazon_monthly/cases_monthly.csv")
    cases = rows.pivot(index="municipality", columns="month", values="autochthonous").fillna(0).stack()
    facility, month = (cases.index.get_level_values(k).astype(str) for k in (0, 1))
    when = {"year": month.str[:4].astype(int), "month": month.str[5:].astype(int)}
    rows = pd.DataFrame({"facility": facility, "chiefdom": facility.str[:2], **when, "confirmed": cases.to_numpy()})
    return rows.assign(district="Amazon").query("year < 2020").reset_index(drop=True)


def hidden(rows: pd.DataFrame, scheme: str, rng: np.random.Generator) -> np.ndarray:
    """About a fifth of the reports."""
    if scheme == "at random":
        return rng.random(len(rows)) < 0.2
    if scheme == "large facilities more often":
        size = rows.groupby("facility")["confirmed"].transform("mean").rank(pct=True)
        return rng.random(len(rows)) < 0.4 * size.to_numpy()
    length, by = {
        "in runs of 3 months": (3, "facility"),
        "in runs of 6 months": (6, "facility"),
        "in runs of 12 months": (12, "facility"),
        "whole units, for 3 months": (3, LEVELS[-1]),
    }[scheme]
    place = pd.factorize(rows[by])[0]
    month = (12 * (rows["year"] - rows["year"].min()) + rows["month"]).to_numpy()
    run = (month + rng.integers(length, size=place.max() + 1)[place]) // length
    return (rng.random((place.max() + 1, run.max() + 1)) < 0.2)[place, run]


def filling(reports: pd.DataFrame, scheme: str, rng: np.random.Generator) -> pd.DataFrame:
    """Each unit-year that lost a report: its true total, the filled one with its bounds, and the divided ones."""
    rows, lost = reports[[*LEVELS, *KEYS, "confirmed"]].assign(expected=1), hidden(reports, scheme, rng)
    settings = RoutineSettings(expected="given", zero_rows="report", outliers="ignore")
    found = analyse_reports(rows.assign(confirmed=rows["confirmed"].mask(lost)), LEVELS, [], settings=settings)[
        "routine"
    ]
    truth = pd.concat({level: rows.groupby([level, "year"])["confirmed"].sum() for level in LEVELS})
    found = found.join(truth.rename("truth"), on=["level", "name", "year"])
    found["yearly"] = found["n1"] / found["reporting_rate"]
    found["weighted"] = found["n1"] / found["reporting_rate_weighted"]
    return found[(found["reporting_rate"] < 1) & (found["truth"] > 0)].dropna(subset=["n2", "yearly", "weighted"])


def filling_scores(found: pd.DataFrame) -> dict[str, float]:
    """Errors are absolute, as a share of all true cases."""
    ways = {"filled": "n2_filled", "N2": "n2", "yearly rate": "yearly", "weighted rate": "weighted"}
    scores = {way: (found[column] - found["truth"]).abs().sum() / found["truth"].sum() for way, column in ways.items()}
    inside = found["truth"].between(found["n2_filled_lower"].round(), found["n2_filled_upper"].round())
    return scores | {"bias": found["n2_filled"].sum() / found["truth"].sum() - 1, "coverage": inside.mean()}


def mistyped(values: np.ndarray, how: str, rng: np.random.Generator) -> np.ndarray:
    if how == "times ten":
        return 10 * values
    texts, digits = [str(int(count)) for count in values], rng.integers(10, size=len(values))
    if how == "a digit at the end":
        return 10 * values + digits
    places = [rng.integers(len(text) + 1) for text in texts]
    typed = zip(texts, places, digits, strict=True)
    return np.array([int(f"{text[:at]}{digit if at else max(digit, 1)}{text[at:]}") for text, at, digit in typed])


def _changed(rows: pd.DataFrame, columns: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Which cells were changed, and the months of the units."""
    tables = analyse_reports(rows, LEVELS, [], settings=RoutineSettings(zero_rows="missing"))
    changes, index = tables["routine_changes"], pd.MultiIndex.from_frame(rows[KEYS])
    cells = [
        index.isin(pd.MultiIndex.from_frame(changes.loc[changes["indicator"] == column, KEYS])) for column in columns
    ]
    return np.transpose(cells), tables["routine_months"]


def typing_errors(
    reports: pd.DataFrame, columns: list[str], how: str, rng: np.random.Generator, others: tuple[str, ...] = ()
) -> dict[str, float]:
    """One in a hundred of the cells above zero is mistyped. The usual rule flags what is above Q3 + 1.5 IQR."""
    rows = reports[[*LEVELS, *KEYS, *columns, *others]].copy()
    cells = rows[columns].to_numpy(copy=True)
    wrong = (rng.random(cells.shape) < 0.01) & (cells > 0)
    cells[wrong] = mistyped(cells[wrong], how, rng)
    rows[columns] = cells
    changed = _changed(rows, columns)[0]
    low, high = (rows.groupby("facility")[columns].transform("quantile", share).to_numpy() for share in (0.25, 0.75))
    usual = cells > high + 1.5 * (high - low)
    scores = {"caught": changed[wrong], "others changed": changed[~wrong]}
    scores |= {"IQR caught": usual[wrong], "IQR others": usual[~wrong]}
    return {name: score.mean() for name, score in scores.items()}


def outbreak(reports: pd.DataFrame, level: str, columns: list[str], months: int, rng: np.random.Generator) -> float:
    """The share of the extra confirmed cases that is left, when one unit's counts are five times as high."""
    rows, start = reports.copy(), rng.integers(1, 14 - months)
    unit, year = rows[[level, "year"]].iloc[rng.integers(len(rows))]
    struck = (rows[level] == unit) & (rows["year"] == year) & rows["month"].between(start, start + months - 1)
    rows.loc[struck, columns] *= 5
    table = _changed(rows, columns)[1]
    table = table[(table["name"] == unit) & (table["year"] == year) & table["month"].between(start, start + months - 1)]
    return 1 - (table["confirmed_raw"] - table["n0"]).sum() / (0.8 * table["confirmed_raw"].sum())


def _show(title: str, rows: dict) -> None:
    print(f"\n{title} (%)\n{(100 * pd.DataFrame(rows).T).round(2).to_string()}", flush=True)


def main(seed: int = 1) -> None:
    data, rng = Path(os.environ["MAPCUBE_DATA"]), np.random.default_rng(seed)
    reports = sierra_leone(data)
    reports = reports[reports[list(COUNTS.values())].any(axis=1)].reset_index(drop=True)
    schemes = ["at random", *(f"in runs of {n} months" for n in (3, 6, 12))]
    schemes += ["large facilities more often", "whole units, for 3 months"]
    scores = {}
    for scheme in schemes:
        found = pd.concat(filling(reports, scheme, rng) for _ in range(REPEATS))
        scores |= {(level, scheme): filling_scores(of_level) for level, of_level in found.groupby("level")}
    _show("Hidden reports", dict(sorted(scores.items(), key=lambda entry: entry[0][0])))
    scores = {}
    for name, other, repeats in (("Ifanadiana", ifanadiana(data), 8 * REPEATS), ("Amazon", amazon(data), REPEATS)):
        for scheme in (schemes[0], schemes[2]):
            found = pd.concat(filling(other, scheme, rng) for _ in range(repeats))
            scores[name, scheme] = filling_scores(found[found["level"] == LEVELS[-1]])
    _show("Hidden reports elsewhere", scores)
    every, scores = list(COUNTS.values()), {}
    for how in ("times ten", "a digit at the end", "a digit anywhere"):
        scores["five counts", how] = typing_errors(reports, every, how, rng)
        scores["confirmed, beside tests", how] = typing_errors(reports, ["confirmed"], how, rng, ("tested",))
        scores["confirmed alone", how] = typing_errors(reports, ["confirmed"], how, rng)
    scores["presumed", "times ten"] = typing_errors(reports, ["presumed"], "times ten", rng, tuple(every))
    small = [typing_errors(ifanadiana(data), ["confirmed"], "times ten", rng) for _ in range(4 * REPEATS)]
    scores["Ifanadiana", "times ten"] = pd.DataFrame(small).mean()
    _show("Typing errors", dict(sorted(scores.items(), key=lambda entry: entry[0][0])))
    scores = {}
    for level in LEVELS:
        for name, columns in (("all counts", every), ("confirmed only", ["confirmed"])):
            for months in (1, 3):
                left = [outbreak(reports, level, columns, months, rng) for _ in range(REPEATS)]
                scores[level, name, months] = {"mean": np.mean(left), "least": min(left)}
    _show("Extra cases left of an outbreak", scores)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
