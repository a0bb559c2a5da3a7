"""A country's years: each by its method, then mixed, imputed and interpolated (WHO 2024, 4.c and 4.f)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mapcube.messages import Message, joined, listing
from mapcube.who.estimate import Estimate, Gap, mixed
from mapcube.who.modelled import Modelled
from mapcube.who.reported import Reported
from mapcube.who.settings import Imputation, WhoSettings, rule_for

Results = dict[int, Estimate | Gap]


@dataclass
class CountrySeries:
    country: str
    population: Mapping[int, float]  # by year
    reported: Reported
    modelled: Modelled
    settings: WhoSettings
    parts: dict[tuple[str, int], Estimate] = field(default_factory=dict)  # the subnational units that were summed

    def estimate(self) -> Results:
        rules = {year: rule_for(self.settings.imputations, self.country, year) for year in self.population}
        direct = {year: self._direct(year) for year, rule in rules.items() if not rule}
        known = {
            year: result for year, result in direct.items() if isinstance(result, Estimate) and self.population[year]
        }
        imputed = {year: self._imputed(year, rule, known) for year, rule in rules.items() if rule}
        filled = {
            year: estimate for year in direct if year not in known and (estimate := self._interpolated(year, known))
        }
        return dict(sorted((direct | imputed | filled).items()))

    def _direct(self, year: int) -> Estimate | Gap:
        if mixture := rule_for(self.settings.mixtures, self.country, year):
            return self._mixture(year, mixture.weight(year))
        rule = rule_for(self.settings.methods, self.country, year)
        if rule is None:
            return Gap(Message("No method is set for this year"))
        if rule.method == 2:
            return self.modelled.method2(self.country, year)
        if rule.method == 3:
            return self.reported.method3(self.country, year)
        estimate, parts = self.reported.method1(self.country, year)
        self.parts |= {(unit, year): part for unit, part in parts.items()}
        return estimate

    def _mixture(self, year: int, weight: float) -> Estimate | Gap:
        results = [(self.reported.method1(self.country, year)[0], 1 - weight)] if weight < 1 else []
        results += [(self.modelled.method2(self.country, year), weight)] if weight > 0 else []
        if gap := next((result for result, _ in results if isinstance(result, Gap)), None):
            return Gap(Message("{reason}, which the mixture needs", reason=gap.reason))
        parts = [result for result, _ in results if isinstance(result, Estimate)]
        mixture = mixed(parts, [share for _, share in results], self.settings, self.country, "methods")
        modelled = Message("{percent}% from Method 2", percent=round(100 * weight))
        note = joined([modelled, *(part.note for part in parts if part.note)], ". ")
        working = {name: value for part in parts for name, value in part.working.items()}
        return replace(mixture, method="1+2", note=note, working=working)

    def _imputed(self, year: int, rule: Imputation, known: Mapping[int, Estimate]) -> Estimate | Gap:
        if lacking := [other for other in rule.from_years if other not in known]:
            years = listing(lacking)
            return Gap(Message("It is to be imputed from years without an estimate of their own: {years}", years=years))
        return self._from_years(year, dict.fromkeys(rule.from_years, 1.0), known, "imputed")

    def _interpolated(self, year: int, known: Mapping[int, Estimate]) -> Estimate | None:
        """Only a year that lacks a report is filled, and only between years that have an estimate."""
        rule = rule_for(self.settings.methods, self.country, year)
        before, after = [other for other in known if other < year], [other for other in known if other > year]
        if not (rule and rule.method != 2 and before and after) or self.reported.has_report(self.country, year):
            return None
        weights = {max(before): min(after) - year, min(after): year - max(before)}
        return self._from_years(year, weights, known, "interpolated")

    def _from_years(
        self, year: int, weights: Mapping[int, float], known: Mapping[int, Estimate], method: str
    ) -> Estimate:
        grown = [known[other].scaled(self.population[year] / self.population[other]) for other in weights]
        mixture = mixed(grown, list(weights.values()), self.settings, self.country, "years")
        return mixture.labelled(method, Message("From {years}, with population growth", years=listing(weights)))
