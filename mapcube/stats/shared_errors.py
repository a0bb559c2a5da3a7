from mapcube.cases.shared_errors import *  # noqa
from mapcube.cases.bounds import members_between as between  # noqa
