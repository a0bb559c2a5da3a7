from mapcube.cases.questions import *  # noqa
