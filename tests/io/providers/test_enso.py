import pytest

from mapcube import InputError
from mapcube.io.providers.enso import read_enso

ROWS = [f"1870 {' '.join(['-0.50'] * 11)} 1.25", f"1871 2.00 -9.99 0.10 {' '.join(['-9.99'] * 9)}"]
PSL = "\n".join([" 1870 1871", *ROWS, " -9.99", "A synthetic index, 12 values a year"])
TABLE = "\n".join(["year,1,2,3,4,5,6,7,8,9,10,11,12", *(row.replace(" ", ",") for row in ROWS)])


@pytest.mark.parametrize(
    "content",
    [
        PSL.encode(),
        PSL.replace("\n", "\r\n\r\n").encode("utf-16"),
        PSL.replace("-9.99", "77").encode("utf-8-sig"),
        TABLE.encode(),
    ],
)
def test_each_form_gives_the_same_months(tmp_path, content):
    (tmp_path / "index").write_bytes(content)
    index = read_enso(str(tmp_path / "index"), notes := [])
    assert (len(index), index["1870-12"], index["1871-01"], str(index.index[-1])) == (14, 1.25, 2, "1871-03")
    assert "no value for 1 month" in notes[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PSL.replace(" 1.25", ""), "line 2: is not the year 1870 and 12 numbers"),
        (PSL.replace("0.10", "x"), "line 3"),
        ("\n".join(PSL.splitlines()[:2]), "ends before 1871"),
        (PSL.replace("1870 1871", "1870 1870"), "goes on after 1870"),
        (TABLE.replace("1871", "1870"), "is repeated"),
        ("year,value\n2000,1\n2001,2", "neither"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, text, message):
    (tmp_path / "index").write_text(text)
    with pytest.raises(InputError, match=message):
        read_enso(str(tmp_path / "index"), [])


def test_noaas_files(data):
    short, long, table = (
        read_enso(str(data / "enso_best" / f"censo.{end}"), []) for end in ("data", "long.data", "csv")
    )
    assert [str(short.index[0]), str(short.index[-1]), str(long.index[0])] == ["1948-01", "2023-07", "1871-01"]
    assert long.equals(table)
