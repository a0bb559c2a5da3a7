"""The choice among conflicting sources: band, points, date, seed (Battle et al. 2019, 1.1.5)."""

import numpy as np
import pandas as pd

from mapcube.quantities.report_columns import PUBLISHED
from mapcube.surveillance.inputs import UNIT_YEAR

NO_BAND = 16  # the report has no count or rate that bears on the species


def rank_sources(figures: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The reports with their band and points, the best of each unit and year first."""
    band = _bands(figures)
    ranked = figures.assign(band=band, points=_points(figures, band), lot=_lots(figures, seed))
    return ranked.sort_values(
        [*UNIT_YEAR, "band", "points", PUBLISHED, "lot"],
        ascending=[True, True, True, False, False, True],
        na_position="last",
        ignore_index=True,
    )


def best_sources(ranked: pd.DataFrame) -> pd.DataFrame:
    """The first report of each unit and year, with the step at which it beat the runner-up."""
    first = ~ranked.duplicated(UNIT_YEAR).to_numpy()
    starts = np.flatnonzero(first)
    sources = np.diff(starts, append=len(ranked))
    best = ranked.iloc[starts].reset_index(drop=True)
    second = ranked[["source", "band", "points", PUBLISHED]].iloc[starts + (sources > 1)]
    second = second.reset_index(drop=True)
    steps = {
        "only source": sources == 1,
        "band": best["band"] != second["band"],
        "points": best["points"] != second["points"],
        "date": best[PUBLISHED].notna() & (best[PUBLISHED] != second[PUBLISHED]),
    }
    return best.assign(
        sources=sources,
        chosen_by=np.select(list(steps.values()), list(steps), "seed"),
        runner_up=second["source"].where(sources > 1, ""),
    )


def _bands(figures: pd.DataFrame) -> pd.Series:
    """Table S2."""
    tested = figures["has_microscopy"] | figures["has_rdt"]
    by_species, confirmed = figures["of_species"].notna(), figures["to_share"].notna()
    indigenous = figures["is_indigenous"]
    no_imports = indigenous | (figures["imported_all"] == 0)
    imports_by_species = figures["imported_of_species"].notna()
    bands = {
        1: tested & by_species & indigenous,
        2: tested & by_species & no_imports,
        3: tested & by_species & imports_by_species,
        4: tested & by_species,
        5: tested & confirmed & indigenous,
        6: tested & confirmed & no_imports,
        7: tested & confirmed,
        8: by_species & no_imports,
        9: by_species & imports_by_species,
        10: by_species,
        11: confirmed & no_imports,
        12: confirmed,
        13: figures["is_local"],
        14: figures["unconfirmed"].notna(),
        15: figures["api"].notna(),
    }
    return pd.Series(np.select(list(bands.values()), list(bands), NO_BAND), index=figures.index)


def _points(figures: pd.DataFrame, band: pd.Series) -> np.ndarray:
    """Table S3."""
    microscopy, rdt = figures["has_microscopy"], figures["has_rdt"]
    slides, rdts = microscopy & figures["has_slides"], rdt & figures["has_rdts"]
    unconfirmed = figures["unconfirmed"].notna()
    share = figures["stated_share"].notna() | figures["remaining_share"].notna()
    points = {
        (1, 5): 1 * (slides | rdts),
        (2, 3, 4, 6, 7): 1000 * microscopy + 100 * rdt + 10 * (slides & unconfirmed) + (rdts & unconfirmed),
        (8, 9, 10): 10 * figures["has_both_species"],
        (11, 12): 1 * share,
        (13, 14, 15): 10 * figures["stated_positivity"].notna() + share,
    }
    return np.select([band.isin(bands) for bands in points], list(points.values()), 0)


def _lots(figures: pd.DataFrame, seed: int) -> np.ndarray:
    """A hash, not a stream of draws, so that neither row order nor other reports change a report's lot."""
    keys = zip(*(figures[key].tolist() for key in (*UNIT_YEAR, "source")), strict=True)
    names = np.array([f"{seed}|{unit}|{year}|{source}" for unit, year, source in keys], dtype=object)
    return pd.util.hash_array(names, categorize=False)
