"""Where a rate can come from, as the audit's `_from` columns name it, and what follows for its error."""

from mapcube.messages import Message

ANOTHER_SOURCE = Message("another source")
OTHER_SPECIES = Message("rest of the other species' share")
UNIT_MEAN, UNIT_BACKCAST = Message("unit's mean"), Message("unit's back-cast")
NATIONAL = Message("national")
NATIONAL_MEAN, NATIONAL_BACKCAST = Message("national mean"), Message("national back-cast")
ASSUMED = Message("assumed")

OF_COUNTRY = {NATIONAL, NATIONAL_MEAN, NATIONAL_BACKCAST}  # its units share the error
OF_OTHER_YEARS = {UNIT_MEAN, UNIT_BACKCAST, NATIONAL_MEAN, NATIONAL_BACKCAST}  # part of the error lasts
FILLED = {ANOTHER_SOURCE, OTHER_SPECIES, ASSUMED, *OF_COUNTRY, *OF_OTHER_YEARS}  # not the chosen report's own figure
