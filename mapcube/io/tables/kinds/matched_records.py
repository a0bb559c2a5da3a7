"""Studies that measured both the incidence and the prevalence of P. vivax."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mapcube.io.tables import tidy
from mapcube.io.tables.cells import is_missing
from mapcube.io.tables.reader import TableSource, read_table
from mapcube.io.tables.rows import records, without_remarks
from mapcube.io.tables.spelling import whole_number
from mapcube.messages import InputError, Message, Notes
from mapcube.quantities.variables import PER_PEOPLE

_ROLES = ("incidence", "examined", "zone", "positive", "prevalence", "from_polygon")


def read_matched_records(
    source: TableSource, notes: Notes, columns: Mapping[str, str], where: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    """incidence (per 1,000 in the file, and per person here), examined, positive, from_polygon and zone."""
    tidy.refuse_unknown(columns, _ROLES, f"{source.path}: columns")
    names = {role: columns.get(role, role) for role in _ROLES}
    table = read_table(source, notes, [*(names[role] for role in _ROLES[:3]), *where])
    table = without_remarks(records(table, [names["zone"]], [names["incidence"], names["examined"]], where))
    by_share = "positive" not in columns and (
        "prevalence" in columns or (table.has("prevalence") and not table.has("positive"))
    )
    result = "prevalence" if by_share else "positive"
    roles = ["incidence", "examined", result]
    if "from_polygon" in columns or table.has("from_polygon"):
        roles.append("from_polygon")
    frame = pd.DataFrame(tidy.count_block(table, [names[role] for role in roles]), columns=roles)
    if by_share:
        frame["positive"] = frame.pop("prevalence") * frame["examined"]
    cause = "is not a fraction; divide percentages by 100" if by_share else "is more than those examined; correct it"
    tidy.refuse_rows(table, names[result], (frame["positive"] > frame["examined"]).to_numpy(), cause)
    if "from_polygon" in frame:
        neither = ~frame["from_polygon"].isin([0, 1]).to_numpy()
        tidy.refuse_rows(table, names["from_polygon"], neither, "is not 0 or 1; correct it")
    zones = [None if is_missing(text) else whole_number(text) or text for text in table.text(names["zone"])]
    frame = frame.assign(incidence=frame["incidence"] / PER_PEOPLE, zone=np.array(zones, object))
    lacking = (frame.isna().any(axis=1) | (frame["examined"] == 0)).to_numpy()
    table.note_left_out(lacking, Message("without an incidence, a survey or a zone"))
    if lacking.all():
        raise InputError(f"{table.name}: has no usable record; each needs an incidence, a survey and a zone")
    return frame[~lacking].sort_values(list(frame.columns), ignore_index=True)
