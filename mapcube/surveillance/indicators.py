"""Gap filling of indicators by Gaussian-process regression on the year alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from mapcube.messages import WARN, InputError, Message, Note, Notes, counted, listing
from mapcube.quantities.unit_frames import KEYS, as_array, as_frame, check_sampling, require, tidy
from mapcube.stats.streams import stream

_MOST_MISSING = 0.9
_MARGIN = 10  # years of data either side of those wanted that are still used
_RANGES = np.array([2.0, 4, 8, 16, 32, 64])  # years
_NOISE_SHARES = np.array([1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9])
_LEVEL_VARIANCE = 100.0  # relative to the process's: the mean is all but free
_PRIOR_FREEDOM = 3  # how many observations the other units' variability is worth
_DEPARTURE_YEARS = 20.0  # over which a sparse unit's departure from its region fades


@dataclass(frozen=True)
class UnitYears:
    """The units and years wanted, in order, with each unit's region."""

    units: list[str]
    regions: np.ndarray
    years: np.ndarray


def read_places(regions: Mapping[str, str], years: Sequence[int]) -> UnitYears:
    if not isinstance(regions, Mapping | pd.Series) or not len(regions):
        raise InputError("regions: give a dict from each unit_id wanted to the name of its region")
    if lacking := [unit for unit, region in regions.items() if pd.isna(region)]:
        raise InputError(f"regions: {listing(lacking)} has no region; give one")
    wanted = list(years) if np.iterable(years) else []
    if not wanted or not all(isinstance(year, Integral) and 1000 <= int(year) <= 3000 for year in wanted):
        raise InputError(f"years is {years!r}; give calendar years, such as range(2000, 2024)")
    named = dict(sorted((str(unit), str(region)) for unit, region in regions.items()))
    return UnitYears(list(named), np.array(list(named.values())), np.unique(wanted))


def fill_indicators(
    indicators: pd.DataFrame, regions: Mapping[str, str], years: Sequence[int], notes: Notes = WARN, seed: int = 0
) -> pd.DataFrame:
    """`indicators` (`unit_id`, `year`, a column each) for all `years` and all units of `regions`.

    Known values stay as they are, and gaps take the mean of 1,000 draws.

    >>> known = pd.DataFrame({"unit_id": "X", "year": [2010, 2011, 2013, 2014], "vaccinated": [60, 62, 66, 68]})
    >>> fill_indicators(known, {"X": "Asia"}, range(2011, 2014), notes=[])["vaccinated"].round().tolist()
    [62.0, 64.0, 66.0]
    """
    check_sampling(1000, seed)
    require(indicators, "indicators", KEYS)
    places, names = read_places(regions, years), [column for column in indicators if column not in KEYS]
    filled = {}
    for name in names:
        draws = draw_indicator(indicators, name, places, 1000, seed, notes)
        filled[str(name)] = np.where(np.ptp(draws, axis=2) == 0, draws[..., 0], draws.mean(axis=2))
    return as_frame(places.units, places.years, **filled)


def draw_indicator(
    indicators: pd.DataFrame, name: str, places: UnitYears, draws: int, seed: int, notes: Notes
) -> np.ndarray:
    """(units, years, draws) of one indicator."""
    span = np.arange(places.years[0] - _MARGIN, places.years[-1] + _MARGIN + 1)
    values = as_array(tidy(indicators, "indicators", [name]), name, places.units, span)
    used = np.isin(span, places.years) | np.isfinite(values).any(axis=0)
    span, values = span[used], values[:, used]
    wanted, seen = np.isin(span, places.years), np.isfinite(values)
    sparse = (~seen[:, wanted]).sum(axis=1) > _MOST_MISSING * wanted.sum()
    if sparse.all():
        raise InputError(
            f"indicators: {name} is over {_MOST_MISSING:.0%} missing in every unit from {places.years[0]} to "
            f"{places.years[-1]}; check the unit ids, add data, or leave it out"
        )
    variance = max(np.nanvar(values[~sparse], axis=1).mean(), 1e-12)
    kernels, filled = _kernels(span), np.empty((*values.shape, draws))
    for unit in np.argsort(sparse, kind="stable"):  # donors first
        rng = stream(seed, "indicator", name, places.units[unit])
        if sparse[unit]:
            peers = ~sparse & (places.regions == places.regions[unit])
            donors = rng.choice(np.flatnonzero(peers if peers.any() else ~sparse), draws)
            filled[unit] = _borrow(values[unit], filled[donors, :, np.arange(draws)].T, span)
        else:
            filled[unit] = _regress(values[unit], kernels, variance, draws, rng)
    filled[seen] = values[seen][:, None]
    _note(name, places, ~seen[:, wanted], sparse, notes)
    return np.clip(filled[:, wanted], *_limits(values[seen]))


