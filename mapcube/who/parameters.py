"""Each parameter of Method 1, from the nearest place that has it (WHO 2024, 4.c and 4.f)."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from mapcube.who.inputs import CARE_MOMENTS, assumed_moments
from mapcube.who.settings import WhoSettings

_COLUMNS = {"positivity": ["positivity"], "completeness": ["completeness", "is_range"]}


@dataclass(frozen=True)
class Choices:
    """The values whose distributions are mixed in equal shares, and where they came from."""

    values: np.ndarray  # (choices, parameters)
    origin: str

    def for_draws(self, rng: Generator, size: int) -> np.ndarray:
        """(parameters,), or (parameters, draws) if there is a choice."""
        return self.values[0] if len(self.values) == 1 else self.values[rng.integers(len(self.values), size=size)].T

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
        self._regions, self._assumed = regions, assumed_moments(settings.assumed_care_seeking)
        rows = rows.assign(region=rows["unit_id"].map(regions))
        self._known = {
            (name, place, key): own[columns].to_numpy()
            for name, columns in _COLUMNS.items()
            for place in ("unit_id", "country", "region")
            for key, own in rows.dropna(subset=name).groupby(place)
        }
        self._surveys = {
            unit: own[["year", *CARE_MOMENTS]].to_numpy().T
            for unit, own in rows.dropna(subset="public").groupby("unit_id")
        }
        ratios = (rows["active_positivity"] / rows["passive_positivity"]).dropna().groupby(rows["country"])
        self.active_factor = {country: (own.mean(), own.std() if len(own) > 1 else 0.0) for country, own in ratios}

    def rate(self, name: str, unit: str, year: int) -> Choices | None:
        """Positivity or completeness."""
        row, country = self.rows[unit, year], self.country[unit]
        if not np.isnan(getattr(row, name)):
            return Choices(np.array([[getattr(row, column) for column in _COLUMNS[name]]]), "reported")
        places = {"other years": ("unit_id", unit), "country": ("country", country)}
        for origin, place in (places | {"region": ("region", self._regions.get(country, ""))}).items():
            if (name, *place) in self._known:
                return Choices(self._known[name, *place], origin)
        return None

    def care_seeking(self, unit: str, year: int) -> Choices | None:
        country = self.country.get(unit, unit)
        for place in (unit, country):
            if place in self._surveys:
                years = self._surveys[place][0]
                origin = "survey" if year in years else "interpolated" if years[0] < year < years[-1] else "held"
                return Choices(np.array([self._in_year(place, year)]), origin if place == unit else "country")
            if place in self._assumed:
                return Choices(self._assumed[place][None], "assumed")
        region = self._regions.get(country)
        lenders = [place for place in self._surveys if region and self._regions.get(place) == region]
        return Choices(np.array([self._in_year(place, year) for place in lenders]), "region") if lenders else None

    def _in_year(self, unit: str, year: int) -> list[float]:
        years, *moments = self._surveys[unit]
        return [np.interp(year, years, values) for values in moments]
