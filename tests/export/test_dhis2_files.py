import json
import re

import pandas as pd
import pytest

from mapcube.export.dhis2 import _are_uids


def test_values_are_the_tables_and_the_metadata_declares_them(raked, tmp_path):
    _, run = raked
    with pytest.warns(UserWarning, match="exported as codes"):
        metadata, values = (json.loads(path.read_text()) for path in run.export(tmp_path, ["dhis2"]))
    elements = {element["id"]: element for element in metadata["dataElements"]}
    assert [member["dataElement"]["id"] for member in metadata["dataSets"][0]["dataSetElements"]] == list(elements)
    for id, element in elements.items():
        assert re.fullmatch("[A-Za-z][A-Za-z0-9]{10}", id)
        assert len(element["shortName"]) <= 50
        assert element["zeroIsSignificant"]
        assert element["aggregationLevels"][:4] == [1, 2, 3, 4]
    assert elements["d0jCAU8MA2c"]["name"] == "mapcube cases"  # servers that have imported it know it by this id
    found = {
        (sent["orgUnit"], int(sent["period"]), elements[sent["dataElement"]]["name"]): float(sent["value"])
        for sent in values["dataValues"]
    }
    figures = [element["name"].removeprefix("mapcube ").replace(" ", "_") for element in elements.values()]
    rows = pd.concat(map(run.table, run.levels)).melt(["unit_id", "year"], figures).dropna()
    expected = {
        (unit, year, f"mapcube {name.replace('_', ' ')}"): figure for unit, year, name, figure in rows.to_numpy()
    }
    assert {"cases", "incidence_lower", "population"} <= set(figures)
    assert (values["orgUnitIdScheme"], len(values["dataValues"])) == ("CODE", len(expected))
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("ids", "expected"), [(["O6uvpzGd5pu", "fdc6uOvgoji"], True), (["MG111010010"], False), (["Antsiranana"], False)]
)
def test_codes_and_names_are_not_taken_for_dhis2s_ids(ids, expected):
    assert _are_uids(pd.Series(ids)) == expected
