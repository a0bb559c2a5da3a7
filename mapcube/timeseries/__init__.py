"""National and subnational time series of cases, with draws through gaps and zeros (Battle et al. 2019)."""

from mapcube.timeseries.national import fit_time_series
from mapcube.timeseries.series import TimeSeries
from mapcube.timeseries.settings import NATIONAL_PRESETS, SUBNATIONAL_PRESETS, AddingUp, Settings
from mapcube.timeseries.subnational import fit_subnational
from mapcube.timeseries.urban_rural import split_urban_rural

__all__ = [
    "NATIONAL_PRESETS",
    "SUBNATIONAL_PRESETS",
    "AddingUp",
    "Settings",
    "TimeSeries",
    "fit_subnational",
    "fit_time_series",
    "split_urban_rural",
]
