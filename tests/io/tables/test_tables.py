import csv
import gzip
import io
from datetime import date
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mapcube.io.tables import TableSource, read_table
from mapcube.io.tables.periods import parse_period
from mapcube.messages import InputError

PLAIN = "id,name,cases\n0012,Côte Est,1234.5\nNA,Namibia,7\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "cases.csv"

    def read(content, expect=(), notes=None, **settings):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(TableSource(str(path), **settings), [] if notes is None else notes, expect)

    return read


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


SAME_TABLE = {
    **{name: PLAIN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "latin-1")},
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\r\n" + PLAIN.replace(",", "|"),
    "spaces": 'id  name cases\n0012 "Côte Est"  1234.5 \nNA Namibia 7\n',
    "carriage returns": PLAIN.replace("\n", "\r"),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "titles and notes": f"Malaria cases\nUpdated,June\n\n{PLAIN}\n* provisional\nSource: Ministry, 2020\n",
    "empty rows": PLAIN.replace("\n", "\n,,\n"),
    "stray spaces": ' ID , Name,CASES\n="0012", "Côte Est" ,1234.5\nNA ,Namibia\0, 7',
    "header again": PLAIN.replace("NA,", "id,name,cases\nNA,"),
    "tags": PLAIN.replace("cases\n", "cases\n#adm1+code,#adm1,#affected\n"),
    "workbook": workbook(
        data=[["Title"], [], ["id", "name", "cases"], ["0012", "Côte Est", 1234.5], ["NA", "Namibia", 7]]
    ),
    "parquet": pd.DataFrame({"id": ["0012", "NA"], "name": ["Côte Est", "Namibia"], "cases": [1234.5, 7]}).to_parquet(),
}


@pytest.mark.parametrize("expect", [(), ("id", "cases")])
@pytest.mark.parametrize("form", SAME_TABLE)
def test_the_same_table(read, form, expect):
    table = read(SAME_TABLE[form], expect)
    assert [name.lower() for name in table.columns] == ["id", "name", "cases"]
    assert table.text("id").tolist() == ["0012", "NA"]
    assert table.text("name").tolist() == ["Côte Est", "Namibia"]
    assert table.numbers("cases").tolist() == [1234.5, 7]


def test_several_header_rows_are_joined(read):
    table = read("Annex\nCountry,Cases,,Deaths,\n,Point,Upper,Point,Upper\nA,1,2,3,4\n")
    assert table.columns == ["Country", "Cases Point", "Cases Upper", "Deaths Point", "Deaths Upper"]
    assert table.numbers("deaths_point").tolist() == [3]
    with pytest.raises(InputError, match="could be any"):
        table.numbers("Point")


def test_mixed_encodings_are_shown_and_give_no_wrong_number(read):
    table = read("name;cases\nCôte;1\u202f234\n".encode() + "Pará;5\n".encode("cp1252"), notes=(notes := []))
    assert [note.rank for note in notes] == ["unranked"]
    with pytest.raises(InputError, match=r"row 2.*is not a number"):
        table.numbers("cases")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le"])
def test_wide_text_with_no_byte_order_mark_needs_its_encoding(read, encoding):
    for text in (PLAIN, PLAIN.replace("ô", "o")):
        with pytest.raises(InputError, match="set encoding"):
            read(text.encode(encoding))
        assert read(text.encode(encoding), encoding=encoding).numbers("cases").tolist() == [1234.5, 7]


def test_a_single_column_is_not_split_at_spaces(read):
    assert read("unit name\nNosy Be\nCôte Est\n").text("unit name").tolist() == ["Nosy Be", "Côte Est"]


def test_rows_keep_the_numbers_that_the_user_sees(read):
    table = read("Title\n\nid,cases\nA,1\n\nB,x\nC,y\n")
    assert table.select(np.array([False, True, True])).where(0).endswith("cases.csv, row 6")
    with pytest.raises(InputError, match=r"row 6, column 'cases': 'x' is not a number.*row 7 \('y'\)"):
        table.numbers("cases")


