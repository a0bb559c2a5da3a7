"""The stage that places the surveys on the grid, and settles the curves between prevalence and incidence."""

from dataclasses import dataclass

import numpy as np

from mapcube.runs.model import Pixels
from mapcube.stages.estimates import Census, Estimates, Keys
from mapcube.stages.maps.config import MapConfig
from mapcube.stages.maps.planning import Surveyed
from mapcube.stages.maps.surveys.config import Prevalence
from mapcube.stages.maps.surveys.converting import Conversions, settle_conversions
from mapcube.stages.maps.surveys.reading import SurveyInputs, read_survey_inputs
from mapcube.stages.maps.surveys.sampling import Sampled, sample_surveys, survey_table
from mapcube.stages.stage import Context, Outputs, Reading, Stage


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


class SurveysStage(Stage):
    name, when, in_check = "surveys and curves", "prevalence", True

    def read(self, reading: Reading, config: MapConfig, section: Prevalence, keys: Keys | None) -> SurveyInputs:
        return read_survey_inputs(reading, config, section, keys)

    def run(
        self,
        context: Context,
        config: MapConfig,
        section: Prevalence,
        inputs: SurveyInputs,
        pixels: Pixels,
        estimates: Estimates,
    ) -> tuple[PlacedSurveys, TrainingSet | None, Outputs]:
        conversions, tables = settle_conversions(context, config, section, inputs, estimates)
        samples = {
            species: sample_surveys(context, pixels, estimates.hierarchy, table, species)
            for species, table in inputs.by_species.items()
        }
        if samples:
            tables["surveys"] = survey_table(samples, estimates.hierarchy)
        training = None
        if section.learners:
            from mapcube.stages.maps.surveys.learning import save_training  # scikit-learn is slow to import

            training = TrainingSet(save_training(context, config, samples[section.species], conversions))
        return PlacedSurveys(conversions, samples.get("falciparum")), training, Outputs(tables)
