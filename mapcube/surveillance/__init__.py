"""From raw surveillance reports to estimates of true cases (Battle et al. 2019).

Whatever a function drops, fills or repairs is added to its `notes`, or else is a warning.
`mapcube.downloads` reads the files.
"""

from mapcube.surveillance.adjustment import adjust_cases
from mapcube.surveillance.indicators import fill_indicators
from mapcube.surveillance.mask import zero_mask
from mapcube.surveillance.settings import OutlierRule, SurveillanceSettings
from mapcube.surveillance.surveys import survey_rates
from mapcube.surveillance.treatment_seeking import SeekingSettings, fit_treatment_seeking

__all__ = [
    "OutlierRule",
    "SeekingSettings",
    "SurveillanceSettings",
    "adjust_cases",
    "fill_indicators",
    "fit_treatment_seeking",
    "survey_rates",
    "zero_mask",
]
