import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mapcube.io.tables.cells import parse_numbers


def parse(*cells, **settings):
    return parse_numbers(np.array(cells, dtype=object), **settings)


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("4 571 944**", 4571944),
        ("1\u202f242~", 1242),
        ("12'345*‡", 12345),
        ("17²", 17),
        ("1,234,567", 1234567),
        ("1.234,5", 1234.5),
        ("12,34,567", 1234567),
        ("0,123", 0.123),
        ("1234,567", 1234.567),
        ("1,5E+03", 1500),
        ("\u22123", -3),
        ("\uff11\uff0e\uff15", 1.5),
        (1.234, 1.234),
    ],
)
def test_numbers(cell, number):
    assert parse(cell).intervals[0, 0] == number


@pytest.mark.parametrize(
    "cell", ["22 (20, 24)", "22\n(20,24)", "22 [20\u201324]", "22,0 (20,0; 24,0)", "22* (20 to 24)"]
)
def test_intervals(cell):
    assert parse(cell).intervals.tolist() == [[22, 20, 24]]


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "-", "\u2013", ".."])
def test_missing_is_not_zero(cell):
    parsed = parse(cell)
    assert np.isnan(parsed.intervals).all()
    assert parsed.faults[0] == ""


@pytest.mark.parametrize(
    "cell", ["<5", "12%", "(5)", "5-10", "12 34", "1,2,3", "inf", "1e999", "#DIV/0!", "1_000", "*", np.inf]
)
def test_what_is_no_number_is_a_fault(cell):
    assert parse(cell).faults[0]


def test_an_ambiguous_separator_is_settled_by_the_setting_or_the_column():
    assert "decimal" in parse("1,234").faults[0]
    assert "decimal" in parse("1.234").faults[0]
    assert "decimal" in parse("1,234", point_is_usual=True).faults[0]
    assert parse("1,234", decimal=".").intervals[0, 0] == 1234
    assert parse("1,234", "0,5").intervals[0, 0] == 1.234
    assert parse("1,234", "2,000,000").intervals[0, 0] == 1234
    assert parse(1.234, decimal=",").intervals[0, 0] == 1.234


def test_weak_evidence_is_flagged_and_conflicting_evidence_refused():
    assert parse("1,234", "5,678", "1,23").assumed.tolist() == [True, True, False]
    assert parse("1.234", point_is_usual=True).assumed.all()
    assert all(parse("1.5", "1,5").faults)
    assert parse("1.5", decimal=",").faults[0]


@given(
    st.lists(st.integers(0, 10**11), min_size=1, max_size=5),
    st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    st.integers(0, 3),
)
def test_a_number_is_read_rightly_or_refused(digits, marks, places):
    numbers = [number / 10**places for number in digits]
    cells = [f"{number:,.{places}f}".translate({ord(","): marks[0], ord("."): marks[1]}) for number in numbers]
    assert parse(*cells, decimal=marks[1]).intervals[:, 0].tolist() == numbers
    unaided = parse(*cells)
    assert ((unaided.intervals[:, 0] == numbers) | (unaided.faults != "")).all()
