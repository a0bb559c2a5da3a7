"""Read WHO, World Bank and DHIS2 downloads as they come, into the frames that the notebook functions take.

A `path` may be a glob or a URL. `names` gives the id of a country whose name is not known, or "" to skip it.
Further keywords are `sheet`, `encoding`, `separator`, `decimal` and `header_row`. Whatever is skipped or repaired
is added to `notes`, or else is a warning.
"""

from mapcube.downloads.readers import (
    read_annex_care_seeking,
    read_annex_estimates,
    read_annex_population,
    read_annex_reports,
    read_dhis2_reports,
    read_gho_reports,
    read_reports,
    read_worldbank,
)

__all__ = [
    "read_annex_care_seeking",
    "read_annex_estimates",
    "read_annex_population",
    "read_annex_reports",
    "read_dhis2_reports",
    "read_gho_reports",
    "read_reports",
    "read_worldbank",
]
