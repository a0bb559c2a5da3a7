"""SDG indicator 3.3.3, malaria incidence per 1,000 people at risk, by WHO's three methods.

Whatever a function drops, fills or repairs is added to its `notes`, or else is a warning.
`mapcube.downloads` reads the files.
"""

from mapcube.who.indicator import Indicator, estimate_incidence
from mapcube.who.inputs import inputs_from_reports
from mapcube.who.sdmx import sdmx_table
from mapcube.who.settings import DisruptedTesting, Imputation, Method, Mixture, Scope, WhoSettings

__all__ = [
    "DisruptedTesting",
    "Imputation",
    "Indicator",
    "Method",
    "Mixture",
    "Scope",
    "WhoSettings",
    "estimate_incidence",
    "inputs_from_reports",
    "sdmx_table",
]
