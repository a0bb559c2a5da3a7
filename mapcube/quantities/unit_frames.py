"""Tidy frames by unit and year: checked on the way in, and turned to and from (units, years) arrays."""

from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from mapcube.messages import InputError, listing

KEYS = ["unit_id", "year"]
Z_95 = 1.959963984540054  # sds from the centre of a normal to either end of its 95% interval


def require(frame: pd.DataFrame, name: str, columns: Iterable[str]) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name}: is a {type(frame).__name__}; give a pandas DataFrame")
    if frame.columns.has_duplicates:
        raise InputError(f"{name}: repeats {listing(frame.columns[frame.columns.duplicated()])}; keep one")
    if lacking := [column for column in columns if column not in frame]:
        raise InputError(f"{name}: has no column {listing(lacking)}, only {listing(frame, 30)}; add it")


def tidy(
    frame: pd.DataFrame,
    name: str,
    numbers: Sequence[str],
    optional: Sequence[str] = (),
    repeats: bool = False,
) -> pd.DataFrame:
    """Text ids, whole years and float columns, in the rows' order. An absent `optional` column is NaN."""
    require(frame, name, [*KEYS, *numbers])
    years = floats(frame["year"]).to_numpy()
    unplaced = frame["unit_id"].isna().to_numpy() | ~((years >= 1000) & (years <= 3000))
    if (bad := unplaced | (years != np.round(years))).any():
        raise InputError(f"{name}, row {listing(frame.index[bad])}: needs a unit_id and a calendar year")
    clean = pd.DataFrame({"unit_id": frame["unit_id"].astype(str).to_numpy(), "year": years.astype(int)})
    for column in (*numbers, *optional):
        cells = frame[column] if column in frame else pd.Series(np.nan, frame.index)
        clean[column] = floats(cells).to_numpy()
        unread = cells.notna().to_numpy() & ~np.isfinite(clean[column])
        refuse(clean, unread, name, f"{column} is not a finite number; correct it or leave it empty")
    if not repeats:
        refuse(clean, clean.duplicated(KEYS), name, "has more than one row; sum them or keep one")
    return clean


def refuse(frame: pd.DataFrame, bad: pd.Series | np.ndarray, name: str, fault: str) -> None:
    if bad.any():
        places = frame.loc[np.asarray(bad), KEYS].drop_duplicates().itertuples(index=False)
        raise InputError(f"{name}, {listing(f'{unit} {year}' for unit, year in places)}: {fault}")


def check_bounds(frame: pd.DataFrame, name: str, column: str, most: float = np.inf) -> None:
    value, lower, upper = (frame[column + end] for end in ("", "_lower", "_upper"))
    outside = (lower < 0) | (value < 0) | (value > most) | (upper > most)
    refuse(frame, outside, name, f"{column} and its bounds must lie from 0 to {most:g}; check the units")
    refuse(frame, lower.isna() != upper.isna(), name, f"{column} has one bound; give both or neither")
    refuse(frame, value.isna() & lower.notna(), name, f"{column} is empty but has bounds; fill it in")
    slack = 1e-9 * value
    disordered = (lower > value + slack) | (upper < value - slack)
    refuse(frame, disordered, name, f"{column} lies outside its bounds; correct them")


def check_sampling(draws: int, seed: int) -> None:
    for name, value, least in (("draws", draws, 1), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}; give a whole number of {least} or more")


def as_array(frame: pd.DataFrame, column: str, units: Sequence[str] | np.ndarray, years: np.ndarray) -> np.ndarray:
    """(units, years), NaN where the frame has no row."""
    cells = frame.set_index(KEYS)[column].reindex(pd.MultiIndex.from_product([units, years]))
    return cells.to_numpy(dtype=float, copy=True).reshape(len(units), len(years))


def blend_weights(years: Sequence[float], anchors: Sequence[float]) -> np.ndarray:
    """(years, anchors): linear between anchor years, and held beyond the first and the last.

    >>> blend_weights([2000, 2007, 2017], [2005, 2015]).round(2).tolist()
    [[1.0, 0.0], [0.8, 0.2], [0.0, 1.0]]
    """
    return np.column_stack([np.interp(years, anchors, weights) for weights in np.eye(len(anchors))])


def as_frame(units: Sequence[str] | np.ndarray, years: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    keys = pd.MultiIndex.from_product([units, years], names=KEYS).to_frame(index=False)
    return keys.assign(**{name: values.ravel() for name, values in columns.items()})


def floats(cells: pd.Series) -> pd.Series:
    """NaN for whatever is not a number."""
    return pd.to_numeric(cells, errors="coerce").astype(float)