def test_repairs_are_noted_with_the_file(read):
    notes = []
    read("Title\nid,cases\nCôte,5*\nSource: survey\n".encode("cp1252"), notes=notes).numbers("cases")
    assert len(notes) == 4
    assert all("cases.csv" in note for note in notes)


def test_typed_numbers_and_dates_are_never_ambiguous(read):
    table = read(workbook(data=[["id", "day", "rate"], [12, date(2020, 2, 3), 1.234]]), decimal=",")
    assert (table.text("id")[0], parse_period(table.text("day")[0])[2], table.numbers("rate")[0]) == (
        "12",
        34,
        1.234,
    )
    frame = pd.DataFrame({"id": pd.array([2**60 + 1, None]), "rate": [Decimal("1.234"), None]})
    table = read(frame.to_parquet())
    assert table.text("id").tolist() == [str(2**60 + 1), ""]
    assert table.numbers("rate")[0] == 1.234


def test_the_sheet_is_found_by_its_columns_and_never_guessed(read):
    rows = [["id", "cases"], ["A", 1]]
    assert len(read(workbook(about=[["Read me"]], data=rows), ["cases"])) == 1
    twins = workbook(north=rows, south=[*rows, ["B", 2]])
    assert len(read(twins, sheet="South")) == 2
    with pytest.raises(InputError, match="set sheet"):
        read(twins, ["cases"])


def test_a_glob_joins_columns_by_name_and_settles_decimals_by_file(tmp_path):
    (tmp_path / "a.csv").write_text("id,cases,extra\nA,1.5,x\n")
    (tmp_path / "b.csv.gz").write_bytes(gzip.compress(b"Cases;ID\n2,5;B\n"))
    table = read_table(TableSource(str(tmp_path / "*.csv*")), [])
    assert table.numbers("cases").tolist() == [1.5, 2.5]
    assert table.where(1).endswith("b.csv.gz, row 2")
    with pytest.raises(InputError, match=r"b\.csv\.gz: has no column 'extra'"):
        table.text("extra")


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "is empty"),
        ("id,case\nA,1\n", {}, "nearest is 'case'"),
        ("id,cases,cases\nA,1,2\n", {}, "could be any"),
        ("id,cases\nA,1,234\nB,5\n", {}, "row 2: the cells do not fit"),
        ("id,cases,remark\nA,1,234,\nB,5,\n", {}, "row 2: the cells do not fit"),
        ("id tested cases\nA 5\nB 6 7\n", {}, "row 2: the cells do not fit"),
        ('id,cases\n"A,1\nB,2\n', {}, "row 2: a quotation mark"),
        ("<html><table>", {}, "not a table"),
        (b"PK\x03\x04 cut short", {}, "workbook"),
        (b"PAR1 cut short", {}, "Parquet"),
        (PLAIN, {"encoding": "klingon"}, "encoding"),
        (PLAIN, {"encoding": "ascii"}, "encoding"),
        (PLAIN, {"header_row": 9}, "header_row"),
        (PLAIN, {"separator": ";;"}, "separator"),
        (PLAIN, {"decimal": ";"}, "decimal"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(content, ["id", "cases"], **settings).numbers("cases")


@given(
    st.lists(st.tuples(st.text('aé,;|"=<', min_size=1), st.integers(0, 10**9)), min_size=1, max_size=6),
    st.sampled_from(",;\t| "),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_is_written_is_read_back(read, rows, separator, encoding):
    rows = [(f"x{name}", cases) for name, cases in rows]
    content = io.StringIO()
    csv.writer(content, delimiter=separator).writerows([("name", "cases"), *rows])
    table = read(content.getvalue().encode(encoding), ["name", "cases"])
    assert list(zip(table.text("name"), table.numbers("cases"), strict=True)) == rows
