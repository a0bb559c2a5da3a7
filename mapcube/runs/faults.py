"""Name the rows of a published table that a check finds fault with."""

import numpy as np
import pandas as pd

from mapcube.messages import listing


def rows_named(table: pd.DataFrame, where: "pd.Series[bool] | np.ndarray") -> str:
    columns = [column for column in ("unit_id", "region", "year") if column in table]
    rows = table.loc[where, columns].astype(object)
    return listing((" in ".join(str(cell) for cell in row if pd.notna(cell)) for row in rows.to_numpy()), 4)
