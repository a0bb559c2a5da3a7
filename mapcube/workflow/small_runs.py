"""Whether a run may do without processes. The command asks before it imports any library, so this imports none."""

from collections.abc import Mapping
from typing import Any

_PLAIN_MAP = {"output", "cache", "years", "members", "seed", "language", "chunk_size", "publish", "dhis2"} | {
    *("population", "grid", "levels", "covariates", "mask", "groups", "cases", "bounds", "model", "regions", "rake")
}
FEW_VALUES = 20_000_000  # pixels times members, below which processes cost more time than they save


def is_one_plain_map(keys: Mapping[str, Any]) -> bool:
    """Of a config's keys, as its file has them or as they were understood.

    >>> is_one_plain_map({"years": "2016", "cases": [{}]}), is_one_plain_map({"years": [2016, 2017]})
    (True, False)
    """
    is_one_year = str(keys.get("years")).strip("[]").isdigit()
    return is_one_year and keys.keys() <= _PLAIN_MAP and len(keys.get("regions", ())) <= 1
