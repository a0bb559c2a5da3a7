"""Each parameter of Method 1, from the nearest place that has it (WHO 2024, 4.c and 4.f), and its draws."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mapcube.cases.shared_errors import scores
from mapcube.quantities.unit_frames import blend_weights
from mapcube.stats.streams import stream
from mapcube.who import distributions
from mapcube.who.inputs import CARE_MOMENTS, assumed_moments
from mapcube.who.settings import WhoSettings

_COLUMNS = {"positivity": ["positivity"], "completeness": ["completeness", "is_range"]}

_Sources = tuple[tuple[str, float], ...]  # the names of the errors in one figure, and their weights


@dataclass(frozen=True)
class Choices:
    """The figures whose distributions are mixed in equal shares, and where they came from."""

    values: np.ndarray  # (choices, parameters)
    origin: str
    sources: tuple[_Sources, ...] = ()  # of each choice
    pool: str = ""  # names the choice among several, which is the same for all who borrow from them

    @property
    def mean(self) -> np.ndarray:
        return self.values.mean(axis=0)


class Parameters:
    """Looks up checked inputs. Only countries lend to their region, and an assumption is never lent to one."""

    def __init__(self, rows: pd.DataFrame, regions: Mapping[str, str], settings: WhoSettings) -> None:
        self.rows: dict[tuple[str, int], Any] = {(row.unit_id, row.year): row for row in rows.itertuples()}
        self.country: dict[str, str] = dict(zip(rows["unit_id"], rows["country"], strict=True))
        self.parts: dict[str, list[str]] = defaultdict(list)  # each country's subnational units
        for unit, country in self.country.items():
            if unit != country:
                self.parts[country].append(unit)
        self._regions, self._settings = regions, settings
        self._assumed = assumed_moments(settings.assumed_care_seeking)
        self._mixtures: dict[tuple[object, ...], np.ndarray] = {}
        rows = rows.assign(region=rows["unit_id"].map(regions))
        self._known = {
            (name, place, key): (
                of_place[columns].to_numpy(),
                tuple(map(_reported, of_place["country"], of_place["year"])),
            )
            for name, columns in _COLUMNS.items()
            for place in ("unit_id", "country", "region")
            for key, of_place in rows.dropna(subset=name).groupby(place)
        }
        self._surveys = {
            unit: surveys[["year", *CARE_MOMENTS]].to_numpy().T
            for unit, surveys in rows.dropna(subset="public").groupby("unit_id")
        }
        ratios = (rows["active_positivity"] / rows["passive_positivity"]).dropna().groupby(rows["country"])
        self.active_factor = {
            country: (ratio.mean(), ratio.std() if len(ratio) > 1 else 0.0) for country, ratio in ratios
        }

    def rate(self, name: str, unit: str, year: int) -> Choices | None:
        """Positivity or completeness."""
        row, country = self.rows[unit, year], self.country[unit]
        if not np.isnan(getattr(row, name)):
            values = np.array([[getattr(row, column) for column in _COLUMNS[name]]])
            return Choices(values, "reported", (_reported(country, year),))
        region = self._regions.get(country, "")
        places = {"other years": ("unit_id", unit), "country": ("country", country), "region": ("region", region)}
        for origin, place in places.items():
            if (name, *place) in self._known:
                values, sources = self._known[name, *place]
                return Choices(values, origin, sources, pool=region if origin == "region" else country)
        if name == "completeness" and self._settings.assumed_completeness:
            return Choices(np.array([[self._settings.assumed_completeness, 0]]), "assumed")
        return None

    def care_seeking(self, unit: str, year: int) -> Choices | None:
        country = self.country.get(unit, unit)
        for place in (unit, country):
            if place in self._surveys:
                years = self._surveys[place][0]
                origin = "survey" if year in years else "interpolated" if years[0] < year < years[-1] else "held"
                return self._surveyed([place], year, origin if place == unit else "country")
            if place in self._assumed:
                return Choices(self._assumed[place][None], "assumed", (((f"assumed as {self._assumed[place]}", 1.0),),))
        region = self._regions.get(country, "")
        lenders = [place for place in self._surveys if region and self._regions.get(place) == region]
        return self._surveyed(lenders, year, "region", region) if lenders else None

    def draws(self, name: str, choices: Choices) -> np.ndarray:
        """Of positivity, completeness, or "public" or "private" care seeking. A figure with no source is exact."""
        if not choices.sources:
            return choices.values[0, :1]
        if len(choices.values) == 1:
            return self._law(name, choices.values[0])(self._score(name, choices.sources[0]))
        if (key := (name, choices.pool, choices.sources, choices.values.tobytes())) not in self._mixtures:
            kind, draws = name if name in _COLUMNS else "care seeking", self._settings.draws
            fractions = distributions.even_fractions(stream(self._settings.seed, "lender", kind, choices.pool), draws)
            chosen, drawn = (fractions * len(choices.values)).astype(int), np.empty(draws)
            for k, (values, sources) in enumerate(zip(choices.values, choices.sources, strict=True)):
                drawn[chosen == k] = self._law(name, values)(self._score(name, sources)[chosen == k])
            self._mixtures[key] = drawn
        return self._mixtures[key]

    def _law(self, name: str, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if name == "positivity":
            return partial(distributions.positivity, rate=values[0])
        if name == "completeness":
            peak = self._settings.completeness_peak
            return partial(distributions.completeness, value=values[0], is_range=values[1], peak=peak)
        mean, sd = values[CARE_MOMENTS.index(name) :][:2]
        return partial(distributions.beta, mean=mean, sd=sd)

    def _score(self, name: str, sources: _Sources) -> np.ndarray:
        names = np.array([f"{name} {source}" for source, _ in sources])
        weights = np.array([weight for _, weight in sources])
        return weights @ scores(self._settings.seed, names, self._settings.draws) / np.linalg.norm(weights)

    def _surveyed(self, units: list[str], year: int, origin: str, pool: str = "") -> Choices:
        """A year between two surveys has the errors of both."""
        values, sources = [], []
        for unit in units:
            years, *moments = self._surveys[unit]
            weights = blend_weights([year], years)[0]
            values.append([np.interp(year, years, moment) for moment in moments])
            sources.append(
                tuple(
                    (f"in {unit}'s survey of {at:.0f}", weight)
                    for at, weight in zip(years, weights, strict=True)
                    if weight
                )
            )
        return Choices(np.array(values), origin, tuple(sources), pool)


def _reported(country: str, year: int) -> _Sources:
    """A country's units are measured by one reporting system, so their figures of a year err together."""
    return ((f"reported by {country} in {year}", 1.0),)
