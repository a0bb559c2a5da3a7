"""The figures of docs/methods/space-time.md: python -m validation.space_time amazon|worlds [NAME ...]"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
from distributed import Client

import mapcube
from mapcube.runtime.cluster import connect

AMAZON = Path(__file__).parents[1] / "config/amazon.toml"
# States by their codes, and years. The first is the test that the model was designed on.
STUDIES = {
    "west": ((11, 12, 13, 14), "2010-2015"),
    "north-east": ((15, 16), "2014-2019"),
    "south-east": ((17, 21, 51), "2007-2012"),
    "west, later": ((11, 12, 13, 14), "2015-2019"),
}


def hidden_counts(name: str, folder: Path, client: Client, model: str = "") -> mapcube.Run:
    """The example config on some states and years, with fifths of its unit-years hidden, and then its last year."""
    states, years = STUDIES[name]
    text = AMAZON.read_text().partition("[rake]")[0].replace('"2007-2019"', f'"{years}"')
    text = text.replace('label = "nam_stt"', f'label = "nam_stt"\nwhere = {{ cod_stt = {list(states)} }}')
    files = AMAZON.read_text().partition('geojs-*')[0].rpartition('path = "')[2]
    folder.mkdir(parents=True, exist_ok=True)
    text = text.replace(f'"{files}geojs-*-mun.json"', f'"{_municipalities(files, states, folder)}"')
    (folder / "config.toml").write_text(f'{text}[model]\n{model}\n[validation]\nschemes = ["unit_years", "last_year"]\n')
    return mapcube.run(folder / "config.toml", client, output=folder)


def _municipalities(files: str, states: tuple[int, ...], folder: Path) -> str:
    for state in states:
        name = f"geojs-{state}-mun.json"
        shutil.copyfile(Path(os.path.expandvars(files)) / name, folder / name)
    return "geojs-*-mun.json"


def scores(run: mapcube.Run) -> pd.DataFrame:
    """With the median ratio of the map's bounds, to each of which half a case is added."""
    people = run.table("municipality").set_index(["unit_id", "year"])["population_at_risk"]
    points = run.table("validation_points").join(people, on=["unit_id", "year"])
    lower, upper = (points[bound] * points["population_at_risk"] / 1000 + 0.5 for bound in ("lower", "upper"))
    table = run.table("validation").set_index(["scheme", "model"])[["points", "log_rmse", "coverage", "converged"]]
    return table.assign(ratio=(upper / lower).groupby([points["scheme"], ["mapcube"] * len(points)]).median())


def main(study: str, *names: str) -> None:
    with connect(workers=1, processes=False) as client, tempfile.TemporaryDirectory() as folder:
        if study == "amazon":
            for name in names or STUDIES:
                run = hidden_counts(name, Path(folder) / name, client)
                print(name, *STUDIES[name], scores(run).round(3), run.table("coefficients").tail(9), sep="\n", flush=True)
                print([own for own in run.manifest["warnings"] if "converge" in own])


if __name__ == "__main__":
    main(*sys.argv[1:])
