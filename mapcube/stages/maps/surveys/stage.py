"""The stage that places the surveys on the grid, and settles the curves between prevalence and incidence."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mapcube.cases import Cases, Meaning
from mapcube.runs.model import Pixels
from mapcube.stages.maps.config import MapConfig, MapStage
from mapcube.stages.maps.planning import Surveyed
from mapcube.stages.maps.surveys.config import Prevalence, SurveyTable
from mapcube.stages.maps.surveys.converting import Conversions, settle_conversions
from mapcube.stages.maps.surveys.reading import SurveyInputs, read_survey_inputs
from mapcube.stages.maps.surveys.sampling import Sampled, sample_surveys, survey_table
from mapcube.stages.stage import Context, Outputs, Reading
from mapcube.stages.surveillance import Surveillance
from mapcube.stages.units import Census, Keys


@dataclass(frozen=True)
class PlacedSurveys:
    conversions: Conversions
    falciparum: Sampled | None  # for the cartographic route

    def surveyed(self, census: Census) -> Surveyed | None:
        highest = np.broadcast_to(self.conversions.highest_incidence, census.at_risk.shape)
        return Surveyed(self.falciparum.leaf, highest) if self.falciparum else None


@dataclass(frozen=True)
class TrainingSet:
    entry: str  # what the learners are trained on


class SurveysStage(MapStage):
    name, tables, in_check = "surveys and curves", ("surveys", "prevalence_curve"), True
    sections = {"surveys": list[SurveyTable], "prevalence": Prevalence}

    def implied(self, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Without counts the species is in no doubt: the cartographic route maps P. falciparum."""
        is_alone = keys.get("surveys") and not keys.keys() & {"cases", "reports"}
        return {"prevalence": {"species": "falciparum"}} if is_alone else {}

    def contradictions(self, section: Prevalence, surveillance: Surveillance | None) -> Iterator[str]:
        if surveillance and surveillance.species != section.species:
            yield f'prevalence.species: [surveillance] has "{surveillance.species}". Make them agree'

    def read(self, reading: Reading, config: MapConfig, section: Prevalence, keys: Keys | None) -> SurveyInputs:
        return read_survey_inputs(reading, config, section, keys)

    def run(
        self,
        context: Context,
        config: MapConfig,
        section: Prevalence,
        inputs: SurveyInputs,
        pixels: Pixels,
        census: Census,
        counts: Cases | None,
    ) -> tuple[Cases, PlacedSurveys, TrainingSet | None, Outputs]:
        conversions, tables = settle_conversions(context, config, section, inputs, census)
        samples = {
            species: sample_surveys(context, pixels, census.hierarchy, table, species)
            for species, table in inputs.by_species.items()
        }
        if samples:
            tables["surveys"] = survey_table(samples, census.hierarchy)
        training = None
        if section.learners:
            from mapcube.stages.maps.surveys.learning import save_training  # scikit-learn is slow to import

            training = TrainingSet(save_training(context, config, samples[section.species], conversions))
        cases = counts or replace(census.no_cases(context.years), meaning=Meaning("all"))
        cases = replace(cases, meaning=replace(cases.meaning, species=section.species))
        return cases, PlacedSurveys(conversions, samples.get("falciparum")), training, Outputs(tables)