def _kernels(years: np.ndarray) -> np.ndarray:
    """A free level, a Matern 3/2 process and noise, for each range and share of noise."""
    lag = np.sqrt(3) * np.abs(np.subtract.outer(years, years))
    smooth = [(1 + lag / reach) * np.exp(-lag / reach) for reach in _RANGES]
    noise = np.eye(len(years))
    return _LEVEL_VARIANCE + np.array([(1 - s) * kernel + s * noise for kernel in smooth for s in _NOISE_SHARES])


def _regress(
    values: np.ndarray, kernels: np.ndarray, variance: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(years, draws), averaging over kernels and over the process's scale, which has a conjugate prior."""
    seen = np.isfinite(values)
    count, centre, order = seen.sum(), values[seen].mean(), np.argsort(~seen, kind="stable")
    roots = np.linalg.cholesky(kernels[:, order][:, :, order])
    known = roots[:, :count, :count]
    white = np.linalg.solve(known, (values[seen] - centre)[None, :, None])[..., 0]
    freedom, squares = _PRIOR_FREEDOM + count, _PRIOR_FREEDOM * variance + (white**2).sum(axis=1)
    evidence = -np.log(np.diagonal(known, axis1=1, axis2=2)).sum(axis=1) - freedom / 2 * np.log(squares)
    weights = np.exp(evidence - evidence.max())
    chosen = rng.choice(len(kernels), draws, p=weights / weights.sum())
    scale = np.sqrt(squares[chosen] / rng.chisquare(freedom, draws))
    innovations = np.vstack([white[chosen].T, scale * rng.standard_normal((len(values) - count, draws))])
    for kernel in np.unique(chosen):
        innovations[:, chosen == kernel] = roots[kernel] @ innovations[:, chosen == kernel]
    return centre + innovations[np.argsort(order)]


def _borrow(values: np.ndarray, donors: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Bend other units' series (years, draws), by kriging, to pass through this unit's few values."""
    seen = np.isfinite(values)
    likeness = np.exp(-np.abs(np.subtract.outer(years, years[seen])) / _DEPARTURE_YEARS)
    return donors + likeness @ np.linalg.solve(likeness[seen], values[seen, None] - donors[seen])


def _limits(known: np.ndarray) -> tuple[float, float]:
    """What is never negative stays so, and what looks like a fraction or a percentage stays one."""
    if known.min() < 0:
        return -np.inf, np.inf
    return 0, next(most for most in (1, 100, np.inf) if known.max() <= most)


def _note(name: str, places: UnitYears, missing: np.ndarray, sparse: np.ndarray, notes: Notes) -> None:
    if missing.any():
        said = Message("filled {gaps:,} of {total:,} values", gaps=missing.sum(), total=missing.size)
        if (last := places.years[~missing.all(axis=0)][-1]) < places.years[-1]:
            said = Message("{filled}; no unit has one after {year}", filled=said, year=last)
        notes.append(Note("Indicator {name}: {filled}.", name=name, filled=said))
    alone = sparse & ~np.isin(places.regions, places.regions[~sparse])
    for these, lender in ((sparse & ~alone, Message("from their region")), (alone, Message("from other regions"))):
        if these.any():
            note = Note(
                "Indicator {name}: {units} with over {most:.0%} missing borrowed {lender} ({ids}).",
                name=name,
                units=counted(these.sum(), "unit"),
                most=_MOST_MISSING,
                lender=lender,
                ids=listing(np.array(places.units)[these]),
            )
            notes.append(note)
