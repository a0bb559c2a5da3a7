"""A synthetic facility extract, with gaps and typing errors, and the table of people that goes with it."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from mapcube.stats.streams import stream
from mapcube.synthetic.world import Sections, World

PUBLIC = 0.6  # the share of fevers that reach a facility
_PEOPLE_PER_FACILITY, _UNDER_FIVE = 8000, 0.35  # the second is a share of the cases


def write_extract(world: World, units: gpd.GeoDataFrame, folder: Path) -> Sections:
    """Returns its sections. The north has more malaria, in a shorter season, and the east has less each year."""
    rng, years = stream(world.seed, "extract"), np.array(world.years)
    shape = world.extract, 12 * len(years)  # facilities, months
    centres = shapely.get_coordinates(shapely.centroid(units.geometry.array))
    east, north = ((centres - centres.min(axis=0)) / np.ptp(centres, axis=0)).T[..., None]
    months = np.arange(shape[1])
    season = np.exp((0.2 + 1.8 * north) * np.cos(np.pi / 6 * (months - 8)))
    rate = 0.07 * np.exp(2.2 * north + rng.normal(0, 0.25, north.shape) - 0.15 * east * (months // 12))
    rate = rate * season / season[:, :12].sum(axis=1, keepdims=True) * rng.lognormal(0, 0.1, season.shape)
    unit = np.arange(world.extract) % len(units)
    served = _PEOPLE_PER_FACILITY * rng.lognormal(0, 0.6, (shape[0], 1))
    people = served * 1.025 ** (months // 12)
    cases = rng.poisson(PUBLIC * people * rate[unit] * rng.lognormal(-0.02, 0.2, shape))
    others = rng.poisson(0.6 * cases + 0.002 * people)
    testing = np.where(rng.random(shape) < 0.05, 0.4, 0.92)
    confirmed, negative = rng.binomial(cases, testing), rng.binomial(others, testing)
    counts = {"allout": cases + others + rng.poisson(0.02 * people), "susp": cases + others}
    counts |= {"test": confirmed + negative, "conf": confirmed, "pres": cases + others - confirmed - negative}
    young = {name: rng.binomial(count, _UNDER_FIVE) for name, count in (("conf", confirmed), ("pres", counts["pres"]))}
    young["test"] = young["conf"] + rng.binomial(negative, _UNDER_FIVE)
    counts |= {f"{name}_u5": count for name, count in young.items()}
    counts["conf"] = np.where(rng.random(shape) < 0.002, 10 * confirmed, confirmed)
    # Reports go missing singly and by the quarter, and more often at some facilities.
    careless = rng.uniform(0, 0.15, (shape[0], 1))
    missing = (rng.random(shape) < careless) | np.repeat(rng.random((shape[0], shape[1] // 3)) < careless, 3, axis=1)
    missing[:, 0] = False
    facility, month = np.indices(shape).reshape(2, -1)
    names = [f"Clinic {number + 1}" for number in range(world.extract)]
    periods = [f"{year}-{number:02}" for year in years for number in range(1, 13)]
    rows = pd.DataFrame(units[["province", "district"]].astype("category")).iloc[unit[facility]]
    rows["facility"] = pd.Categorical.from_codes(facility, names)
    rows["period"] = pd.Categorical.from_codes(month, periods)
    rows = rows.assign(
        **{name: pd.arrays.IntegerArray(count.ravel(), missing.ravel()) for name, count in counts.items()}
    )
    rows.to_csv(folder / "extract.csv", index=False)
    yearly = {"people": people[:, ::12], "cases": cases.reshape(shape[0], -1, 12).sum(axis=2) / PUBLIC}
    for (name, by_facility), file in zip(yearly.items(), ("people.csv", "truth.csv"), strict=True):
        table = (
            pd.DataFrame(by_facility, units["district"].iloc[unit], pd.Index(years, name="year"))
            .groupby("district")
            .sum()
        )
        table.stack().round().astype(int).rename(name).to_csv(folder / file)
    by_district = {"level": "district", "id": "district"}
    return {
        "levels": [{"name": level, "path": "boundaries.gpkg", "id": level} for level in ("province", "district")],
        "population": {"totals": [{"path": "people.csv", **by_district, "count": "people"}]},
        "routine": {"extract": {"path": "extract.csv", **by_district, "facility": "facility"}},
        "treatment_seeking": {"assumed": [{"public": PUBLIC, "public_lower": 0.55, "public_upper": 0.65, "any": 0.8}]},
    }
