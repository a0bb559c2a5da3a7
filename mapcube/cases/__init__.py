"""Cases with their error: the one type that stages pass on, and all that is asked of its members."""

from mapcube.cases.cases import Cases, Meaning
from mapcube.cases.level_cases import Basis, LevelCases
from mapcube.cases.periods import Periods
from mapcube.cases.shared_errors import Adjustment

__all__ = ["Adjustment", "Basis", "Cases", "LevelCases", "Meaning", "Periods"]
