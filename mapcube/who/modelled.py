"""Method 2: cases from a model of parasite prevalence, adjusted for disrupted services (WHO 2024, 4.c)."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mapcube.cases.bounds import members_between
from mapcube.cases.shared_errors import scores
from mapcube.messages import InputError, Message
from mapcube.quantities.unit_frames import KEYS, check_bounds, refuse, tidy
from mapcube.stats.streams import stream
from mapcube.who.distributions import even_fractions
from mapcube.who.estimate import Estimate, Gap, UnitYear, variances
from mapcube.who.parameters import Parameters
from mapcube.who.settings import WhoSettings

_MOST_DISRUPTED = 0.5


class Modelled:
    def __init__(
        self,
        draws: pd.DataFrame | None,
        earlier: pd.DataFrame | None,
        parameters: Parameters,
        at_risk: Mapping[UnitYear, float],
        settings: WhoSettings,
    ) -> None:
        self._parameters, self._at_risk, self._settings = parameters, at_risk, settings
        self._scenarios = {} if draws is None else _scenarios(draws)
        self._earlier = {} if earlier is None else _series(earlier)
        # One choice of members serves every unit and year, which keeps the model's correlations.
        self._member = even_fractions(stream(settings.seed, "method 2"), settings.draws)

    def method2(self, country: str, year: int) -> Estimate | Gap:
        series = self._earlier.get(country, {})
        if year in series:
            note = Message("Given, and rescaled to these people")
            return self._from_earlier(country, year).labelled("earlier series", note)
        if not series or year < max(series):
            return self._disrupted(country, year)
        last = max(series)
        before, now = self._disrupted(country, last), self._disrupted(country, year)
        if isinstance(now, Gap):
            return now
        if isinstance(before, Gap) or not before.draws.any() or (country, last) not in self._at_risk:
            return Gap(Message("The splice needs people at risk and Method 2's cases in {year}", year=last))
        overall = now.draws.mean() / before.draws.mean()
        change = np.divide(now.draws, before.draws, out=np.full(len(now.draws), overall), where=before.draws > 0)
        change *= overall / change.mean() if overall else 0  # a mean of ratios is above the ratio of means
        earlier = self._from_earlier(country, last)
        draws, mean = earlier.draws * change, earlier.draws.mean()
        sectors = earlier.sectors * (draws.mean() / mean if mean else 0)
        note = Message("The earlier series in {year}, times the model's change since", year=last)
        return Estimate("2 spliced", draws, sectors, variances(model=draws.var()), note)

    def _from_earlier(self, country: str, year: int) -> Estimate:
        cases, lower, upper = self._earlier[country][year] * self._at_risk[country, year]
        draws = np.array([cases])
        if self._settings.uncertainty and upper > lower:
            order = scores(self._settings.seed, f"earlier series of {country}", self._settings.draws)
            draws = members_between(np.array([cases, lower, upper]), order)
        return Estimate("", draws, self._split(country, year) * cases, variances(model=draws.var()))

    def _disrupted(self, country: str, year: int) -> Estimate | Gap:
        if (country, year) not in self._scenarios:
            return Gap(Message("Method 2 has no draws from a prevalence model"))
        members = self._scenarios[country, year][0]
        chosen = (self._member * len(members)).astype(int)
        cases = members[chosen] if self._settings.uncertainty else members.mean(keepdims=True)
        factor = self._disruption_factor(country, year)
        draws = cases * factor
        variance = variances(model=cases.var() * factor.mean() ** 2, disruption=factor.var() * cases.mean() ** 2)
        sectors = self._split(country, year) * draws.mean()
        return Estimate("2", draws, sectors, variance, working={"disruption_factor": factor.mean()})

    def _disruption_factor(self, country: str, year: int) -> np.ndarray:
        """Cases with effective treatment cut by the surveyed share, over cases without the cut."""
        row = self._parameters.rows.get((country, year))
        if row is None or not (row.disruption > 0 or row.disruption_upper > 0):
            return np.ones(1)
        stated = np.nan_to_num([row.disruption_lower, row.disruption, row.disruption_upper], nan=row.disruption)
        least, middle, most = np.sort(np.minimum(stated, _MOST_DISRUPTED))
        cut = np.array([middle])
        if self._settings.uncertainty and most > least:
            rng = stream(self._settings.seed, "disruption", country, year)
            cut = rng.triangular(least, middle, most, self._settings.draws)
        scenarios, effect = self._scenarios[country, year], self._settings.treatment_effect
        if max(scenarios) >= most:
            means = np.array([members.mean() for members in scenarios.values()])
            return np.interp(cut, list(scenarios), means / means[0]) if means[0] else np.ones(1)
        if len(scenarios) > 1 or effect is None or np.isnan(row.effective_treatment):
            raise InputError(
                f"disruption, {country} {year}: its effect on cases is unknown. Give draws with a treatment_reduction "
                f"of {most:g} or more; or give no such scenarios, but effective_treatment and treatment_effect"
            )
        prevented = effect * row.effective_treatment
        return (1 - prevented * (1 - cut)) / (1 - prevented)

    def _split(self, country: str, year: int) -> np.ndarray:
        """The sectors' shares as Method 1 weighs them."""
        care = self._parameters.care_seeking(country, year)
        public, _, private, _ = care.mean if care else np.full(4, np.nan)
        shares = np.array([public, private, (1 - public - private) / 2])
        return shares / shares.sum()


def _scenarios(draws: pd.DataFrame) -> dict[UnitYear, dict[float, np.ndarray]]:
    """By unit and year, then by rising reduction in treatment: the cases in the order of the draws."""
    name = "Method 2 draws"
    rows = tidy(draws, name, ["draw", "cases"], ["treatment_reduction"], repeats=True)
    rows = rows.fillna({"treatment_reduction": 0})
    refuse(rows, ~(rows["cases"] >= 0) | rows["draw"].isna(), name, "needs a draw's number, and 0 or more cases")
    refuse(rows, ~rows["treatment_reduction"].between(0, 1), name, "treatment_reduction is no fraction; correct it")
    scenario = [*KEYS, "treatment_reduction"]
    refuse(rows, rows.duplicated([*scenario, "draw"]), name, "has one draw twice; keep one source")
    no_baseline = rows.groupby(KEYS)["treatment_reduction"].transform("min") > 0
    refuse(rows, no_baseline, name, "has no draws without a treatment_reduction; add them")
    found: dict[UnitYear, dict[float, np.ndarray]] = defaultdict(dict)
    for (unit, year, reduction), cases in rows.sort_values("draw").groupby(scenario)["cases"]:
        found[unit, year][reduction] = cases.to_numpy()
    return dict(found)


def _series(earlier: pd.DataFrame) -> dict[str, dict[int, np.ndarray]]:
    """By unit and year: cases per person at risk, with bounds."""
    name, bounds = "earlier series", ["cases_lower", "cases_upper"]
    rows = tidy(earlier, name, ["cases", "population_at_risk"], bounds)
    check_bounds(rows, name, "cases")
    lacking = rows["cases"].isna() | ~(rows["population_at_risk"] > 0)
    refuse(rows, lacking, name, "needs cases, and the people at risk that they are of; fill them in")
    rates = rows[["cases", *bounds]].ffill(axis=1).div(rows["population_at_risk"], axis=0).to_numpy()
    found: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for unit, year, rate in zip(rows["unit_id"], rows["year"], rates, strict=True):
        found[unit][year] = rate
    return dict(found)
