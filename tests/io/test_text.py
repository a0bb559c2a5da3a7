import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mapcube.io.text import decode
from mapcube.messages import InputError

NAMES = ["Thiès", "Ségou", "ÉQUATEUR", "Côte d\u2019Ivoire", "Cœur", "São Tomé", "Zambézia", "Uíge", "Bié", "Bo"]
FIGURES = ["7", "1\xa0234,5", "\u2013", "…", "5*", "7†", "3 (1\u20134)", "12 %", ""]


@settings(max_examples=500)
@given(st.text() | st.text("0123456789,;.-*†…\u2013\xa0é\n"), st.sampled_from(["utf-8", "utf-8-sig"]))
@example("# coding: cp1252\nThiès", "utf-8")
@example("+/v8é", "utf-8")  # begins as UTF-7's byte order mark does
def test_valid_utf8_is_always_read_as_utf8(text, encoding):
    assert decode(text.encode(encoding), "a.csv", notes := []) == text.lstrip("\ufeff")
    assert notes == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@settings(max_examples=100)
@given(st.lists(st.tuples(st.sampled_from(NAMES), *[st.sampled_from(FIGURES)] * 3), max_size=8))
def test_french_and_portuguese_tables(encoding, rows):
    text = "\r\n".join(map(";".join, [("région", "a", "b", "c"), *rows]))
    assert decode(text.encode(encoding), "a.csv", notes := []) == text
    assert len(notes) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_accent_at_the_end_of_a_large_file(encoding):
    text = "Bo,12\n" * 2_000_000 + "Thiès,7\n"  # beyond the size from which the library decodes lazily
    assert decode(text.encode(encoding), "a.csv", [])[-8:] == "Thiès,7\n"


@pytest.mark.parametrize(("text", "encoding"), [("Хатлон", "cp1251"), ("الخرطوم", "cp1256")])
def test_another_code_page_is_always_shown_until_it_is_stated(text, encoding):
    decode(text.encode(encoding), "a.csv", notes := [])
    assert [note.rank for note in notes] == ["unranked"]
    assert "`encoding`" in notes[0].remedy
    assert decode(text.encode(encoding), "a.csv", notes := [], encoding) == text
    assert notes == []


@pytest.mark.parametrize(("encoding", "cause"), [("utf-8", "is not utf-8 text"), ("klingon", "is unknown")])
def test_errors_name_the_file_the_cause_and_the_remedy(encoding, cause):
    with pytest.raises(InputError, match=rf"a\.csv: .*{cause}.*; (save it as UTF-8|try)"):
        decode(b"Bo\x81", "a.csv", [], encoding)


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_outranks_the_stated_encoding(saved_as):
    assert decode("Thiès,7".encode(saved_as), "a.csv", [], "cp1252") == "Thiès,7"


def test_a_byte_that_windows_1252_does_not_define_is_read_with_the_same_warning():
    assert decode(b"Thi\xe8s,7\nB\x8fo,3", "a.csv", notes := []) == "Thiès,7\nB\x8fo,3"
    assert ["Windows-1252" in note for note in notes] == [True]
    assert decode("d\u2019Ivoire,\u2013".encode("cp1252"), "a.csv", []) == "d\u2019Ivoire,\u2013"
