from mapcube.stages.units import *  # noqa
